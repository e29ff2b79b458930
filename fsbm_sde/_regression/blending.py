"""Mixes two guesses, column by column."""

import numpy as np
from jaxtyping import Float

from .._arrays.types import HostPoints

_SHARE_SPREAD = 0.25  # How far one coordinate's share is expected to lie from the common one.


def column_shares(
    ours: HostPoints, theirs: HostPoints, truth: HostPoints
) -> Float[np.ndarray, " dim"]:
    """For each coordinate, the weight on `ours` in the mix of two guesses that is nearest truth."""
    gap, miss = (ours - theirs).astype(np.float64), (truth - theirs).astype(np.float64)
    tiny = 1e-12 * np.mean(gap**2) + 1e-300
    common = np.clip(np.sum(gap * miss) / (np.sum(gap**2) + tiny), 0, 1)
    doubt = np.mean((miss - common * gap) ** 2, axis=0) / _SHARE_SPREAD**2 + tiny
    shares = (np.sum(gap * miss, axis=0) + doubt * common) / (np.sum(gap**2, axis=0) + doubt)
    return shares.clip(0, 1).astype(np.float32)
