"""Measures the Gaussian baseline of a set of bridges."""

import numpy as np
from jaxtyping import Float

from .._paths.bridge import GaussianBridge
from .._paths.spline import spline_values
from .._sde.drift import Baseline
from .._sde.times import EDGE, table_times

_WIDTH_ROWS = 256
_MOST_STIFFNESS = 20.0
_TAIL = 0.02


def _extent(
    offsets: Float[np.ndarray, "dim points n"],
    position: Float[np.ndarray, "times points"],
    trim: bool,
) -> Float[np.ndarray, "2 times dim"]:
    """The mean paths' least and greatest offsets: measured at every other table time."""
    weights, ts = position[::2].astype(np.float32), table_times()

    def ends(paths: Float[np.ndarray, "times n"]) -> list[np.ndarray]:
        edges = np.stack([paths.min(1), paths.max(1)])
        if trim:
            bulk = np.quantile(paths, [_TAIL, 1 - _TAIL], axis=1)
            # What lies far beyond the bulk is a rare mode, not a tail. Arrivals keep their tails.
            is_tail = np.abs(edges) < 2 * np.abs(bulk)
            edges = edges + is_tail * (1 - ts[::2] ** 2) * (bulk - edges)
        return [np.interp(ts, ts[::2], edge) for edge in edges]

    return np.array([ends(weights @ column) for column in offsets]).transpose(1, 2, 0)


def measure_baseline(bridges: GaussianBridge, sigma: float, trim: bool) -> Baseline:
    """Each coordinate's moments over the bridges, in closed form at every table time.

    With `trim`, the extent leaves out the thin tails on the way, so that particles from unseen
    starts are drawn in among the others, and do not trail them.
    """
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

    t = t.clip(EDGE, 1 - EDGE)
    log_width = bridges.log_width[: _WIDTH_ROWS if knots else 1]
    width = sigma * np.sqrt(t * (1 - t)) * np.exp(values @ log_width)
    widening = width * (slopes @ log_width + (0.5 - t) / (t * (1 - t)))
    of_means = between(position, position).clip(0)
    variance = of_means + np.mean(width**2, axis=0)
    pull = between(position, velocity) + np.mean(width * widening, axis=0) - sigma**2 / 2
    total = between(velocity, velocity) + np.mean((widening - sigma**2 / (2 * width)) ** 2, axis=0)
    # The floor is for coordinates that the baseline explains in full, such as constant ones.
    scatter = (total - pull**2 / variance).clip(0) + 0.01 * total + (0.05 * sigma) ** 2
    # With their noise, the bridges reach as many standard deviations out as their means do.
    reach = _extent(offsets, position, trim) / np.sqrt(of_means + 1e-12 * variance)
    low, high = np.stack([reach[0].clip(max=-1), reach[1].clip(min=1)]) * np.sqrt(variance)
    # Between the Brownian bridge's, and what a solver's steps can follow.
    stiffness = np.median(sigma**2 / (2 * width**2) - widening / width, axis=0)
    stiffness = stiffness.clip(1 / (1 - t), _MOST_STIFFNESS + 1 / (1 - t))
    moments = (position @ centre, np.sqrt(variance), velocity @ centre, pull, np.sqrt(scatter))
    tables = (*moments, low, high, stiffness)
    return Baseline(*(table.astype(np.float32) for table in tables))
