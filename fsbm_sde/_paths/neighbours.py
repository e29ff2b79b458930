"""Weighs routes by how near they start or end, on the host or under JAX."""

from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays.storage import storable

_Squares = TypeVar("_Squares", Float[np.ndarray, "*n routes"], Float[Array, "*n routes"])


@storable
class NeighbourKernel(eqx.Module):
    """The weight (1 + d²/h²)^−power, with h the distance to the `rank`-th nearest route.

    So it is narrow at a busy door, and wide where routes are few or far.
    """

    rank: int = eqx.field(static=True)
    power: float = eqx.field(static=True)

    def __call__(self, squares: _Squares) -> _Squares:
        """Weights that sum to one, from squared distances. An infinite one gets no weight."""
        xp = squares.__array_namespace__()
        ordered = xp.sort(squares, axis=-1)
        # Trackers round positions, so that many routes may start at the very same point.
        width = xp.maximum(ordered[..., self.rank - 1 : self.rank], 1e-30)
        weights = (width / (width + squares)) ** self.power
        return weights / weights.sum(-1, keepdims=True)
