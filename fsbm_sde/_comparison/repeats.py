"""Finds rows that were given several times."""

import numpy as np
from jaxtyping import Int

from .._arrays.types import HostPoints

_LEAST_DISTINCT, _PROBED_ROWS, _MOSTLY_UNIQUE = 20, 256, 0.9


def originals(x: HostPoints) -> Int[np.ndarray, " _n"]:
    """For each row, the first that equals it; but its own number where rows coincide by nature.

    They do so in discrete data, and where a side is just a few points.
    """
    rows = np.ascontiguousarray(x).view(f"V{x.itemsize * x.shape[1]}")[:, 0]
    if len(np.unique(x[:, 0])) < len(x):  # Sorting whole rows is slow, and seldom needed.
        _, first, which = np.unique(rows, return_index=True, return_inverse=True)
        probed = np.sort(x[np.sort(first)[:_PROBED_ROWS]], axis=0)
        if (
            len(first) >= _LEAST_DISTINCT
            and np.mean(np.diff(probed, axis=0) > 0, 0).max() > _MOSTLY_UNIQUE
        ):
            return first[which.ravel()]
    return np.arange(len(x))
