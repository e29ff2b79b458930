"""A cost measured between a few landmarks of each side, and interpolated to all rows."""

import numpy as np
from jaxtyping import Float

from .._arrays.seeding import kmeans_seeds
from .._arrays.types import HostPoints
from .._regression.ridge import fit_regression
from .base import Rows
from .linearised_cost import FactoredCost
from .sinkhorn import Matrix

LANDMARKS = 64
_LEAST_RANK = 8
_CANDIDATES = 2048


def landmarks(x: HostPoints, rng: np.random.Generator) -> Rows:
    """Rows that cover the samples, which must be in random order."""
    return kmeans_seeds(x[:_CANDIDATES], min(LANDMARKS, len(x)), first=0, trials=4, rng=rng)


def _extend(
    values: Float[np.ndarray, "known rank"], known: Rows, x: HostPoints
) -> Float[np.ndarray, "rows rank"]:
    """Values at all rows. The regression maps a space to itself, so both are padded alike."""
    width = max(x.shape[1], values.shape[1])
    padded, wanted = (np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in (x, values))
    regression, _ = fit_regression(padded[known], wanted)
    return regression.predict(padded)[:, : values.shape[1]].astype(np.float64)


def interpolated(
    measured: Matrix, source: HostPoints, target: HostPoints, rows: Rows, columns: Rows
) -> FactoredCost:
    """The cost that is about `measured` between these rows and columns."""
    centred = measured - measured.mean(0)
    u, sizes, vh = np.linalg.svd(centred - centred.mean(1, keepdims=True), full_matrices=False)
    kept = slice(max(source.shape[1], _LEAST_RANK))
    roots = np.sqrt(sizes[kept])
    return FactoredCost(
        _extend(u[:, kept] * roots, rows, source), _extend(vh[kept].T * roots, columns, target)
    )
