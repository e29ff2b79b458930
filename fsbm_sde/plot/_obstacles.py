"""Obstacles, as they cut the plane of a picture."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._objective.obstacles import SignedDistance, check_obstacle, signed_distance
from ._plane import Plane, grid
from ._style import MUTED, OBSTACLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = 300


def _signed_distances(
    obstacle: SignedDistance, plane: Plane, coordinates: np.ndarray
) -> np.ndarray:
    check_obstacle(obstacle)
    origin, basis = jnp.asarray(plane.origin, jnp.float32), jnp.asarray(plane.basis, jnp.float32)
    flat = jnp.asarray(coordinates.reshape(-1, basis.shape[1]), jnp.float32)
    values = jax.lax.map(
        lambda at: signed_distance(obstacle, origin + basis @ at), flat, batch_size=_CELLS
    )
    return np.asarray(values).reshape(coordinates.shape[:-1])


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
