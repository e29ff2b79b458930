"""Soft matches among unpaired rows, under a pair of maps."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._arrays.types import HostPoints, as_float32
from .._stats.distances import squared_distances
from .._stats.sinkhorn import Matrix, conditionals, potentials

RELAXATION = 0.025  # Two samples never hold the same shares, so exact totals force wrong matches.
_FEW_SWEEPS = 40  # Far from convergence, but these matches only teach a smooth map.


def whitening(
    residuals: HostPoints, variance: float, blur: float = 0.0
) -> Float[np.ndarray, "dim dim"]:
    """Gives these residuals a size of one. `variance` is the terminal side's, per column."""
    # Few residuals estimate a covariance badly, so meet a sphere half way.
    covariance = residuals.T @ residuals / len(residuals)
    covariance = covariance / 2 + (np.mean(residuals**2) / 2 + 1e-6 * variance + blur) * np.eye(
        residuals.shape[1]
    )
    return np.linalg.inv(np.linalg.cholesky(covariance)).T


def usual_epsilon(cost: Matrix) -> float:
    """The weight of the entropy: more where rows are sparse."""
    return max(0.5, 0.05 * float(np.median(cost.min(1))))


def cost_both_ways(
    sides: Sequence[HostPoints],
    predictions: Sequence[HostPoints],
    whitenings: Sequence[Float[np.ndarray, "dim dim"]],
) -> Matrix:
    """Half the squared residual of each row's prediction, averaged over the two ways."""
    (x, y), (there, back) = sides, whitenings
    both = (
        np.hstack([predictions[0] @ there, x @ back]),
        np.hstack([y @ there, predictions[1] @ back]),
    )
    return squared_distances(*both) / 4


def mean_matches(sides: Sequence[HostPoints], cost: Matrix, paired: int) -> list[HostPoints]:
    """Each row's mean match on the other side. The first, `paired` rows are nobody's match."""
    spare = slice(paired, None)
    cost = (cost / usual_epsilon(cost[spare, spare])).astype(np.float32)
    f, g, _ = potentials(cost[spare, spare], RELAXATION, _FEW_SWEEPS)

    def means(logs: Matrix, rows: HostPoints) -> HostPoints:
        return (centre := rows.mean(0)) + conditionals(logs) @ (rows - centre).astype(np.float32)

    return [
        means(g - cost[:, spare], sides[1][spare]),
        means(as_float32(f) - cost[spare].T, sides[0][spare]),
    ]
