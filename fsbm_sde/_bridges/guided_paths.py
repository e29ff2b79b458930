"""Steered paths under any noise: a linear guide leads each, and the network corrects that guide.

These are guided proposals (Schauer, van der Meulen and van Zanten 2017), with the weights and the
loss of `steered_paths`. A path is recorded with its Brownian increments.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.compilation import compiled
from .._arrays.devices import replicate, shard_rows
from .._arrays.types import AnyArray, Point, Points, Time
from .._objective.costs import AbstractStateCost, total_cost
from .._reference.diffusion import Diffusion
from .._sde.steering import OUTPUTS, Columns, Features, Steering, bounded, time_features
from .guide import Goal, Guide, noise_ratio
from .steered_paths import PUSH, TRAINING_SIBLINGS, WIDTH, Run, resampled

_FURTHEST = 6.0  # Bounded inputs give bounded gains, so that no path explodes.


class GuidedCourse(eqx.Module):
    """What all pairs share. The network is read at the first time of each row of `times`."""

    diffusion: Diffusion
    costs: tuple[AbstractStateCost, ...]
    goal: Goal
    times: Float[AnyArray, "readings steps"]
    lengths: Float[AnyArray, "readings steps"]


def _times(matrices: Float[Array, "rows columns n"], vectors: Features) -> Features:
    return jnp.sum(matrices * vectors[None], axis=1)


def steer_guided(
    steering: Steering,
    course: GuidedCourse,
    guides: Guide,
    x1: Points,
    siblings: int,
    key: PRNGKeyArray,
) -> Run:
    diffusion, goal, channels = course.diffusion, course.goal, guides.means.shape[-1]
    start, end = (jnp.repeat(x.T, siblings, axis=1) for x in (guides.places[:, 0], x1))

    def each(function: Callable[[Time, Point], Array], t: Time, x: Columns) -> Features:
        return jax.vmap(function, (None, 1), -1)(t, x)

    def of_siblings(guide: Guide) -> Guide:
        return jax.tree.map(lambda table: jnp.repeat(table, siblings, axis=-1), guide)

    def suggested(t: Time, guide: Guide, x: Columns) -> Features:
        ratios = jax.vmap(noise_ratio, (None, None, 1, 1), -1)(diffusion, t, x, guide.sizes)
        return ratios * (guide.means + _times(guide.gains, x - guide.places))

    def place(x: Columns) -> Features:
        offsets = diffusion.space.embedded(x.T).T - steering.centre[:, None]
        return jnp.clip(offsets / steering.scale[:, None], -_FURTHEST, _FURTHEST)

    def cost(t: Time, x: Columns, route: Columns | None) -> Float[Array, " n"]:
        paid = each(lambda t, y: total_cost(course.costs, t, y), t, x) / diffusion.sigma**2
        return paid if route is None else paid + goal.attraction @ (x - route) ** 2 / 2

    def read(carry: tuple, inputs: tuple[Array, Array, Array, Guide]) -> tuple[tuple, tuple]:
        x, (t, h, _, guide) = carry[0], jax.tree.map(lambda table: table[0], inputs)
        urge = bounded(suggested(t, of_siblings(guide), x) / h * jnp.sqrt(1 - t))
        miss = bounded((end - x) / diffusion.sigma)
        features = jnp.concatenate([time_features(t, x.shape[1]), place(x), place(end), miss, urge])
        on_guide, on_prior, push, width = jnp.split(steering(features), OUTPUTS)
        on_guide, width = jnp.tanh(on_guide), jnp.tanh(width)
        widening = jnp.exp(WIDTH * width)

        def step(carry: tuple, inputs: tuple[Time, Time, Features, Guide]) -> tuple[tuple, Array]:
            (x, logs, scores), (t, h, noise, guide) = carry, inputs
            guide, prior = of_siblings(guide), each(diffusion.cancelling, t, x)
            lead = suggested(t, guide, x) / h
            control = on_guide * lead + (on_prior - steering.cancelled / 2) * prior + PUSH * push
            # Near the end the guide leaves a path little freedom, and the control has as little.
            whitened = _times(jnp.swapaxes(guide.roots, 0, 1), control) + widening * noise
            increment = h * lead + _times(guide.roots, whitened)
            ahead = jax.vmap(diffusion.step, (None, None, 1, 1), 1)(t, h, x, increment)
            logs += jnp.sum(increment**2 / (2 * h) - noise**2 / 2 - WIDTH * width, axis=0)
            slope = _times(guide.roots, noise / widening)
            scores = tuple(map(jnp.add, scores, (slope * lead, slope * prior, slope, noise**2 - 1)))
            logs += h * cost(t + h, ahead, guide.route)
            return (ahead, logs, scores), jnp.concatenate([ahead, increment])

        zeros = (jnp.zeros_like(push),) * OUTPUTS
        (*carry_on, scores), path = jax.lax.scan(step, (*carry, zeros), inputs)
        slopes = (1 - on_guide**2, 1.0, PUSH, WIDTH * (1 - width**2))
        scores = jnp.concatenate(list(map(jnp.multiply, scores, slopes)))
        return tuple(carry_on), (path, features, scores)

    def by_step(table: Array) -> Array:
        return jnp.moveaxis(table, 0, -1).reshape(*course.times.shape, *table.shape[2:], -1)

    noise = jr.normal(key, (*course.times.shape, channels, start.shape[1]), jnp.float32)
    inputs = (course.times, course.lengths, noise, jax.tree.map(by_step, guides))
    (last, logs), records = jax.lax.scan(read, (start, jnp.zeros_like(start[0])), inputs)
    logs = (logs + jax.vmap(goal.of_miss, 1)(last - end)).reshape(-1, siblings)
    narrowing = jnp.diagonal(guides.roots, 0, 2, 3) / jnp.sqrt(course.lengths).reshape(1, -1, 1)
    return Run(logs - jnp.log(narrowing).sum((1, 2))[:, None], *records)


@compiled
def evidence_of(
    steering: Steering, course: GuidedCourse, guides: Guide, x1: Points, key: PRNGKeyArray
) -> Float[Array, " pairs"]:
    """For each pair a lower bound, in the mean, on log p(x1 | x0) plus a constant."""
    logs = steer_guided(steering, course, guides, x1, TRAINING_SIBLINGS, key).logs
    return jax.nn.logsumexp(-jnp.nan_to_num(logs, nan=np.inf), axis=1)


@compiled
def guided_block(
    steering: Steering,
    course: GuidedCourse,
    guides: Guide,
    x1: Points,
    log_chances: Float[AnyArray, "pairs windings"],
    siblings: int,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Float[Array, "pairs kept steps values"]:
    """Each step's end and then its increment. The windings of a pair compete."""
    (guides, x1), (path_key, lot_key) = shard_rows((guides, x1), mesh), jr.split(key)
    logs, paths, _, _ = steer_guided(steering, course, guides, x1, siblings, path_key)
    logs = (logs + log_chances.reshape(-1, 1)).reshape(len(log_chances), -1)
    paths = paths.reshape(-1, *paths.shape[2:])[:, :, resampled(logs, lot_key)]
    return replicate(paths.transpose(2, 3, 0, 1), mesh)
