"""Distances between sets of samples on the host, a block at a time; and rows that cover a set."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, Real

from .._arrays import random
from .._arrays.types import HostPoints

BLOCK = 2048  # No matrix of distances has more rows or columns than this.


def blocks(rows: int, size: int = BLOCK) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, rows, size))


def squared_distances(
    x: Real[np.ndarray, "n dim"], y: Real[np.ndarray, "m dim"]
) -> Float[np.ndarray, "n m"]:
    """All squared distances in float64, centred first so that offsets cost no precision."""
    centre = y.mean(0, dtype=np.float64)
    x, y = x - centre, y - centre
    squares = x @ (-2 * y.T)
    squares += (x**2).sum(1)[:, None]
    squares += (y**2).sum(1)
    return np.maximum(squares, 0, out=squares)


def kernel_weights(squares: Float[np.ndarray, "n m"], variance: float) -> Float[np.ndarray, "n m"]:
    """A Gaussian kernel of squared distances, with rows that sum to one."""
    logs = (squares.min(1, keepdims=True) - squares) / (2 * variance + 1e-300)
    weights = np.exp(np.where(logs > -30, logs, -np.inf))
    return weights / weights.sum(1, keepdims=True)


def nearest(x: HostPoints, y: HostPoints) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """For each row of x, the nearest row of y and its distance."""
    index, best = np.zeros(len(x), np.int32), np.full(len(x), np.inf)
    for rows in blocks(len(x)):
        for columns in blocks(len(y)):
            squares = squared_distances(x[rows], y[columns])
            least = squares.min(1)
            index[rows] = np.where(
                least < best[rows], squares.argmin(1) + columns.start, index[rows]
            )
            best[rows] = np.minimum(least, best[rows])
    return index, np.sqrt(best)


def _total_distance(x: HostPoints, y: HostPoints) -> float:
    return sum(
        float(np.sqrt(squared_distances(x[rows], y[columns])).sum())
        for rows in blocks(len(x))
        for columns in blocks(len(y))
    )


def energy_distance(x: HostPoints, y: HostPoints) -> float:
    """2 E|x − y| − E|x − x′| − E|y − y′|, with unbiased within-set terms."""
    within = sum(_total_distance(z, z) / max(len(z) * (len(z) - 1), 1) for z in (x, y))
    return 2 * _total_distance(x, y) / (len(x) * len(y)) - within


def spread(*sets: HostPoints) -> float:
    """The root of the mean per-coordinate variance within the sets: the data's length scale."""
    # Rounding in the mean would give copies of one point a variance.
    variances = [x.var(0, dtype=np.float64) * (x.min(0) < x.max(0)) for x in sets]
    return float(np.sqrt(np.mean([each.mean() for each in variances])))


def root_mean_square(residuals: HostPoints) -> float:
    """Of the rows' lengths."""
    return float(np.sqrt(np.mean(np.sum(residuals**2, axis=1))))


def energy_noise(x: HostPoints, rows: int) -> float:
    """The standard deviation of `energy_distance` between two sets of `rows` samples like x."""
    distances = np.sqrt(squared_distances(x[:256], x[:256]))
    centred = distances - distances.mean(0) - distances.mean(1)[:, None] + distances.mean()
    np.fill_diagonal(centred, 0)
    return float(np.sqrt(8 * np.mean(centred**2)) / rows)


def kmeans_seeds(
    x: HostPoints, count: int, *, first: int, trials: int, key: PRNGKeyArray
) -> Int[np.ndarray, " count"]:
    """Distinct rows by greedy k-means++: each is the best of a few draws, so no mode is missed."""
    x, lots = x - x.mean(0, dtype=np.float64), random.uniform(key, (count, trials)) + 1e-9
    norms = (x**2).sum(1)
    chosen, gaps = [first], squared_distances(x, x[[first]])[:, 0]
    while len(chosen) < count:
        weights = gaps + 1e-100
        weights[chosen] = 0
        tried = random.pick(weights, lots[len(chosen)])
        after = (norms[tried, None] - 2 * x[tried] @ x.T + norms).clip(0, gaps)
        best = after.sum(1).argmin()
        chosen.append(int(tried[best]))
        gaps = after[best]
    return np.array(chosen)


def kmeans_labels(y: HostPoints, count: int, key: PRNGKeyArray) -> Int[np.ndarray, " n"]:
    keys = random.stream(key)
    first = int(random.integers(next(keys), len(y)))
    centres = y[kmeans_seeds(y, min(count, len(y)), first=first, trials=4, key=next(keys))]
    for _ in range(8):
        labels, _ = nearest(y, centres)
        for label in np.unique(labels):
            centres[label] = y[labels == label].mean(0)
    return nearest(y, centres)[0]
