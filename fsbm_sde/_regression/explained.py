"""How much of a noisy quantity follows from where a sample lies."""

import numpy as np

from .._arrays.distances import squared_distances
from .._arrays.types import HostPoints

_BUMPS = 32


def explained_square(x: HostPoints, values: HostPoints) -> float:
    """E|E[values | x]|², as far as a linear map and a few wide bumps capture it.

    Each row is predicted from the others alone, so noise adds nothing on average.
    """
    centred = x - x.mean(0, dtype=np.float64)
    centred /= np.sqrt(centred.var(0).sum()) or 1.0
    bumps = np.exp(-squared_distances(centred, centred[:_BUMPS]))
    basis, sizes, _ = np.linalg.svd(np.hstack([np.ones((len(x), 1)), centred, bumps]), False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    of_itself = np.sum(basis**2, axis=1) @ np.sum(values**2, axis=1, dtype=np.float64)
    return float(np.sum((basis.T @ values) ** 2) - of_itself) / len(x)
