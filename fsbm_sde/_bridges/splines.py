"""Fits one Gaussian spline bridge per pair, by minimising an objective."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import block_rows, map_blocks, replicate, shard_rows
from .._arrays.types import AnyArray, HostPaths, HostPoints, Point, Points, Scalar, Time, scalar
from .._data.keypoints import Anchor, anchor_on_guide
from .._objective.costs import Crowd
from .._objective.lagrangian import ControlProblem, PathPoint
from .._reference.bridge import (
    KNOTS,
    BridgeMoments,
    GaussianBridge,
    energy_modes,
    gauss_points,
    knot_times,
)
from .._stats.training import descend

_TIMES = 12  # Stratified random times in a step, each with one antithetic pair of noises.
_GROUP = 64  # Bridges that see each other as their crowd.
_MARGIN = 1e-3
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly over the time.
_MOST_PASSES, _SHORTER = 8, 0.25
_NATS, _SHARE = 0.02, 0.03  # Gains of a pass that do not count: in one column, and relative.

# The bend and the log width.
Splines: TypeAlias = tuple[Float[Array, "n knots dim"], Float[Array, "n knots dim"]]


class SplineRates(NamedTuple):
    """Adam's step sizes: the mean's, in units of its reach, and the log width's.

    The reach is the prior's push, plus the share `journey` of the pairs' mean journey.
    """

    bend: float = 0.2
    width: float = 1.0
    journey: float = 1.0


class SplineDraws(eqx.Module):
    """The random times and noises of each step, which all pairs share."""

    times: Float[AnyArray, "*steps times"]
    weights: Float[AnyArray, "*steps times"]
    noise: Float[AnyArray, "*steps times dim"]

    @classmethod
    def make(cls, key: PRNGKeyArray, steps: int, times: int, dim: int) -> "SplineDraws":
        keys = random.stream(key)
        even = (np.arange(times) + random.uniform(next(keys), (steps, times))) / times
        # Costs spike near the ends, so sample there more often, and weight those times less.
        ts = (0.25 * even + 0.375 * (1 - np.cos(np.pi * even))).clip(_MARGIN, 1 - _MARGIN)
        weights = (0.25 + 0.375 * np.pi * np.sin(np.pi * even)) / (2 * times)
        noise = random.normal(next(keys), (steps, times, dim))
        # Each time comes twice, with opposite noise. An axis of two would be far slower to sum.
        ts, weights = (np.tile(a.astype(np.float32), 2) for a in (ts, weights))
        return cls(ts, weights, np.concatenate([noise, -noise], axis=1))

    @classmethod
    def at_gauss_points(cls, key: PRNGKeyArray, steps: int, dim: int) -> "SplineDraws":
        """For a smooth objective. Under a strong prior, random times would leave it far off."""
        ts, weights = (np.tile(np.float32(a), (steps, 2)) for a in gauss_points())
        noise = random.normal(key, (steps, ts.shape[1] // 2, dim))
        return cls(ts, weights / 2, np.concatenate([noise, -noise], axis=1))


def _running_costs(
    problem: ControlProblem,
    moments: BridgeMoments,
    anchors: Anchor | None,
    t: Time,
    noise: Float[Array, "group dim"],
    key: PRNGKeyArray,
) -> Float[Array, " group"]:
    """The objective at time `t` for a group of bridges."""

    def at_point(x: Point, drift: Point, other: Point, anchor: Anchor | None) -> Scalar:
        if anchor is not None and problem.keypoints is not None:
            # Times that are visibly the same for all turn interpolation into one matrix product.
            anchor = dataclasses.replace(anchor, ts=jnp.asarray(problem.keypoints.ts))
        control = drift - jnp.asarray(problem.prior(t, x), x.dtype)
        crowd = Crowd(other, moments.mean, moments.std)
        point = PathPoint(t, x, drift, control, problem.sigma, anchor, crowd, key)
        return problem.objective(point)

    x = moments.sample(noise)
    return jax.vmap(at_point)(x, moments.drift(noise, problem.sigma), jnp.roll(x, 1, 0), anchors)


def _anchors(
    problem: ControlProblem,
    starts: Points,
    guides: Float[AnyArray, "n times dim"] | None,
    time: Time,
) -> Anchor | None:
    keypoints, neighbours = problem.keypoints, problem.objective.neighbours
    if keypoints is None or neighbours == 0:
        return None
    if guides is None:
        return jax.vmap(lambda start: keypoints.anchor(start, time, neighbours))(starts)
    return jax.vmap(lambda guide: anchor_on_guide(keypoints, guide, time, neighbours))(guides)


def _route_bend(anchors: Anchor) -> Float[Array, "n knots dim"]:
    """How each pair's nearest route bends away from the straight line between its own ends."""

    def bend(anchor: Anchor, t: Time) -> Float[Array, " dim"]:
        first, last = anchor.paths[0, 0], anchor.paths[0, -1]
        return anchor.positions(t)[0] - first - t * (last - first)

    ts = jnp.asarray(knot_times(KNOTS), jnp.float32)
    return jax.vmap(jax.vmap(bend, (None, 0)), (0, None))(anchors, ts)


@compiled
def fit_block(
    problem: ControlProblem,
    x0: Points,
    x1: Points,
    first_bend: Float[AnyArray, "n knots dim"] | None,
    guides: Float[AnyArray, "n times dim"] | None,
    earlier: tuple[Float[AnyArray, "n knots dim"], Float[AnyArray, "n knots dim"]],
    goes_on: Bool[AnyArray, ""],
    pace: Scalar,
    anchor_time: Time,
    journey: Scalar,
    rates: SplineRates,
    draws: SplineDraws,
    signs: Float[AnyArray, "group dim"],
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> tuple[Float[Array, "n knots dim"], Float[Array, "n knots dim"], Float[Array, " n"]]:
    """The compiled spline fit. Returns the splines' knots and each pair's final objective.

    If it `goes_on`, it starts from the `earlier` result. `pace` scales the mean's steps. The
    `signs` flip each bridge's noise, or all of a group would be displaced alike and never meet.
    """
    x0, x1, first_bend, guides, earlier = shard_rows((x0, x1, first_bend, guides, earlier), mesh)
    zeros = jnp.zeros((len(x0), KNOTS, x0.shape[1]), jnp.float32)
    anchors = _anchors(problem, jnp.where(anchor_time == 0, x0, x1), guides, anchor_time)
    if first_bend is None:
        first_bend = zeros if anchors is None else _route_bend(anchors)

    # Steps follow the journeys and the prior's push, so they suit data of any scale.
    moments = jnp.asarray(np.arange(len(x0)) * _GOLDEN % 1, jnp.float32)
    push = jax.vmap(lambda t, x: problem.prior(t, x))(moments, (x0 + x1) / 2)
    reach = journey * rates.journey + jnp.sqrt(jnp.mean(push**2, axis=0))[None, None]
    stride = rates.bend * reach.astype(jnp.float32) * pace
    first_bend = jnp.where(goes_on, earlier[0], first_bend)

    def splines(weights: Splines) -> Splines:
        bend, width = (jnp.einsum("km,nmd->nkd", energy_modes(KNOTS), w) for w in weights)
        return first_bend + stride * bend, earlier[1] + rates.width * width

    def total_cost(
        weights: Splines, inputs: tuple[SplineDraws, PRNGKeyArray]
    ) -> tuple[Scalar, Float[Array, " n"]]:
        (draw, key), bridges = inputs, GaussianBridge(x0, x1, *splines(weights))

        def at_time(t: Time, noise: Point, key: PRNGKeyArray) -> Float[Array, " n"]:
            groups = jax.tree.map(
                lambda leaf: leaf.reshape(-1, len(signs), *leaf.shape[1:]),
                (bridges.at(t, problem.sigma), anchors),
            )
            of_group = functools.partial(
                _running_costs, problem, t=t, noise=noise[None] * signs, key=key
            )
            return jax.vmap(lambda group: of_group(*group))(groups).ravel()

        keys = jr.split(key, len(draw.times))
        costs = draw.weights @ jax.vmap(at_time)(draw.times, draw.noise, keys)
        # A sum keeps each pair's gradient apart from the block's size; σ² makes it unitless.
        return costs.sum() / problem.sigma**2, costs

    steps, adam = len(draws.times), optax.adam(1.0, b1=0.7, b2=0.99)
    decay = ((1 + np.cos(np.pi * np.arange(steps) / steps)) / 2).astype(np.float32)
    first, inputs = (zeros, zeros), (draws, jr.split(key, steps))
    weights, _, _, costs = descend(total_cost, first, adam.init(first), adam, inputs, decay)
    return replicate((*splines(weights), costs[-8:].mean(0).astype(jnp.float32)), mesh)


def random_detours(
    x0: HostPoints, x1: HostPoints, key: PRNGKeyArray
) -> Float[np.ndarray, "n knots dim"]:
    """Smooth bends from which descent may find another way than the straight one does."""
    waves = np.sin(np.pi * np.outer(knot_times(KNOTS), [1, 2]))
    detours = waves @ random.normal(key, (len(x0), 2, x0.shape[1]))
    detours *= 0.2 * np.sqrt(np.mean((x1 - x0) ** 2))
    return detours.astype(np.float32)


def fit_splines(
    problem: ControlProblem,
    x0: HostPoints,
    x1: HostPoints,
    *,
    anchor_time: float,
    steps: int,
    rates: SplineRates,
    key: PRNGKeyArray,
    mesh: Mesh | None = None,
    times: int = _TIMES,
    pace: float = 1.0,
    first_bend: Float[np.ndarray, "n knots dim"] | None = None,
    guides: HostPaths | None = None,
    converges: bool = False,
) -> tuple[GaussianBridge, Float[AnyArray, " n"] | None]:
    """The bridges between the pairs, and each one's objective (None where none was fitted).

    `guides` gives each pair a route of its own, at the keypoints' times, in place of the nearest.
    If it `converges`, further passes of as many steps follow while they lower the objective.
    """
    if problem.is_brownian:
        return GaussianBridge.brownian(x0, x1), None
    dim = x0.shape[1]
    journey = scalar(pace * np.sqrt(np.mean((x1 - x0) ** 2) + problem.sigma**2))
    groups = min(max(block_rows(32, mesh) // dim, 1), -(-len(x0) // _GROUP))
    time = scalar(anchor_time)

    def run_pass(earlier: list, goes_on: bool, pace: float, count: int) -> tuple:
        settings = (np.array(goes_on), scalar(pace), time, journey, rates)

        def run(
            pairs: tuple[Any, Any, Any, Any, Any], key: PRNGKeyArray
        ) -> tuple[Array, Array, Array]:
            draws = SplineDraws.make(key, steps, times, dim)
            if converges and problem.is_kinetic:
                draws = SplineDraws.at_gauss_points(key, steps, dim)
            signs = random.signs(random.fold_in(key, "signs"), (_GROUP, dim))
            return fit_block(problem, *pairs, *settings, draws, signs, key, mesh)

        pairs = jax.tree.map(lambda a: a[:count], (x0, x1, first_bend, guides, (*earlier,)))
        # Every pass has the same draws, so that their noise cancels between passes.
        return map_blocks(run, pairs, groups * _GROUP, key, threads=mesh is None)

    zeros = np.zeros((len(x0), KNOTS, dim), np.float32)
    *splines, costs = run_pass([zeros, zeros], False, 1.0, len(x0))
    paces = (1.0, _SHORTER)
    for _ in range(_MOST_PASSES if converges else 0):
        # The steps may have been too short to arrive, or too long to settle. A few pairs tell.
        trials = {pace: run_pass(splines, True, pace, groups * _GROUP)[2] for pace in paces}
        best = min(trials, key=lambda pace: trials[pace].mean())
        if not _is_a_gain(problem, costs[: len(trials[best])], trials[best], dim):
            break
        *splines, costs = run_pass(splines, True, best, len(x0))
        paces = (best, best * _SHORTER)
    return GaussianBridge(x0, x1, *splines), costs


def _is_a_gain(problem: ControlProblem, before: np.ndarray, after: np.ndarray, dim: int) -> bool:
    """Feedback and costs are rough, and a little more could be gained from them for ever."""
    least = _NATS * dim**0.5 * float(problem.sigma) ** 2
    least += 0 if problem.is_kinetic else _SHARE * abs(np.mean(before))
    return bool(np.mean(before - after, dtype=np.float64) > least)
