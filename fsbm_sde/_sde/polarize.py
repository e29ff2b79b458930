"""The party model of opinion polarization."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.checks import as_count, as_key, as_parameter
from .._arrays.random import host_rng
from .._arrays.storage import storable
from .._arrays.types import Point, Points, Scalar, Time
from .population import AbstractPopulationPrior

_STEPS = 500


def _soften(x: Float[Array, "... dim"]) -> Float[Array, "... dim"]:
    """x / √|x|, with a finite gradient at zero."""
    return x / (jnp.sum(x**2, axis=-1, keepdims=True) + 1e-30) ** 0.25


@storable
class Polarize(AbstractPopulationPrior):
    """Opinions move towards those that take their side of a shared topic, and away from the rest.

    Args:
        dim: The opinions' dimension.
        strength: The size of the drift.
        key: Seeds the topic, a path of dξ = −2ξ dt + 0.4 dW. The default is `jax.random.key(0)`.
    """

    topics: Float[Array, "steps dim"]
    strength: Scalar

    def __init__(self, dim: int, strength: float = 6.0, *, key: PRNGKeyArray | None = None):
        rng = host_rng(jr.key(0) if key is None else as_key(key))
        topics = rng.standard_normal((_STEPS + 1, as_count(dim, "dim")))
        for i in range(1, _STEPS + 1):
            topics[i] = topics[i - 1] * (1 - 2 / _STEPS) + 0.4 * topics[i] / np.sqrt(_STEPS)
        topics /= np.linalg.norm(topics, axis=1, keepdims=True)
        self.topics = jnp.asarray(topics.astype(np.float32))
        self.strength = as_parameter(strength, "strength", rank=0)

    def _side(self, t: Time, x: Float[Array, "... dim"]) -> Float[Array, "... 1"]:
        topic = jnp.asarray(self.topics)[jnp.round(t * _STEPS).astype(jnp.int32)]
        return jnp.where(x @ topic > 0, 1, -1).astype(x.dtype)[..., None]

    def field(self, t: Time, population: Points) -> Point:
        # Agreement factorises as side(x)·side(y), so one mean serves every particle.
        return jnp.mean(self._side(t, population) * _soften(population), axis=0)

    def respond(self, t: Time, x: Point, field: Point) -> Point:
        fade = (1 - jnp.exp(8 * (t - 1))) ** 5
        return self.strength * fade * self._side(t, x) * _soften(field)
