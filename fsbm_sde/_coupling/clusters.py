"""Finds each side's clusters, so that they can keep their shares where no pairs link them."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import linear_sum_assignment

from .._arrays.distances import nearest, squared_distances
from .._arrays.types import HostPoints
from .base import Rows

_MOST_ROWS, _MOST_NEIGHBOURS = 2048, 32
_LEAST_DIP = 4.0  # Of the log density between two peaks, in its own standard errors.


def _basins(x: HostPoints) -> Rows:
    """Each row's density peak. Peaks with only a shallow dip between them count as one."""
    count, squares = min(_MOST_NEIGHBOURS, max(len(x) // 12, 2), len(x)), squared_distances(x, x)
    near = np.argsort(squares, axis=1)[:, :count]
    logs = np.log(np.take_along_axis(squares, near, 1) + 1e-12 * squares.max() + 1e-300) / 2
    # The dimension that the neighbours' distances show, as Levina and Bickel estimate it.
    dim = min(1 / max(np.median((logs[:, -1:] - logs[:, 1:]).mean(1)), 1e-3), x.shape[1])
    density = -dim * logs[:, -1] * count**0.5
    basins, peaks = DisjointSet(), {}
    for row in np.argsort(-density).tolist():
        higher = sorted(
            {basins[n] for n in near[row].tolist() if n in basins}, key=peaks.__getitem__
        )
        basins.add(row)
        joined = higher[-1:] + [b for b in higher[:-1] if peaks[b] - density[row] < _LEAST_DIP]
        for basin in joined:
            basins.merge(row, basin)
        peaks[basins[row]] = peaks[higher[-1]] if higher else density[row]
    return np.array([basins[row] for row in range(len(x))])


def _clusters(x: HostPoints) -> Rows:
    some = np.random.default_rng(0).permutation(np.unique(x, axis=0))[:_MOST_ROWS]
    basins = _basins(some) if len(some) > _MOST_NEIGHBOURS else np.zeros(len(some), int)
    return np.unique(basins, return_inverse=True)[1][nearest(x, some)[0]]


def matched_clusters(source: HostPoints, target: HostPoints) -> tuple[Rows, Rows]:
    """Each row's cluster. The two sides' are matched by the least squared moves of their means."""
    near, far = _clusters(source), _clusters(target)
    if not near.max() == far.max() > 0:
        raise ValueError(
            '`shares="source"` must know which cluster goes where, but it finds '
            f"{near.max() + 1} in the source and {far.max() + 1} in the target. Pass some pairs; "
            "or pass the clusters' labels as `conditions`, which samples keep."
        )
    means = (
        np.array([x[clusters == k].mean(0) for k in range(near.max() + 1)])
        for x, clusters in ((source, near), (target, far))
    )
    return linear_sum_assignment(squared_distances(*means))[1][near], far
