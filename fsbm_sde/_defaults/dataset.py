"""The user's data, checked, but as yet untouched by any choice."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import check_same_dim
from .._arrays.columns import Columns, column_names, matched_names
from .._arrays.types import Data, HostPoints, Sampler
from .._arrays.weights import Weights, as_weights
from .._data.clones import Clones
from .._data.keypoints import Keypoints, clones_of, matched_to, periods_of
from .._data.periods import Angles, read_periods
from .._data.samples import SAMPLER_DRAWS, read_sides
from .._reference.noise import AbstractNoise
from .conditions import Conditions
from .options import Request
from .units import moves_freely

_SIDES = ("source", "target")


class Dataset(NamedTuple):
    """In the user's units, and the source's order of columns. Pairs of fields are the two sides'.

    Attributes:
        is_reordered: Whether the target came with its columns in another order.
        angles: None unless a column has a period.
    """

    samples: tuple[HostPoints, HostPoints]
    columns: tuple[Columns, Columns]
    keypoints: Keypoints | None
    held_out: Keypoints | None
    weights: list[Weights | None]
    conditions: Conditions | None
    is_reordered: bool
    angles: Angles | None = None
    clones: Clones | None = None


def _matched(
    keypoints: Keypoints | None,
    name: str,
    sides: tuple[HostPoints, HostPoints],
    columns: tuple[Columns, Columns],
) -> Keypoints | None:
    if keypoints is None:
        return None
    keypoints = matched_to(keypoints, columns, name)
    check_same_dim(**{"source": sides[0], name: keypoints.source})
    check_same_dim(**{"target": sides[1], name: keypoints.target})
    return keypoints


def one_for_each(given: Any, name: str, count: int, example: str) -> list[Data]:
    """An option that holds one entry for each set of samples. Any entry may be None."""
    if given is None:
        return [None] * count
    is_listed = isinstance(given, tuple | list) or getattr(given, "ndim", 0) > 1
    if not is_listed or len(given) != count:
        raise ValueError(f"`{name}` must hold {count} entries, as in `{name}={example}`.")
    return list(given)


def _check_may_differ(request: Request, keypoints: Keypoints | None, widths: list[int]) -> None:
    """Refuses what needs both sides in one space."""
    differ = f"`source` has dimension {widths[0]} but `target` has dimension {widths[1]}"
    reduce = "bring both to one dimension with `fsbm_sde.latent.LinearLatent.fit(data, dim)`"
    if not isinstance(keypoints, Keypoints) or keypoints.are_routes:
        raise ValueError(f"{differ}. Pass pairs, as `Keypoints.from_pairs(x0, x1)`; or {reduce}.")
    faults = {
        "`periods`": request.periods is not None or periods_of(keypoints, None) is not None,
        "a `sigma` that is a function": isinstance(request.sigma, AbstractNoise),
        "a prior, costs or guidance": not moves_freely(request, keypoints),
        "a `coupling`": request.coupling is not None,
        '`drift="markov"`': request.drift == "markov",
        "a `sigma` for each column": np.ndim(cast(Any, request.sigma)) > 0,
    }
    for fault in filter(faults.get, faults):
        raise ValueError(
            f"{differ}, so they share no space for {fault}. Leave it out, or {reduce}."
        )


def _check_have_rows(request: Request, sides: tuple[Data, Data]) -> None:
    for name, entries in {"weights": request.weights, "conditions": request.conditions}.items():
        for side, entry in enumerate(
            cast(list, entries)[:2] if type(entries) in (tuple, list) else ()
        ):
            if entry is not None and callable(sides[side]):
                raise ValueError(
                    f"`{_SIDES[side]}` is a sampler, which has no rows for `{name}[{side}]`. "
                    "Draw from it, and pass the samples."
                )


def _conditions(
    given: Any, samples: tuple[HostPoints, HostPoints], key: PRNGKeyArray
) -> Conditions | None:
    if isinstance(given, Conditions):  # A series reads those of all its legs at once.
        return given
    entries = one_for_each(given, "conditions", 2, "(source_labels, target_labels)")
    if all(entry is None for entry in entries):
        return None
    return Conditions.read(entries, dict(zip(_SIDES, samples, strict=True)), key)


def read_angles(
    periods: Any, keypoints: Any, names: Columns, sets: Sequence[HostPoints]
) -> Angles | None:
    """From the option, or from keypoints that were made with periods."""
    if isinstance(periods, Angles):  # A series reads those of all its legs at once.
        return periods
    ours, theirs = read_periods(periods, names, sets[0].shape[1]), periods_of(keypoints, names)
    if theirs is not None and periods is not None and not np.array_equal(ours, theirs):
        raise ValueError(
            f"`periods` is {periods!r}, but the keypoints were made with {theirs.tolist()}, where "
            "0 is none. Pass the same to both."
        )
    ours = ours if theirs is None else theirs
    return Angles.of(ours, sets) if ours.any() else None


def read_dataset(
    source: Data | Sampler,
    target: Data | Sampler,
    keypoints: Keypoints | None,
    request: Request,
    key: PRNGKeyArray,
) -> tuple[Dataset, Request]:
    """Also the request, with the user's code as it computes now."""
    columns = matched_names(source, target)
    _check_have_rows(request, (source, target))
    samples = read_sides(
        source, target, SAMPLER_DRAWS, random.fold_in(key, "samples"), any_widths=True
    )
    widths = [x.shape[1] for x in samples]
    if widths[0] != widths[1]:
        _check_may_differ(request, keypoints, widths)
    given = keypoints
    keypoints = _matched(keypoints, "keypoints", samples, columns)
    held_out = _matched(request.held_out, "held_out", samples, columns)
    entries = one_for_each(request.weights, "weights", 2, "(source_weights, None)")
    weights = [as_weights(entries[k], f"weights[{k}]", len(samples[k]), _SIDES[k]) for k in (0, 1)]
    conditions = _conditions(request.conditions, samples, random.fold_in(key, "conditions"))
    if conditions and (held_out is not None or (keypoints is not None and keypoints.are_routes)):
        raise ValueError(
            "Routes and `held_out` have no conditions, and so cannot join `conditions`. Leave "
            "them out, or fit each condition on its own."
        )
    is_reordered = columns[1] != column_names(target)
    angles = read_angles(request.periods, given, columns[0] or columns[1], samples)
    clones = clones_of(given, columns[0] or columns[1])
    fields = (keypoints, held_out, weights, conditions, is_reordered, angles)
    data = Dataset(samples, columns, *fields, clones and clones.of_leg(0))
    return data, request.with_current_code(widths[0])
