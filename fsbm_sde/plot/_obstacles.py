"""Obstacles, as they cut the plane of a picture."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._objective.obstacles import SignedDistance, check_obstacle, signed_distances
from ._plane import Plane, grid
from ._style import MUTED, OBSTACLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = 300


def _signed_distances(
    obstacle: SignedDistance, plane: Plane, coordinates: np.ndarray
) -> np.ndarray:
    check_obstacle(obstacle)
    points = plane.origin + coordinates.reshape(-1, plane.basis.shape[1]) @ plane.basis.T
    return signed_distances(obstacle, points).reshape(coordinates.shape[:-1])


def draw_obstacle(
    ax: Axes, obstacle: SignedDistance | None, plane: Plane, box: Float[np.ndarray, "2 2"]
) -> None:
    """Shades the obstacle's cut through the plane. One-dimensional data lies along the y axis."""
    if obstacle is None:
        return
    cells = grid(box, _CELLS, _CELLS)
    coordinates = cells[..., -plane.basis.shape[1] :]
    distances = _signed_distances(obstacle, plane, coordinates)
    if (distances < 0).any():
        x, y = cells[..., 0], cells[..., 1]
        ax.contourf(x, y, distances, [2 * np.nanmin(distances), 0], colors=[OBSTACLE], zorder=0)
        ax.contour(x, y, distances, [0], colors=[MUTED], linewidths=0.9, zorder=1)
