"""The plane in which data is drawn, and obstacles in that plane."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays.types import Point, Scalar
from ._style import MUTED, OBSTACLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Obstacle = Callable[[Point], Scalar]

_ROWS_FOR_COMPONENTS = 4096  # From each set.
_OBSTACLE_CELLS = 300


class Plane(NamedTuple):
    """Orthonormal directions through a point: two of them, or one for one-dimensional data."""

    origin: Float[np.ndarray, " dim"]
    basis: Float[np.ndarray, "dim directions"]
    labels: tuple[str, ...]

    @classmethod
    def through(cls, *sets: np.ndarray, rotate: bool = False) -> Plane:
        """The data's own axes if it has at most two, or else its principal components."""
        dim = sets[0].shape[-1]
        if dim == 1 or (dim == 2 and not rotate):
            return cls(np.zeros(dim), np.eye(dim), ("$x$",) if dim == 1 else ("$x_1$", "$x_2$"))
        rng = np.random.default_rng(0)
        flat = [points.reshape(-1, dim) for points in sets]
        pooled = np.concatenate([x[rng.permutation(len(x))[:_ROWS_FOR_COMPONENTS]] for x in flat])
        origin = pooled.mean(0, dtype=np.float64)
        centred = pooled - origin
        basis = np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
        # An eigenvector's sign is arbitrary; fixing it keeps similar data from being mirrored.
        return cls(
            origin, basis * np.sign(basis[np.abs(basis).argmax(0), [0, 1]]), ("PC 1", "PC 2")
        )

    def project(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.basis


def limits(*sets: np.ndarray) -> Float[np.ndarray, "2 directions"]:
    """The lower and upper corners of a box about projected points, with a margin."""
    points = np.concatenate([x.reshape(-1, x.shape[-1]) for x in sets])
    low, high = points.min(0), points.max(0)
    longest = (high - low).max() or 1.0
    half = np.maximum(high - low, 0.3 * longest) / 2 + 0.06 * longest
    return np.stack([(low + high) / 2 - half, (low + high) / 2 + half])


def size_for(box: Float[np.ndarray, "2 directions"], width: float) -> tuple[float, float]:
    """A panel's size in inches, such that the box fills it at equal scales."""
    sides = box[1] - box[0]
    ratio = sides[1] / sides[0] if len(sides) == 2 else 0.6
    return width, float((width - 0.7) * min(ratio, 1.0) + 0.85)


def grid(
    box: Float[np.ndarray, "2 2"], columns: int, rows: int
) -> Float[np.ndarray, "rows columns 2"]:
    return np.stack(
        np.meshgrid(
            np.linspace(box[0, 0], box[1, 0], columns), np.linspace(box[0, 1], box[1, 1], rows)
        ),
        2,
    )


def frame(ax: Axes, box: Float[np.ndarray, "2 2"], labels: Sequence[str], *, equal: bool) -> None:
    """Shows the box, as well as anything that was drawn on the axes before."""
    ax.update_datalim(box)
    shown = ax.dataLim.get_points()
    ax.set(xlim=shown[:, 0], ylim=shown[:, 1], xlabel=labels[0], ylabel=labels[1])
    if equal:
        ax.set_aspect("equal")


def _signed_distances(obstacle: Obstacle, plane: Plane, coordinates: np.ndarray) -> np.ndarray:
    if not callable(obstacle):
        raise ValueError(
            f"`obstacle` is {obstacle!r}. Pass a function from one point to its signed distance."
        )
    origin, basis = jnp.asarray(plane.origin, jnp.float32), jnp.asarray(plane.basis, jnp.float32)
    flat = jnp.asarray(coordinates.reshape(-1, basis.shape[1]), jnp.float32)
    values = np.asarray(
        jax.lax.map(lambda at: obstacle(origin + basis @ at), flat, batch_size=_OBSTACLE_CELLS)
    )
    if values.ndim != 1 or values.dtype == bool:
        raise ValueError(
            f"`obstacle` returned {values.dtype} of shape {values.shape[1:]} for one point. "
            "Return one signed distance, negative inside; for several shapes, the least."
        )
    return values.reshape(coordinates.shape[:-1])


def draw_obstacle(
    ax: Axes, obstacle: Obstacle | None, plane: Plane, box: Float[np.ndarray, "2 2"]
) -> None:
    """Shades the obstacle's cut through the plane. One-dimensional data lies along the y axis."""
    if obstacle is None:
        return
    cells = grid(box, _OBSTACLE_CELLS, _OBSTACLE_CELLS)
    coordinates = cells[..., -plane.basis.shape[1] :]
    distances = _signed_distances(obstacle, plane, coordinates)
    if (distances < 0).any():
        x, y = cells[..., 0], cells[..., 1]
        ax.contourf(x, y, distances, [2 * np.nanmin(distances), 0], colors=[OBSTACLE], zorder=0)
        ax.contour(x, y, distances, [0], colors=[MUTED], linewidths=0.9, zorder=1)
