"""How much of a noisy quantity follows from where a sample lies."""

import numpy as np

from .._arrays.distances import squared_distances
from .._arrays.types import HostPoints

_BUMPS = 32


def explained_variance(x: HostPoints, values: HostPoints) -> float:
    """The total variance of E[values | x], as far as a linear map and a few wide bumps capture it.

    What noise alone could explain, within two standard errors, does not count.
    """
    centred, values = (a - a.mean(0, dtype=np.float64) for a in (x, values))
    centred /= np.sqrt(centred.var(0).sum()) or 1.0
    features = np.hstack([centred, np.exp(-squared_distances(centred, centred[:_BUMPS]))])
    basis, sizes, _ = np.linalg.svd(features - features.mean(0), full_matrices=False)
    basis = basis[:, sizes > 1e-6 * max(sizes[0], 1)]
    of_noise = np.sum(basis**2, axis=1) @ np.sum(values**2, axis=1)
    error = np.sqrt(2 * basis.shape[1] * np.sum((values.T @ values / len(x)) ** 2))
    return max(float(np.sum((basis.T @ values) ** 2) - of_noise - 2 * error), 0.0) / len(x)
