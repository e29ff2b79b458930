"""Picks rows that cover a set of samples."""

import numpy as np
from jaxtyping import Int

from .distances import nearest, squared_distances
from .types import HostPoints


def kmeans_seeds(
    x: HostPoints, count: int, *, first: int, trials: int, rng: np.random.Generator
) -> Int[np.ndarray, " count"]:
    """Distinct rows by greedy k-means++: each is the best of a few draws, so no mode is missed."""
    x = x - x.mean(0, dtype=np.float64)
    norms = (x**2).sum(1)
    chosen, gaps = [first], squared_distances(x, x[[first]])[:, 0]
    while len(chosen) < count:
        weights = gaps + 1e-300
        weights[chosen] = 0
        tried = rng.choice(len(x), trials, p=weights / weights.sum())
        after = (norms[tried, None] - 2 * x[tried] @ x.T + norms).clip(0, gaps)
        best = after.sum(1).argmin()
        chosen.append(int(tried[best]))
        gaps = after[best]
    return np.array(chosen)


def kmeans_labels(y: HostPoints, count: int, rng: np.random.Generator) -> Int[np.ndarray, " n"]:
    first = int(rng.integers(len(y), size=count)[0])
    centres = y[kmeans_seeds(y, min(count, len(y)), first=first, trials=4, rng=rng)]
    for _ in range(8):
        labels, _ = nearest(y, centres)
        for label in np.unique(labels):
            centres[label] = y[labels == label].mean(0)
    return nearest(y, centres)[0]
