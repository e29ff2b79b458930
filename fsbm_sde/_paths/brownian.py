"""Exact draws of whole Brownian bridges."""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.types import HostPoints, Points, Scalar


@eqx.filter_jit
def brownian_bridges(
    x0: Points | HostPoints,
    x1: Points | HostPoints,
    ts: Float[Array | np.ndarray, " times"],
    sigma: float | Scalar,
    key: PRNGKeyArray,
) -> Float[Array, "n times dim"]:
    """Pins a Brownian motion W at both ends, as W(t) − t W(1)."""
    grid = jnp.sort(jnp.append(ts, jnp.float32(1)))
    gaps = jnp.diff(grid, prepend=jnp.float32(0))
    noise = jr.normal(key, (len(x0), len(grid), x0.shape[1]), jnp.float32)
    motion = jnp.cumsum(jnp.sqrt(gaps)[None, :, None] * noise, axis=1)
    # Looking times up, rather than undoing the sort, gives equal times identical values.
    at_times = motion[:, jnp.searchsorted(grid, ts)]
    at_end = motion[:, jnp.searchsorted(grid, jnp.ones(1, jnp.float32))]
    t = jnp.asarray(ts)[None, :, None]
    return (1 - t) * x0[:, None] + t * x1[:, None] + sigma * (at_times - t * at_end)
