"""What a checkpoint knows its own fit by: digests of the data, and the outputs of the code."""

import dataclasses
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random, storage
from .._arrays.labels import Table
from .._arrays.tracing import as_of_now
from .._arrays.types import HostPoints, Point, Scalar, Time, as_float32, scalar
from .._coupling.entropic import EntropicCoupling
from .._data.keypoints import Keypoints
from .._defaults.dataset import Dataset
from .._defaults.options import Request
from .._matching.optimiser import trial_run
from .._model.model import Model
from .._model.user_code import OwnPart, array_leaves
from .._objective.costs import Crowd
from .._objective.lagrangian import ControlProblem, Lagrangian, PathPoint, example_point
from .._reference.linearity import probes
from .._reference.priors import Brownian
from .._sde.drift import Network
from .._stats.distances import spread

_PROBES = 128


def digest(*trees: Any) -> str:
    """Of the trees' arrays and plain values."""
    text = re.sub(r" at 0x\w+", "", str(jax.tree.structure(trees)))
    text += repr([leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, str | int | float)])
    return storage.digest(text, {str(i): leaf for i, leaf in enumerate(array_leaves(trees))})


def _plain(values: Keypoints | Table | None) -> Any:
    """Without our own classes, whose names may change."""
    if isinstance(values, Keypoints):
        return np.asarray(values.paths), np.asarray(values.ts), values.are_routes
    return values and ([c.tolist() if c.dtype == object else c for c in values.columns], values[1])


def data_fingerprints(data: Dataset, request: Request, key: PRNGKeyArray) -> dict[str, str]:
    fields = [leaf for leaf in jax.tree.leaves(request.coupling) if not callable(leaf)]
    earlier = isinstance(model := request.warm_start, Model) and array_leaves(
        model._sde("forward").learned.network
    )
    return {
        "source": digest(data.samples[0]),
        "target": digest(data.samples[1]),
        "columns": digest(data.columns),
        "keypoints": digest(_plain(data.keypoints)),
        "held_out": digest(_plain(data.held_out)),
        "weights": digest(data.weights),
        "conditions": digest(data.conditions and list(map(_plain, data.conditions.tables))),
        "periods": digest(data.angles and data.angles.periods),
        "coupling": digest(type(request.coupling).__name__, fields),
        "warm_start": digest(earlier),
        "key": digest(key),
    }


def places_on_the_way(data: Dataset, key: PRNGKeyArray) -> HostPoints:
    """Where the user's code is tried. Sides of different width have none."""
    source, target = data.samples
    target = target if target.shape[1] == source.shape[1] else source
    return probes(source, target, spread(source, target) / 2, _PROBES, random.fold_in(key, "code"))


def _objective_at(parts: tuple[Any, PathPoint], t: Time, x: Point) -> Scalar:
    objective, point = parts
    return objective(dataclasses.replace(point, t=t, x=x, drift=x[::-1], control=jnp.sin(x)))


def _cost_at(cost: Any, t: Time, x: Point) -> Scalar:
    return cost(x, t * x[::-1])


def code_fingerprints(request: Request, network: Network, x: HostPoints) -> dict[str, OwnPart]:
    """Of the code that no model holds. It must have been checked."""
    found, guidance = {}, None if request.guidance == "none" else request.guidance
    if guidance or request.costs or request.objective:
        objective = request.objective or Lagrangian(guidance, request.given.get("costs", ()))
        ends = np.resize(x, (max(objective.neighbours, 1), 2, x.shape[1]))
        problem = ControlProblem(
            objective, Brownian(), Keypoints(ends, as_float32([0, 1]), True), scalar(1)
        )
        point = example_point(problem, x.shape[1])
        point = dataclasses.replace(
            point, crowd=Crowd(x[0], jnp.asarray(x[:4]), jnp.ones_like(x[:4]))
        )
        found["objective"] = OwnPart.of((objective, point), x, _objective_at)
    if type(request.coupling) is EntropicCoupling and (cost := request.coupling.cost):
        found["coupling"] = OwnPart.of(as_of_now(cost, _cost_at, scalar(0), x[0]), x, _cost_at)
    if request.optimiser is not None:
        moves = np.asarray(eqx.filter_jit(trial_run)(request.optimiser, network))
        found["optimiser"] = OwnPart("optimiser", (), moves)
    return found
