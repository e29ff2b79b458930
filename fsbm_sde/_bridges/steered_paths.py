"""Paths that a feedback control steers to their ends, and their weights against the exact bridge.

Each step draws its noise increment ξ from N(u h, v h) in place of N(0, h), and the prior then
advances with that increment. L, the log of the ratio of the two densities, is the same on every
path of a pair if and only if the steered paths follow the exact bridge.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import replicate, shard_rows
from .._arrays.types import AnyArray, Points, Scalar, Time
from .._objective.costs import AbstractStateCost, total_cost
from .._reference.priors import AbstractPrior
from .._sde.steering import OUTPUTS, Columns, Features, Steering

# The paths of one pair: in training, in a draw, and of those the ones that are kept.
TRAINING_SIBLINGS, SIBLINGS, KEPT = 16, 32, 4
PUSH, WIDTH = 5.0, 0.15  # The scales of two of the network's outputs.
_TAMED = 4.0
_HOPELESS = 100.0  # Nats behind a pair's best path.
_COVERING = 0.7  # The cross-entropy's share of the loss.


class Course(eqx.Module):
    """What all pairs share. The network is read at the first time of each row of `times`.

    Attributes:
        strongest: The prior's greatest drift at the samples.
    """

    prior: AbstractPrior
    costs: tuple[AbstractStateCost, ...]
    sigma: Scalar
    strongest: Scalar
    times: Float[AnyArray, "readings steps"]
    lengths: Float[AnyArray, "readings steps"]


class Run(NamedTuple):
    """`scores` are the derivatives of a path's log-density by the outputs at each reading."""

    logs: Float[Array, "pairs siblings"]
    paths: Float[Array, "readings steps values n"]
    features: Float[Array, "readings features n"]
    scores: Float[Array, "readings outputs n"]


def steer(
    steering: Steering, course: Course, x0: Points, x1: Points, siblings: int, key: PRNGKeyArray
) -> Run:
    sigma, centre = course.sigma, steering.centre[:, None]
    start, end = (jnp.repeat((x.T - centre) / sigma, siblings, axis=1) for x in (x0, x1))

    def prior(t: Time, h: Time, x: Columns) -> Columns:
        """Tamed, since an untrained control leads paths up the steepest walls."""
        drift = jax.vmap(lambda y: jnp.asarray(course.prior(t, y), y.dtype), 1, 1)
        most = _TAMED * (jax.lax.rsqrt(h) + course.strongest / sigma) + steering.scale / h
        return jnp.clip(drift(centre + sigma * x) / sigma, -most, most)

    def cost(t: Time, x: Columns) -> Float[Array, " n"]:
        return jax.vmap(lambda y: total_cost(course.costs, t, y), 1)(centre + sigma * x) / sigma**2

    def read(carry: tuple, inputs: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        features = steering.features(inputs[0][0], carry[0], end)
        on_guide, on_prior, push, width = jnp.split(steering(features), OUTPUTS)
        on_guide, width = jnp.tanh(on_guide), jnp.tanh(width)
        widening = jnp.exp(WIDTH * width)

        def step(carry: tuple, inputs: tuple[Time, Time, Columns]) -> tuple[tuple, Columns]:
            (x, logs, paid, scores), (t, h, noise) = carry, inputs
            # The guide is the Brownian bridge, whose last step is certain.
            f, guide, left = prior(t, h, x), (end - x) / (1 - t), 1 - h / (1 - t)
            is_free = jnp.float32(left > 0.01)
            spread = jnp.sqrt(h * jnp.maximum(left, 0.01)) * widening
            control = left * on_guide * guide + (on_prior - 0.5) * f + PUSH * push
            increment = h * guide + jnp.where(is_free, h * control + spread * noise, -h * f)
            ahead = x + h * f + increment
            ahead += is_free * h / 2 * (prior(t + h, h, ahead) - f)
            logs += increment**2 / (2 * h) - is_free * (noise**2 / 2 + WIDTH * width)
            slope = is_free * h * noise / spread
            terms = (slope * left * guide, slope * f, slope, is_free * (noise**2 - 1))
            scores = tuple(map(jnp.add, scores, terms))
            return (ahead, logs, paid + h * cost(t, x), scores), ahead

        zeros = (jnp.zeros_like(start),) * OUTPUTS
        (*carry_on, scores), path = jax.lax.scan(step, (*carry, zeros), inputs)
        slopes = (1 - on_guide**2, 1.0, PUSH, WIDTH * (1 - width**2))
        scores = jnp.concatenate(list(map(jnp.multiply, scores, slopes)))
        return tuple(carry_on), (path, features, scores)

    noise = jr.normal(key, (*course.times.shape, *start.shape), jnp.float32)
    first = (start, jnp.zeros_like(start), jnp.zeros_like(start[0]))
    (_, logs, paid), records = jax.lax.scan(read, first, (course.times, course.lengths, noise))
    return Run((logs.sum(0) + paid).reshape(-1, siblings), *records)


def _behind_the_best(logs: Float[Array, "pairs siblings"]) -> Float[Array, "pairs siblings"]:
    """A path that left the prior's domain counts as hopeless."""
    logs = jnp.nan_to_num(logs, nan=np.inf)
    return jnp.minimum(logs - logs.min(1, keepdims=True), _HOPELESS)


def resampled(logs: Float[Array, "pairs siblings"], key: PRNGKeyArray) -> Int[Array, "pairs kept"]:
    """Some of each pair's paths, drawn by weight, which mends most of the control's error."""
    pairs, siblings = logs.shape
    lots = (np.arange(KEPT, dtype=np.float32)[None] + jr.uniform(key, (pairs, 1))) / KEPT
    chosen = random.pick(jax.nn.softmax(-_behind_the_best(logs)), lots)
    return chosen + siblings * np.arange(pairs)[:, None]


def steering_loss(steering: Steering, run: Run) -> tuple[Scalar, Float[Array, " pairs"]]:
    """A stand-in with the loss's gradient, and half the variance of L for each pair.

    The loss is partly that variance, in Huber's form, and partly the cross-entropy of the weighted
    paths. The variance alone would neglect the ways that are hard to steer.
    """
    logs, features, scores = _behind_the_best(run.logs), run.features, run.scores
    errors = logs - logs.mean(1, keepdims=True)
    huber = jnp.clip(errors / (1.2 * jnp.median(jnp.abs(errors)) + 1e-3), -2, 2)
    weights = (1 - _COVERING) * huber - _COVERING * TRAINING_SIBLINGS * jax.nn.softmax(-logs)
    weights = (weights - weights.mean(1, keepdims=True)).reshape(1, 1, -1) / logs.size

    def side_by_side(values: Features) -> Features:
        return jnp.swapaxes(jnp.nan_to_num(values, posinf=0, neginf=0), 0, 1).reshape(
            values.shape[1], -1
        )

    loss = jnp.sum(steering(side_by_side(features)) * side_by_side(weights * scores))
    return loss, errors.var(1, ddof=1) / 2


@compiled
def steer_block(
    steering: Steering, course: Course, x0: Points, x1: Points, key: PRNGKeyArray, mesh: Mesh | None
) -> Float[Array, "pairs kept nodes dim"]:
    (x0, x1), (path_key, lot_key) = shard_rows((x0, x1), mesh), jr.split(key)
    logs, paths, _, _ = steer(steering, course, x0, x1, SIBLINGS, path_key)
    kept = resampled(logs, lot_key)
    paths = paths.reshape(-1, *paths.shape[2:])[:, :, kept].transpose(2, 3, 0, 1)
    starts = jnp.broadcast_to(x0[:, None, None], (len(x0), KEPT, 1, x0.shape[1]))
    paths = steering.centre[None, None, None] + course.sigma * paths
    return replicate(jnp.concatenate([starts, paths], axis=2), mesh)
