"""Takes rows between the user's columns and the space of training."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._arrays.convert import widened
from .._arrays.types import AnyArray, Sigma
from .._sde.conditioning import Conditioning
from .._sde.encoding import Encoded
from .._sde.layout import Layout

Rows = Float[AnyArray, "_rows _columns"]


class Starts(NamedTuple):
    """Checked samples, each with its encoded condition if the fit had any."""

    x: Rows
    conditions: Encoded | None

    def repeated(self, times: int) -> "Starts":
        return jax.tree.map(lambda leaf: leaf.repeat(times, axis=0), self)

    def some(self, rows: slice) -> "Starts":
        return jax.tree.map(lambda leaf: leaf[rows], self)


class Passage(NamedTuple):
    """One direction's two sides.

    Attributes:
        near: The length, in the user's units, of one unit of training in each column.
        far: The same for the side that it reaches.
        sigma: The noise, in the far side's units and at the width of training.
    """

    near: Float[AnyArray, " _near"]
    far: Float[AnyArray, " _far"]
    sigma: Sigma
    layout: Layout | None
    conditioning: Conditioning | None

    @property
    def width(self) -> int:
        return max(len(self.near), len(self.far))

    def inward(self, x: Rows) -> Rows:
        return widened(x / self.near[None], self.width)

    def inward_from_far(self, y: Rows) -> Rows:
        return widened(y / self.far[None], self.width)

    def means(self, conditions: Encoded | None) -> tuple[Rows, Rows]:
        """Each side's mean under these conditions, in the units of training."""
        if self.conditioning is None or conditions is None:
            zeros = np.zeros((1, self.width), np.float32)
            return zeros, zeros
        return self.conditioning.near(conditions), self.conditioning.far(conditions)

    def for_solver(self, x: Rows) -> Rows:
        """The solver works in the far side's units."""
        if self.layout is None or len(self.near) == len(self.far):
            return x
        return self.inward(x) * self.layout.units[None]

    def outward(self, y: Rows, lands: bool) -> Rows:
        """`lands` puts each value where the far side allows it, such as on a whole number."""
        if (layout := self.layout) is not None:
            y = y * layout.units[None]
            y = jax.vmap(lambda row: layout.landing(row, self.sigma))(y) if lands else y
        return y[:, : len(self.far)]
