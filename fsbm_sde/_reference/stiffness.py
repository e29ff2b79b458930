"""How many steps a prior needs, by the measured error of one step."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.types import (
    AnyArray,
    HostPaths,
    HostPoints,
    HostTimes,
    Points,
    Scalar,
    Sigma,
    is_traced,
    scalar,
)
from .grids import table_times
from .population import live_drift
from .priors import AbstractPrior

MOST_STEPS = 4096
_CANDIDATES = np.array(
    [32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, MOST_STEPS]
)
_ROWS, _TIMES = 64, 16
# Of a step's noise. A spring's variance is then a tenth too small, and its spread a twentieth.
_TOLERANCE = 0.03


@compiled
def _step_errors(
    prior: AbstractPrior,
    x: Float[AnyArray, "times n dim"],
    ts: HostTimes,
    lengths: Float[AnyArray, " lengths"],
    shifts: Float[AnyArray, "times n dim"],
) -> Float[Array, "lengths times n dim"]:
    """A step of Heun's less two of half its length, from points that one step's noise has moved."""

    def error(h: Array, t: AnyArray, x: Points, shift: Points) -> Points:
        def step(y: Points, inputs: Array) -> tuple[Points, Points]:
            start, length, is_first = inputs
            y = jnp.where(is_first, x + jnp.sqrt(h) * shift, y)
            slope = live_drift(prior, start, y)
            y += length / 2 * (slope + live_drift(prior, start + length, y + length * slope))
            return y, y

        steps = jnp.array([[t, h, 1], [t, h / 2, 1], [t + h / 2, h / 2, 0]])
        whole, _, halved = jax.lax.scan(lambda y, s: step(y.astype(x.dtype), s), x, steps)[1]
        return whole - halved

    return jax.lax.map(lambda h: jax.vmap(error, (None, 0, 0, 0))(h, ts, x, shifts), lengths)


def steps_needed(prior: AbstractPrior, x: HostPoints, sigma: Sigma) -> int:
    """The fewest steps of `step_grid` whose error near these rows is small beside their noise.

    Under `jit` that cannot be measured, and it is 0.
    """
    keys = random.stream(random.fixed_key())  # Or another key might need another compilation.
    x = x[random.integers(next(keys), len(x), (_TIMES, _ROWS))]
    lengths = (np.pi / 2 / _CANDIDATES).astype(np.float32)  # Those in the middle of the grid.
    ts = (
        (np.arange(_TIMES) + random.uniform(next(keys), _TIMES)) / _TIMES * (1 - lengths[0])
    ).astype(np.float32)
    sigma = np.broadcast_to(sigma, x.shape[2])
    shifts = (sigma * random.normal(next(keys), x.shape)).astype(np.float32)
    if is_traced(errors := _step_errors(prior, x, ts, lengths, shifts)):
        return 0
    errors = np.asarray(errors, np.float64)
    scaled = (
        errors / np.where(sigma > 0, sigma, sigma.max()) / np.sqrt(lengths)[:, None, None, None]
    )
    with np.errstate(over="ignore"):
        suffices = np.sqrt(np.mean(np.sum(scaled**2, axis=3), axis=(1, 2))) <= _TOLERANCE
    return int(_CANDIDATES[suffices.argmax()]) if suffices.any() else MOST_STEPS


@compiled
def drifts_at(prior: AbstractPrior, ts: HostTimes, x: HostPaths) -> Float[Array, "n times dim"]:
    return jax.vmap(jax.vmap(lambda t, y: jnp.asarray(prior(t, y), y.dtype)), (None, 0))(ts, x)


def strongest_drift(prior: AbstractPrior, x: HostPoints) -> Scalar:
    """In any column, at some of these rows and at any time."""
    shape = (_ROWS, len(table_times()))
    rows = np.resize(random.spread_out(np.arange(len(x)), math.prod(shape)), shape)
    return scalar(np.abs(np.nan_to_num(drifts_at(prior, table_times(), x[rows]))).max())
