"""Slopes for a prior or a cost that jumps, and whose gradient therefore misses what matters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.types import HostPoints, HostTimes, Point, Scalar, Time
from .._objective.costs import AbstractStateCost, Crowd
from .._reference.priors import AbstractPrior

STEP = 0.1  # Of sigma: about the width of the detail between a spline's knots.


def _with_secants(function: Callable[[Point], Array], x: Point, step: Scalar) -> Array:
    """The function's own value, whose gradient is its central differences."""
    fixed = jax.lax.stop_gradient(x)

    def slope(shift: Point) -> Array:
        return (function(fixed + shift) - function(fixed - shift)) / (2 * step)

    slopes = jax.vmap(slope)(step * jnp.eye(len(x), dtype=x.dtype))
    return function(fixed) + sum((x - fixed)[axis] * slopes[axis] for axis in range(len(x)))


class SecantPrior(AbstractPrior):
    prior: AbstractPrior
    step: Scalar

    def __call__(self, t: Time, x: Point) -> Point:
        return _with_secants(lambda y: jnp.asarray(self.prior(t, y), x.dtype), x, self.step)


class SecantCost(AbstractStateCost):
    cost: AbstractStateCost
    step: Scalar

    def __call__(self, t: Time, x: Point, crowd: Crowd) -> Scalar:
        return _with_secants(lambda y: jnp.asarray(self.cost(t, y, crowd), x.dtype), x, self.step)


@compiled
def _changes(
    part: AbstractPrior | AbstractStateCost, ts: HostTimes, x: HostPoints, shifts: HostPoints
) -> Float[Array, "n 2"]:
    """Along each shift: the squared change in value, and the same less the gradient's guess."""

    def along(t: Time, x: Point, shift: Point) -> Float[Array, " 2"]:
        crowd = () if isinstance(part, AbstractPrior) else (Crowd(x, x[None], x[None]),)

        def value(y: Point) -> Array:
            return jnp.asarray(part(t, y, *crowd), y.dtype)  # pyright: ignore[reportCallIssue]

        change = (value(x + shift) - value(x - shift)) / 2
        slope = jax.vjp(value, x)[1](change)[0]
        return jnp.stack([jnp.sum(change**2), jnp.sum(change**2) - slope @ shift])

    return jax.vmap(along)(ts, x, shifts)


def jumps(
    part: AbstractPrior | AbstractStateCost, probes: HostPoints, sigma: float, key: PRNGKeyArray
) -> bool:
    """Whether the gradient misses most of how the part changes over a step, at these points."""
    keys = random.stream(key)
    shifts = STEP * sigma * random.normal(next(keys), probes.shape)
    ts = random.uniform(next(keys), len(probes))
    total, missed = np.asarray(_changes(part, ts, probes, shifts), np.float64).sum(0)
    return not missed <= total / 2
