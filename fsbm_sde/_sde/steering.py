"""One small network that steers a particle to its own end, for every pair."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import usual_products
from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints

# Particles lie along the last axis, which a CPU vectorises however few the columns are.
Columns = Float[AnyArray, "dim *n"]
Features = Float[AnyArray, "features *n"]
Layer = Float[AnyArray, "_outputs _inputs"]  # Its last column is the bias.

OUTPUTS = 4  # For each column: the gains on the guide and on the prior, a push, and a width.
_TIME_FEATURES = 5
_FURTHEST = 6.0  # Bounded inputs give bounded gains, so that no path explodes.


def _affine(layer: Layer, x: Features) -> Features:
    return layer[:, :-1] @ x + layer[:, -1:]


def _activation(x: Features) -> Features:
    """Like SiLU, without its exponential."""
    return x * (1 + x * jax.lax.rsqrt(1 + x**2)) / 2


def bounded(x: Features) -> Features:
    """Like x near zero, and never beyond 3."""
    return x * jax.lax.rsqrt(1 + x**2 / 9)


def time_features(t: Array, count: int) -> Features:
    left, turn = 1 - t, 2 * np.pi * t
    time = [4 * t - 2, jnp.log(left) / 2 + 0.5, 3 * left**0.5 - 2, jnp.cos(turn), jnp.sin(turn)]
    return jnp.broadcast_to(jnp.stack(time)[:, None], (_TIME_FEATURES, count))


def first_layers(inputs: int, width: int, channels: int, key: PRNGKeyArray) -> tuple[Layer, ...]:
    """For so many inputs beside the time. The network begins at zero."""
    keys = random.stream(key)
    hidden = [
        np.float32(random.normal(next(keys), (width, size + 1)) / size**0.5)
        for size in (inputs + _TIME_FEATURES, width)
    ]
    return (*hidden, np.zeros((OUTPUTS * channels, width + 1), np.float32))


@storable
class Steering(eqx.Module):
    """The coefficients of a feedback control, from the time, the position and the end to reach.

    Attributes:
        centre: Of the samples. Positions are taken from there, in units of the noise.
        scale: The samples' spread in those units.
        cancelled: For a linear guide, the share of the prior that it takes to be cancelled.
    """

    layers: tuple[Layer, ...]
    centre: Float[AnyArray, " _dim"]
    scale: Float[AnyArray, "..."]
    cancelled: Any = None

    @classmethod
    def untrained(
        cls, samples: HostPoints, sigma: float, width: int, key: PRNGKeyArray
    ) -> "Steering":
        dim = samples.shape[1]
        layers = first_layers(3 * dim, width, dim, key)
        scale = np.sqrt(samples.var(0).max() / sigma**2 + 1 / 4) / 2
        return cls(layers, samples.mean(0), np.asarray(scale, np.float32))

    def features(self, t: Array, x: Columns, end: Columns) -> Features:
        return jnp.concatenate(
            [
                time_features(t, x.shape[1]),
                jnp.clip(x / self.scale, -_FURTHEST, _FURTHEST),
                bounded((end - x) * jax.lax.rsqrt(1 - t)),
                end / self.scale,
            ]
        )

    def __call__(self, features: Features) -> Float[Array, "outputs n"]:
        first, second, last = self.layers
        with usual_products():
            hidden = _activation(_affine(first, features))
            return _affine(last, hidden + _activation(_affine(second, hidden)))
