"""How fast a population grows at each place on one leg."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.compilation import exact_products
from .._arrays.storage import storable
from .._arrays.types import AnyArray, Points, Scalar
from .._reference.space import StateSpace


@storable
class GrowthField(eqx.Module):
    """A place takes the growth of the centres near it, and these move with the population.

    Attributes:
        units: The columns are divided by them, after which `space` embeds any angles.
        centres: At even times over the leg.
        variance: Of the kernel that says what is near.
        logs: Of each centre's growth over the whole leg.
    """

    space: StateSpace
    units: Float[AnyArray, " dim"]
    centres: Float[AnyArray, "times centres features"]
    variance: Scalar
    logs: Float[AnyArray, " centres"]

    @exact_products
    def __call__(self, x: Points, share: float = 0.0) -> Float[Array, " n"]:
        """The log growth over the whole leg of cells that are at `x` after this share of it."""
        knots = np.arange(len(self.centres))
        weights = np.float32(np.maximum(1 - np.abs(knots - share * knots[-1]), 0))
        centres = jnp.tensordot(weights, self.centres, 1)
        middle = centres.mean(0, keepdims=True)
        u, centres = self.space.embedded(x / self.units[None]) - middle, centres - middle
        nearness = u @ centres.T - jnp.sum(centres**2, axis=1)[None] / 2
        return jax.nn.softmax(nearness / self.variance, axis=1) @ self.logs
