"""The noise g(t, x) of Itô's dX = f dt + g dW, where it is more than a size for each column."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.storage import storable
from .._arrays.tracing import inputs_read
from .._arrays.types import AnyArray, HostPoints, HostTimes, Point, Scalar, Time, scalar
from .coordinates import AbstractCoordinates

_PROBES = 1024

Matrix = Float[AnyArray, "dim channels"]  # One channel for each Brownian motion.


class AbstractNoise(eqx.Module):
    @abc.abstractmethod
    def __call__(self, t: Time, x: Point) -> Matrix:
        """g for one sample `x` at time `t`."""


def as_matrix(value: Any, dim: int) -> Matrix:
    """One number, or one for each column, stands for a diagonal matrix."""
    value = jnp.asarray(value, jnp.float32)
    return value if value.ndim == 2 else jnp.diag(jnp.broadcast_to(value, (dim,)))


@storable
class ConstantNoise(AbstractNoise):
    value: Float[AnyArray, "..."]

    def __call__(self, t: Time, x: Point) -> Matrix:
        return as_matrix(self.value, len(x))


@storable
class FunctionNoise(AbstractNoise):
    function: Callable[[Time, Point], Any]

    def __call__(self, t: Time, x: Point) -> Matrix:
        return as_matrix(self.function(t, x), len(x))


@storable
class IndependentNoises(AbstractNoise):
    """Each term has Brownian motions of its own, so their covariances add."""

    terms: tuple[AbstractNoise, ...]

    def __call__(self, t: Time, x: Point) -> Matrix:
        return jnp.hstack([term(t, x) for term in self.terms])


@storable
class LegNoise(AbstractNoise):
    """The noise over part of the user's time, in a time of its own from 0 to 1."""

    inner: AbstractNoise
    start: Scalar
    length: Scalar

    @property
    def function(self) -> Any:
        """What errors and files call it by."""
        return getattr(self.inner, "function", self.inner)

    def __call__(self, t: Time, x: Point) -> Matrix:
        return jnp.sqrt(self.length) * self.inner(self.start + self.length * t, x)


class StandardNoise(AbstractNoise):
    """The user's noise, in linear standard coordinates."""

    inner: AbstractNoise
    coordinates: AbstractCoordinates

    def __call__(self, t: Time, x: Point) -> Matrix:
        return self.coordinates.linear.standard(self.inner(t, self.coordinates.users(x)).T).T


def noise_on_leg(noise: AbstractNoise, start: float, end: float) -> AbstractNoise:
    return LegNoise(noise, scalar(start), scalar(end - start))


def dependence(noise: AbstractNoise, dim: int) -> tuple[bool, bool]:
    """Whether its code reads the time, and whether it reads the position."""
    on_time, on_place = inputs_read(noise, np.float32(0.5), np.zeros(dim, np.float32))
    return on_time, on_place


@compiled
def noises_at(noise: AbstractNoise, ts: HostTimes, x: HostPoints) -> Float[Array, "n dim channels"]:
    """Each row has its own time."""
    return jax.vmap(noise)(ts, x)


@compiled
def variances_at(noise: AbstractNoise, ts: HostTimes, x: HostPoints) -> tuple[Array, Array]:
    """Each column's, and its derivative as all columns grow at once."""

    def at(t: Time, point: Point) -> tuple[Point, Point]:
        return jax.jvp(lambda y: jnp.sum(noise(t, y) ** 2, 1), (point,), (jnp.ones_like(point),))

    return jax.vmap(at)(ts, x)


def noise_sizes(noise: AbstractNoise, x: HostPoints) -> Float[np.ndarray, " dim"]:
    """Each column's root mean square over the rows and the time, at which it must be finite."""
    rows = np.resize(np.arange(len(x)), max(len(x), _PROBES))
    ts = random.spread_out(np.linspace(0, 1, len(rows), dtype=np.float32), len(rows))
    variances = np.asarray(variances_at(noise, ts, x[rows])[0], np.float64)
    if not (is_finite := np.isfinite(variances).all(1)).all():
        point = np.array2string(x[rows[is_finite.argmin()]], precision=4, threshold=8)
        raise ValueError(
            f"The noise is not finite at the sample {point}, so no path can pass there. Drop the "
            "samples that lie outside the SDE's domain, or make `sigma` finite at them."
        )
    return np.sqrt(variances.mean(0))


def covariance_divergence(noise: AbstractNoise, t: Time, x: Point) -> Point:
    """∇·(ggᵀ), which the drift of a diffusion gains when time is reversed."""
    return jnp.einsum("ijj->i", jax.jacfwd(lambda y: (g := noise(t, y)) @ g.T)(x))
