"""The plane in which data is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import random
from .._stats.pca import principal_components

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_FOR_COMPONENTS = 4096  # From each set.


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
        flat = (points.reshape(-1, dim) for points in sets)
        pooled = np.concatenate([random.spread_out(x, _ROWS_FOR_COMPONENTS) for x in flat])
        origin = pooled.mean(0, dtype=np.float64)
        _, basis = principal_components(lambda: [pooled - origin], dim, 2)
        return cls(origin, basis, ("PC 1", "PC 2"))

    def project(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.basis


def limits(*sets: np.ndarray) -> Float[np.ndarray, "2 directions"]:
    """The lower and upper corners of a box about projected points, with a margin."""
    points = np.concatenate([x.reshape(-1, x.shape[-1]) for x in sets])
    low, high = points.min(0), points.max(0)
    longest = (high - low).max() or 1.0
    half = np.maximum(high - low, 0.3 * longest) / 2 + 0.06 * longest
    return np.stack([(low + high) / 2 - half, (low + high) / 2 + half])


def against_time(times: float | np.ndarray, points: np.ndarray) -> np.ndarray:
    """One-dimensional points as (t, x), for a picture with time along its x axis."""
    return np.stack(np.broadcast_arrays(times, points[..., 0]), axis=-1)


def time_axis(
    box: Float[np.ndarray, "2 1"], labels: Sequence[str], span: tuple[float, float] = (0, 1)
) -> tuple[Float[np.ndarray, "2 2"], tuple[str, ...]]:
    """The box and the labels for points drawn `against_time`."""
    times = span[0] + (span[1] - span[0]) * np.array([-0.03, 1.03])
    return np.column_stack([times, box]), ("$t$", *labels)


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
