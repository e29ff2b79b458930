"""Weighs routes by how near they start or end, on the host or under JAX."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._arrays.storage import storable
from .._arrays.types import AnyArray


@storable
class NeighbourKernel(eqx.Module):
    """A mean of weightings (1 + d²/h²)^−power, with h the distance to the rank-th nearest route.

    So it is narrow at a busy door, and wide where routes are few or far.
    """

    ranks: Int[AnyArray, " parts"]
    powers: Float[AnyArray, " parts"]

    @classmethod
    def of(cls, parts: Sequence[tuple[int, float]]) -> "NeighbourKernel":
        ranks, powers = zip(*parts, strict=True)
        return cls(np.array(ranks, np.int32), np.array(powers, np.float32))

    def __call__(self, squares: Float[AnyArray, "*n routes"]) -> Float[AnyArray, "*n routes"]:
        """Weights that sum to one, from squared distances. An infinite one gets no weight."""
        xp = squares.__array_namespace__()
        ordered, total = xp.sort(squares, axis=-1), xp.zeros_like(squares)
        for rank, power in zip(xp.minimum(self.ranks, squares.shape[-1]), self.powers, strict=True):
            # Trackers round positions, so that many routes may start at the very same point.
            width = xp.maximum(ordered[..., rank - 1, None], 1e-30)
            weights = (width / (width + squares)) ** power * xp.isfinite(squares)
            total = total + weights / weights.sum(-1, keepdims=True)
        return total / len(self.ranks)
