"""Digests of the user's data, options and code, by which a checkpoint knows its own fit."""

import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import storage
from .._arrays.compilation import without_exact_products
from .._arrays.devices import training_settings
from .._arrays.labels import Table
from .._arrays.types import scalar
from .._coupling.entropic import EntropicCoupling
from .._data.keypoints import Keypoints
from .._defaults.dataset import Dataset
from .._defaults.options import Request
from .._defaults.units import Standardisation
from .._matching.optimiser import first_update
from .._model.user_code import array_leaves
from .._objective.lagrangian import ControlProblem, Lagrangian, example_point
from .._reference.coordinates import Periodic
from .._reference.population import live_drift
from .._reference.priors import Brownian, as_prior
from .._sde.networks import build_network

OBJECTIVE_OPTIONS = {"guidance", "costs", "objective"}
# These have no plain value among a fit's settings.
_SWITCHES = ("trust_pairs", "closed_form", "allow_hold")


def digest(*trees: Any) -> str:
    """Of the trees' arrays, classes and plain values. Functions count by `behaviour` instead."""
    text = re.sub(r" at 0x\w+", "", str(jax.tree.structure(trees)))
    text += repr([leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, str | int | float)])
    return storage.digest(text, {str(i): leaf for i, leaf in enumerate(array_leaves(trees))})


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a program closes over. Newer JAX leaves large ones out of its text."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (np.asarray(v.val) for v in equation.invars if np.ndim(getattr(v, "val", 0)))
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from _constants(parameter)


def program(function: Any, *arguments: Any) -> tuple[list[Any], str]:
    """The arrays that a function closes over, and what it computes, without any names."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    with training_settings(), without_exact_products():
        traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
        # Lowered for one platform, so that a fit can move between a CPU and a GPU.
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return list(_constants(traced.jaxpr)), re.sub(r'@(?:"[^"]*"|[\w.$-]+)', "@", text)


def behaviour(function: Any, part: Any, *inputs: Any) -> str:
    """Of a part's arrays and of what is computed with it, whatever its classes are called."""
    return digest(array_leaves(part), *program(function, part, *inputs))


def call(function: Any, *arguments: Any) -> Any:
    return function(*arguments)


def _plain(values: Keypoints | Table | None) -> Any:
    """Without our own classes, whose names may change."""
    if isinstance(values, Keypoints):
        return np.asarray(values.paths), np.asarray(values.ts), values.are_routes
    return values and ([c.tolist() if c.dtype == object else c for c in values.columns], values[1])


def data_fingerprints(data: Dataset, key: PRNGKeyArray) -> dict[str, str]:
    return {
        "source": digest(data.samples[0]),
        "target": digest(data.samples[1]),
        "columns": digest(data.columns),
        "keypoints": digest(_plain(data.keypoints)),
        "held_out": digest(_plain(data.held_out)),
        "weights": digest(data.weights),
        "conditions": digest(data.conditions and list(map(_plain, data.conditions.tables))),
        "key": digest(key),
    }


def _objective(request: Request, dim: int) -> str:
    guidance = None if request.guidance == "none" else request.guidance
    objective = request.objective or Lagrangian(guidance, request.given.get("costs", ()))
    routes = Keypoints.from_paths(np.zeros((max(objective.neighbours, 1), 2, dim)))
    point = example_point(ControlProblem(objective, Brownian(), routes, scalar(1)), dim)
    return behaviour(call, objective, point)


def _coupling(coupling: Any, dim: int) -> str:
    """A coupling runs on the host, and so counts by its class and fields, and by any `cost`."""
    x, cost = np.zeros(dim, np.float32), getattr(coupling, "cost", None)
    is_traceable = type(coupling) is EntropicCoupling and cost is not None
    return digest(coupling, behaviour(call, cost, x, x) if is_traceable else None)


def noise_fingerprints(units: Standardisation) -> dict[str, str]:
    """Of a noise that is more than a size for each column, and of any periods."""
    found, x = {}, np.zeros(len(units.lengths), np.float32)
    if units.noise is not None:
        found["sigma"] = behaviour(call, units.noise, scalar(0.5), x)
    if isinstance(units.coordinates, Periodic):
        found["periods"] = digest(units.coordinates.periods)
    return found


def option_fingerprints(
    request: Request, dim: int, input_size: int, output_size: int | None = None
) -> dict[str, str]:
    """Of the code and the switches that the user passed. They must have been checked."""
    t = scalar(0.5)
    found = {name: repr(bool(request.given[name])) for name in _SWITCHES if name in request.given}
    with training_settings():
        network = build_network(request.network, input_size, output_size or dim, jr.key(0))
    if type(prior := as_prior(request.prior)) is not Brownian:
        found["prior"] = behaviour(live_drift, prior, t, np.zeros((1, dim), np.float32))
    if OBJECTIVE_OPTIONS & request.given.keys():
        found["objective"] = _objective(request, dim)
    if request.coupling is not None:
        found["coupling"] = _coupling(request.coupling, dim)
    if request.network is not None:
        found["network"] = behaviour(call, network, t, np.zeros(input_size, np.float32))
    if request.warm_start is not None:
        found["warm_start"] = digest(array_leaves(request.warm_start.forward.learned.network))
    if request.optimiser is not None:
        found["optimiser"] = behaviour(*first_update(request.optimiser, network))
    return found
