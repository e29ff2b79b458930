"""How many paths touch an obstacle."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.convert import as_numbers
from .._arrays.distances import blocks
from .._arrays.types import Data, Point, Scalar


def collision_rate(paths: Data, obstacle: Callable[[Point], Scalar]) -> float:
    """The share of paths that are inside an obstacle at any of their times.

    Only the given times are looked at, so a finer grid can find more collisions. The project's
    figures use 101 evenly spaced times.

    Args:
        paths: Positions, (n, times, dim), as `trajectories` returns them.
        obstacle: A JAX function from one point, (dim,), to its signed distance: negative inside.

    Returns:
        A share from 0 to 1.
    """
    paths = as_numbers(paths, "paths")
    if paths.ndim != 3:
        raise ValueError(
            f"`paths` has shape {paths.shape}, but must be (n, times, dim). "
            "Write a single path as `paths[None]`."
        )
    if not callable(obstacle):
        raise ValueError(
            f"`obstacle` is {obstacle!r}. Pass a function from one point to its signed distance."
        )
    signed_distances = jax.vmap(jax.vmap(obstacle))
    collisions = 0
    for rows in blocks(len(paths)):
        distances = np.asarray(signed_distances(jnp.asarray(paths[rows], jnp.float32)))
        if distances.ndim != 2 or distances.dtype == bool:
            raise ValueError(
                f"`obstacle` returned {distances.dtype} of shape {distances.shape[2:]} for one "
                "point. Return one signed distance, negative inside; for several shapes, the least."
            )
        if np.isnan(distances).any():
            point = paths[rows][np.isnan(distances)][0]
            raise ValueError(f"`obstacle` returned NaN at {point}. Define it at every point.")
        collisions += np.count_nonzero((distances < 0).any(1))
    return float(collisions / len(paths))
