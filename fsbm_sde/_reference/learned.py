"""Flexible drifts and noises, for dynamics of which no form is known."""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import exact_products
from .._arrays.storage import storable
from .._arrays.types import (
    AnyArray,
    HostPoints,
    Point,
    Points,
    Scalar,
    Time,
    array_module,
    as_float32,
)
from .priors import AbstractPrior
from .space import StateSpace

_LEAST_SHARE = 1e-6  # Of a column's usual value. A power has no slope at zero.
_MOST_LOG_FACTOR = 3.0


@storable
class Perceptron(eqx.Module):
    """A tanh network plus a linear map, of the standardised place. It starts at zero.

    Attributes:
        layers: The last row of each is its bias.
        clock: The middle of the times, and the rate that standardises them; None to ignore them.
    """

    layers: tuple[Float[AnyArray, "_inputs _outputs"], ...]
    space: StateSpace
    centre: Float[AnyArray, " features"]
    scale: Float[AnyArray, " features"]
    clock: Float[AnyArray, "2"] | None

    @classmethod
    def near(
        cls, x: HostPoints, space: StateSpace, widths: tuple[int, ...], key: PRNGKeyArray
    ) -> "Perceptron":
        keys = random.stream(key)
        features = np.asarray(space.embedded(x), np.float64)
        sizes, spreads = (features.shape[1] + 1, *widths), features.std(0)
        layers = [
            random.normal(next(keys), (inputs + 1, outputs)) / inputs**0.5
            for inputs, outputs in itertools.pairwise(sizes)
        ]
        layers[0][-2] = 0  # The time's row, so that a clock can be added later.
        layers.append(np.zeros((sizes[0] + sizes[-1] + 1, x.shape[1])))
        centre, scale = as_float32(features.mean(0)), as_float32(np.where(spreads, spreads, 1))
        return cls(tuple(map(as_float32, layers)), space, centre, scale, None)

    def __call__(self, t: Time, x: Point) -> Point:
        place = (self.space.embedded(jnp.asarray(x)) - self.centre) / self.scale
        time = 0.0 if self.clock is None else jnp.clip((t - self.clock[0]) * self.clock[1], -3, 3)
        hidden = inputs = jnp.append(place, jnp.float32(time))
        for layer in self.layers[:-1]:
            hidden = jnp.tanh(hidden @ layer[:-1] + layer[-1])
        return jnp.concatenate([inputs, hidden]) @ self.layers[-1][:-1] + self.layers[-1][-1]


@storable
class NetworkPrior(AbstractPrior):
    """The drift that `learn_prior` fits when it is given none. `speed` is its output's unit."""

    network: Perceptron
    speed: Point

    def __call__(self, t: Time, x: Point) -> Point:
        return self.speed * self.network(t, x)


@storable
class FlexibleNoise(eqx.Module):
    """g = diag(size · |x / usual|^power · exp(network(x))) · L. A part that is None is left out.

    Attributes:
        power: 0 for a constant noise, ½ for counts, and 1 for a noise in proportion to the state.
        usual: Each column's usual value; 0 where a power makes no sense.
        mixing: The entries below the diagonal of L, whose rows are scaled to length one.
    """

    size: Point
    power: Point | None
    usual: Point
    mixing: Float[AnyArray, " pairs"] | None
    network: Perceptron | None

    def __call__(self, t: Time, x: Point) -> Float[Array, "dim ..."]:
        sizes, dim = jnp.abs(self.size), len(self.size)
        if self.power is not None:
            has_power = self.usual > 0
            shares = jnp.where(has_power, jnp.abs(x) / jnp.where(has_power, self.usual, 1), 1)
            sizes *= jnp.maximum(shares, _LEAST_SHARE) ** self.power
        if self.network is not None:
            sizes *= jnp.exp(_MOST_LOG_FACTOR * jnp.tanh(self.network(t, x) / _MOST_LOG_FACTOR))
        if self.mixing is None:
            return sizes
        lower = jnp.eye(dim, dtype=sizes.dtype).at[np.tril_indices(dim, -1)].set(self.mixing)
        return (sizes / jnp.linalg.norm(lower, axis=1))[:, None] * lower


@storable
class KernelPrior(AbstractPrior):
    """A kernel ridge regression of the velocity on the place, and perhaps on the time.

    Attributes:
        rates: One over the unit of each input. The last is the time's, and 0 if that is ignored.
        span: The first and the last time. Outside them, the drift stays as it was there.
    """

    space: StateSpace
    centre: Float[AnyArray, " inputs"]
    rates: Float[AnyArray, " inputs"]
    span: Float[AnyArray, "2"]
    centres: Float[AnyArray, "centres inputs"]
    weights: Float[AnyArray, "features dim"]

    def inputs(self, t: Float[AnyArray, " n"], x: Points) -> Float[AnyArray, "n inputs"]:
        xp = array_module(self, t, x)
        seen = xp.concatenate([self.space.embedded(x), xp.clip(t, *self.span)[:, None]], axis=1)
        return (seen - self.centre[None]) * self.rates[None]

    def features(self, t: Float[AnyArray, " n"], x: Points) -> Float[AnyArray, "n features"]:
        """One, the inputs, and a bump at each centre."""
        xp, u = array_module(self, t, x), self.inputs(t, x)
        squares = (u**2).sum(1)[:, None] - 2 * u @ self.centres.T + (self.centres**2).sum(1)[None]
        return xp.concatenate([xp.ones_like(u[:, :1]), u, xp.exp(-squares / 2)], axis=1)

    @exact_products
    def __call__(self, t: Time, x: Point) -> Point:
        return (self.features(jnp.asarray(t, jnp.float32)[None], x[None]) @ self.weights)[0]


@storable
class CorrectedPrior(AbstractPrior):
    """The user's prior, times a factor, plus what the keypoints showed it to lack."""

    inner: AbstractPrior
    factor: Scalar
    correction: AbstractPrior

    def __call__(self, t: Time, x: Point) -> Point:
        return self.factor * self.inner(t, x) + self.correction(t, x)
