"""How the user's columns relate to the space of training, where the noise is alike in all."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._arrays.storage import storable
from .._arrays.types import AnyArray, Point, Time
from .landing import Landing
from .priors import AbstractPrior


@storable
class Layout(eqx.Module):
    """The columns of one direction.

    Attributes:
        units: Each column's length, in the user's units, of one unit of training.
        landing: The exact values of the far side.
        still: The columns that are constant on both sides, and have no noise.
        first: Their values on the near side.
        last: Those on the far side.
        starts_at_guess: True where the sides differ in width. A path then lies in the far side's
            columns, and begins at the guess for its partner.
    """

    units: Float[AnyArray, " dim"]
    landing: Landing
    still: Bool[AnyArray, " dim"]
    first: Float[AnyArray, " dim"]
    last: Float[AnyArray, " dim"]
    starts_at_guess: bool | None = eqx.field(static=True, default=None)

    def outward(self, trained: Point, where_still: Point) -> Point:
        return jnp.where(self.still, where_still, self.units * trained)


class PriorInUnits(AbstractPrior):
    """The user's prior, as training sees it."""

    inner: AbstractPrior
    units: Float[AnyArray, " dim"]

    def __call__(self, t: Time, x: Point) -> Point:
        return self.inner(t, self.units * x) / self.units
