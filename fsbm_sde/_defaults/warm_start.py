"""Lets a fit's networks begin from those of a fitted model."""

from typing import Any

from .._arrays.checks import check_type
from .._arrays.types import DIRECTIONS, Direction
from .._model.model import Model
from .._reference.subspace import Subspace
from .._sde.guided import GuidedSDE
from .case import Case
from .options import Request


def with_its_subspace(request: Request) -> Request:
    """A network knows only the components in which it was trained."""
    if (model := request.warm_start) is None:
        return request
    leg: Any = getattr(model, "legs", [model])[0]
    check_type(leg, "warm_start", Model, "the model that `fit` returned")
    if request.network is not None:
        raise ValueError("`warm_start` brings its own networks. Leave `network` out.")
    subspace = leg._sde("forward").subspace
    saved = "all" if subspace is None else subspace.basis.shape[1]
    if not isinstance(request.components, Subspace) and request.components not in (None, saved):
        raise ValueError(f"`warm_start` was fitted with `components={saved!r}`. Leave that out.")
    return request._replace(components=subspace or "all")


def first_sdes(case: Case, sizes: tuple[int, int]) -> dict[Direction, GuidedSDE]:
    """Those whose networks the first rounds go on from. `sizes` are a network's in this fit."""
    if (model := case.request.warm_start) is None:
        return {}
    check_type(model, "warm_start", Model, "the model that `fit` returned")
    sdes: dict[Direction, GuidedSDE] = {
        way: sde for way in DIRECTIONS if (sde := getattr(model, way)) is not None
    }
    drift = model._sde("forward").learned
    faults = {
        f"has {drift.dim} columns, and these samples {case.dim}": drift.dim != case.dim,
        f"has a {drift.anchoring.kind} drift, and this fit a {case.drift.kind} one": (
            drift.anchoring.kind != case.drift.kind
        ),
        "was fitted with another kind of noise, or other conditions": (
            (drift.input_size, drift.output_size) != sizes
            or (drift.diffusion is None) != (case.control.diffusion is None)
        ),
        "uses no network, since a formula served it": not any(
            sde.learned.uses_network for sde in sdes.values()
        ),
    }
    for fault in filter(faults.get, faults):
        raise ValueError(f"The model in `warm_start` {fault}. Pass another, or leave it out.")
    return {way: sde._in_standard_coordinates() for way, sde in sdes.items()}
