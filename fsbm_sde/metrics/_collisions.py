"""How many paths touch an obstacle."""

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.convert import as_paths
from .._arrays.distances import blocks
from .._arrays.types import Data
from .._objective.obstacles import SignedDistance, check_obstacle, signed_distance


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
    signed_distances = jax.vmap(jax.vmap(lambda x: signed_distance(obstacle, x)))
    collisions = 0
    for rows in blocks(len(paths)):
        distances = np.asarray(signed_distances(jnp.asarray(paths[rows], jnp.float32)))
        if np.isnan(distances).any():
            point = paths[rows][np.isnan(distances)][0]
            raise ValueError(f"`obstacle` returned NaN at {point}. Define it at every point.")
        collisions += np.count_nonzero((distances < 0).any(1))
    return float(collisions / len(paths))
