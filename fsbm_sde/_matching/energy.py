"""The control's energy E ∫ ½|u|² dt, which is σ² times the bridge's divergence from the prior.

That u is the forward control. A backward one must also undo the noise, which no divergence counts.
So a backward round measures the latest forward control, on its own bridges.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.types import AnyArray, HostPaths, Indices, Point, Points, Scalar, Time
from .._problem import Pairs, Problem
from .._reference.bridge import GaussianBridge, spline_values
from .._reference.grids import step_grid
from .._reference.priors import AbstractPrior
from .._sde.anchoring import AbstractFrame, Markov, bent
from .._sde.drift import AbstractDrift
from .._sde.guided import GuidedSDE

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_TIMES = (1 + _POINTS) / 2
_MOST_BRIDGES, _NUMBERS_AT_A_TIME = 512, 2**12  # At each time.


@compiled
def mean_energy(
    drift: AbstractDrift,
    prior: AbstractPrior,
    places: Float[AnyArray, "times n dim"],
    frames: AbstractFrame,
) -> Scalar:
    """Each time has its own row of the places and their frames."""

    def at_time(inputs: tuple[Time, Points, AbstractFrame]) -> Scalar:
        t, places, frames = inputs

        def control(x: Point, frame: AbstractFrame) -> AnyArray:
            return drift.effort(t, x, frame, prior)

        return jnp.sum(jax.vmap(control)(places, frames) ** 2) / (2 * len(places))

    return np.float32(_WEIGHTS / 2) @ jax.lax.map(at_time, (np.float32(_TIMES), places, frames))


def _energy(
    problem: Problem,
    sde: GuidedSDE,
    opposite: GuidedSDE | None,
    pairs: Pairs,
    count: int,
    places: Callable[[Indices, PRNGKeyArray], np.ndarray],
    key: PRNGKeyArray,
) -> float | None:
    forward: GuidedSDE | None = sde
    frames: Any = pairs.frames
    if problem.direction == "backward":
        if (forward := opposite) is None or sde.learned.anchoring.sees_start:
            return None  # The bridges are then those of the forward round.
        frames = dataclasses.replace(frames, first=frames.last, last=frames.first)
    frames = bent(frames, forward.learned.bends, pairs.conditions)
    dim, keys = problem.initial.rows.shape[1], random.stream(key)
    each = min(_MOST_BRIDGES, max(_NUMBERS_AT_A_TIME // dim, 64))
    rows = random.even_draws(next(keys), count, len(_TIMES) * each).reshape(len(_TIMES), each)
    # The frames are at hand.
    drift = dataclasses.replace(forward.learned, anchoring=Markov(), conditioning=None)
    frames = jax.tree.map(lambda leaf: leaf[rows], frames)
    return float(mean_energy(drift, forward.prior, np.float32(places(rows, next(keys))), frames))


def energy_on_bridges(
    problem: Problem,
    sde: GuidedSDE,
    opposite: GuidedSDE | None,
    bridges: GaussianBridge,
    pairs: Pairs,
    key: PRNGKeyArray,
) -> float | None:
    """`bridges` are in forward time. None stands for the last round's energy."""

    def places(rows: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        some, t = jax.tree.map(lambda leaf: leaf[rows], bridges), _TIMES[:, None, None]
        weights = spline_values(_TIMES, bridges.bend.shape[1])
        bend, log_width = (
            np.einsum("tk,tnkd->tnd", weights, a) for a in (some.bend, some.log_width)
        )
        std = float(problem.sigma) * np.sqrt(t * (1 - t)) * np.exp(log_width)
        noise = random.normal(key, some.start.shape)
        return (1 - t) * some.start + t * some.end + bend + std * noise

    return _energy(problem, sde, opposite, pairs, len(bridges.start), places, key)


def energy_on_paths(
    problem: Problem,
    sde: GuidedSDE,
    opposite: GuidedSDE | None,
    paths: HostPaths,
    pairs: Pairs,
    key: PRNGKeyArray,
) -> float | None:
    """The same for a path of each pair, at the nodes of a `step_grid`."""
    nodes = np.abs(step_grid(paths.shape[1] - 1) - _TIMES[:, None]).argmin(1)[:, None]
    return _energy(
        problem, sde, opposite, pairs, len(paths), lambda rows, _: paths[rows, nodes], key
    )
