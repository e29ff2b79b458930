"""Simple ways to learn from pairs. They use no library code."""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

from .pair_sets import Split

KERNEL_TUNING_PAIRS = 500
PROCRUSTES_REFITS = 25


def kernel_ridge(
    x: np.ndarray, y: np.ndarray, queries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regression with a linear plus RBF kernel, and the leave-one-out residuals that tuned it.

    The kernel's shape is chosen on at most 500 pairs, and the ridge on all of them.
    """
    x, y, queries = (np.asarray(a, np.float64) for a in (x, y, queries))
    centre, unit, mean = x.mean(0), x.var(0).sum() ** 0.5, y.mean(0)
    x, queries, y = (x - centre) / unit, (queries - centre) / unit, y - mean

    def kernel(a: np.ndarray, b: np.ndarray, shape: tuple[float, float]) -> np.ndarray:
        width, linear = shape  # The constant is an intercept, which each left-out fit may move.
        radial = np.exp(-cdist(a, b, "sqeuclidean") / (2 * width**2))
        return 10 + linear * a @ b.T + (1 - linear) * radial

    def solve(shape: tuple[float, float], count: int) -> tuple[np.ndarray, np.ndarray]:
        """The leave-one-out residuals and the weights, at the best ridge."""
        values, vectors = np.linalg.eigh(kernel(x[:count], x[:count], shape))
        projected, squares, fits = vectors.T @ y[:count], vectors**2, []
        for ridge in np.geomspace(1e-5, 10, 19):
            inverse = 1 / (values.clip(0) + ridge)
            weights = vectors @ (inverse[:, None] * projected)
            fits.append((weights / (squares @ inverse)[:, None], weights))
        return min(fits, key=lambda fit: np.mean(fit[0] ** 2))

    shapes = itertools.product((0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0), (0.0, 0.1, 0.5, 0.9, 0.999))
    best = min(shapes, key=lambda shape: np.mean(solve(shape, KERNEL_TUNING_PAIRS)[0] ** 2))
    residuals, weights = solve(best, len(x))
    return mean + kernel(queries, x, best) @ weights, residuals


def ridge(split: Split) -> np.ndarray:
    return kernel_ridge(*split.known, split.held_out[0])[0]


def ridge_on_difference(split: Split) -> np.ndarray:
    (x, y), queries = split.known, split.held_out[0]
    return queries + kernel_ridge(x, y - x, queries)[0]


def _rotation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(x.T @ y, full_matrices=False)
    return left @ right


def procrustes(split: Split) -> np.ndarray:
    return split.held_out[0] @ _rotation(*split.known)


def refitted_procrustes(split: Split) -> np.ndarray:
    """Refitted on the pairs and on the samples that are each other's nearest."""
    (x, y), source, target = split.known, split.source, split.target
    rotation = _rotation(x, y)
    for _ in range(PROCRUSTES_REFITS):
        moved = source @ rotation
        squares = np.sum(moved**2, axis=1)[:, None] - 2 * moved @ target.T + np.sum(target**2, 1)
        there, back = squares.argmin(1), squares.argmin(0)
        mutual = np.flatnonzero(back[there] == np.arange(len(source)))
        rotation = _rotation(np.vstack([x, source[mutual]]), np.vstack([y, target[there[mutual]]]))
    return split.held_out[0] @ rotation


def ridge_draws(split: Split, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The regression, plus its leave-one-out residuals drawn at random."""
    guesses, residuals = kernel_ridge(*split.known, split.held_out[0])
    return guesses[:, None] + residuals[rng.integers(len(residuals), size=(len(guesses), draws))]


RIVALS = {
    "ridge": ridge,
    "difference": ridge_on_difference,
    "procrustes": procrustes,
    "refitted-procrustes": refitted_procrustes,
}
