"""How many paths touch an obstacle."""

import numpy as np

from .._arrays.convert import as_paths
from .._arrays.types import Data
from .._objective.obstacles import SignedDistance, check_obstacle, signed_distances


def collision_rate(paths: Data, obstacle: SignedDistance) -> float:
    """The share of paths that are inside an obstacle at any of their times.

    Only the given times are looked at, so a finer grid can find more collisions. The project's
    figures use 101 evenly spaced times.

    Args:
        paths: Positions, (n, times, dim), as `trajectories` returns them.
        obstacle: A JAX function from one point, (dim,), to its signed distance: negative inside.

    Returns:
        A share from 0 to 1.
    """
    paths = as_paths(paths)
    check_obstacle(obstacle)
    points = paths.reshape(-1, paths.shape[2])
    distances = signed_distances(obstacle, points)
    if np.isnan(distances).any():
        point = points[np.isnan(distances)][0]
        raise ValueError(f"`obstacle` returned NaN at {point}. Define it at every point.")
    return float(np.mean((distances.reshape(len(paths), -1) < 0).any(1)))
