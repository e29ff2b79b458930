"""Puts a path's end on the exact values that the far side takes.

The exact SDE ends on them. A solver's last step leaves it a little noise away.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Point, Sigma

_LEAST_ROWS = 20  # Fewer whole numbers may be a sketch of points, and not counts.
_LEAST_SHARE, _LEAST_REPEATS = 0.02, 3
_LAST_NOISE = 0.08  # In units of sigma: most of what the last step leaves.


@storable
class Landing(eqx.Module):
    """What each column of the far side allows.

    Attributes:
        whole: The columns that hold only whole numbers.
        bounds: The least and the greatest value, where many rows have it; or else infinite.
        reach: Half the way from each bound to the column's next value.
    """

    whole: Bool[AnyArray, " dim"]
    bounds: Float[AnyArray, "2 dim"]
    reach: Float[AnyArray, "2 dim"]

    @classmethod
    def on(cls, x: HostPoints) -> "Landing":
        whole, bounds, reach = (x == x.round()).all(0) & (len(x) >= _LEAST_ROWS), [], []
        for sign in (1, -1):
            above = sign * x - (least := (sign * x).min(0))
            repeats = np.sum(above == 0, axis=0)
            is_common = repeats >= min(max(_LEAST_SHARE * len(x), _LEAST_REPEATS), len(x))
            bounds.append(sign * np.where(is_common, least, -np.inf))
            reach.append(np.where(above > 0, above, np.inf).min(0) / 2)
        return cls(whole, np.array(bounds, np.float32), np.array(reach, np.float32))

    @property
    def is_needed(self) -> bool:
        return bool(np.any(self.whole) or np.isfinite(self.bounds).any())

    def __call__(self, x: Point, sigma: Sigma) -> Point:
        (low, high), reach = self.bounds, self.reach
        # Rounding already parts whole numbers from their neighbours.
        margin = jnp.where(self.whole, 0, _LAST_NOISE * sigma)
        landed = jnp.where(self.whole, jnp.round(x), x)
        landed = jnp.where(high - x < jnp.maximum(reach[1], margin), high, landed)
        landed = jnp.where(x - low < jnp.maximum(reach[0], margin), low, landed)
        return jax.lax.stop_gradient(landed) + (x - jax.lax.stop_gradient(x))  # With x's slope.
