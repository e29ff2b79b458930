"""Measures the Gaussian baseline of a set of bridges."""

import numpy as np

from .._paths.bridge import GaussianBridge
from .._paths.spline import spline_values
from .._sde.drift import Baseline
from .._sde.times import table_times

_WIDTH_ROWS = 512


def measure_baseline(bridges: GaussianBridge, sigma: float) -> Baseline:
    """Each coordinate's moments over the bridges, in closed form at every table time."""
    t, knots = table_times().astype(np.float64)[:, None], bridges.bend.shape[1]
    values, slopes = spline_values(t[:, 0], knots), spline_values(t[:, 0], knots, 1)
    # The mean path is linear in its control points, so their moments give those at any time.
    points = np.concatenate([bridges.start[:, None], bridges.end[:, None], bridges.bend], axis=1)
    centre = points.mean(0, dtype=np.float64)
    offsets = np.ascontiguousarray((points - centre.astype(np.float32)).transpose(2, 1, 0))
    covariance = offsets @ offsets.transpose(0, 2, 1) / len(points)
    position = np.hstack([1 - t, t, values])
    velocity = np.hstack([-np.ones_like(t), np.ones_like(t), slopes])

    def between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("dtk,tk->td", a @ covariance, b)

    log_width = bridges.log_width[: _WIDTH_ROWS if knots else 1]
    width = sigma * np.sqrt(t * (1 - t)) * np.exp(values @ log_width)
    widening = width * (slopes @ log_width + (0.5 - t) / (t * (1 - t)))
    variance = between(position, position).clip(0) + np.mean(width**2, axis=0)
    pull = between(position, velocity) + np.mean(width * widening, axis=0) - sigma**2 / 2
    total = between(velocity, velocity) + np.mean((widening - sigma**2 / (2 * width)) ** 2, axis=0)
    # The floor is for coordinates that the baseline explains in full, such as constant ones.
    scatter = (total - pull**2 / variance).clip(0) + 0.01 * total + (0.05 * sigma) ** 2
    tables = (position @ centre, np.sqrt(variance), velocity @ centre, pull, np.sqrt(scatter))
    return Baseline(*(table.astype(np.float32) for table in tables))
