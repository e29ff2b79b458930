"""Reads a solve at any times, without changing its steps."""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arrays.types import AnyArray, Sigma, array_module, is_traced


class Readout(eqx.Module):
    """The asked times, and the nodes of the grid that they need.

    Attributes:
        nodes: Each time's node. If any lies between nodes: all those before, then all those after.
    """

    times: Float[AnyArray, " times"]
    nodes: Int[AnyArray, " nodes"]

    @classmethod
    def of(cls, grid: Float[np.ndarray, " _nodes"], times: Float[AnyArray, " times"]) -> "Readout":
        if not is_traced(times) and np.isin(times, grid).all():
            return cls(times, np.searchsorted(grid, times).astype(np.int32))
        xp = array_module(times)
        after = xp.searchsorted(grid, times).clip(1, len(grid) - 1).astype(np.int32)
        return cls(times, xp.concatenate([after - 1, after]))

    def __call__(
        self,
        solved: Float[Array, "n nodes dim"],
        grid: Float[AnyArray, " _nodes"],
        sigma: Sigma,
        key: PRNGKeyArray,
    ) -> Float[Array, "n times dim"]:
        """Between two nodes a path is a Brownian bridge: a line would understate the variance."""
        if len(self.nodes) == len(self.times):
            return solved
        edges = jnp.asarray(grid)[self.nodes]
        before, after = jnp.split(edges, 2)
        share = ((self.times - before) / (after - before))[None, :, None]

        def line(ends: Float[Array, "n nodes dim"]) -> Float[Array, "n times dim"]:
            left, right = jnp.split(ends, 2, axis=1)
            return (1 - share) * left + share * right

        # One Brownian motion serves all the times, so that those within a step lie on one path.
        wanted = jnp.concatenate([edges, self.times])
        ordered = jnp.sort(wanted)
        steps = jnp.sqrt(jnp.diff(ordered, prepend=ordered[0]))[None, :, None]
        noise = jr.normal(key, (len(solved), len(wanted), solved.shape[2]), solved.dtype)
        places = jnp.searchsorted(ordered, wanted, method="scan_unrolled")
        motion = jnp.cumsum(steps * noise, axis=1)[:, places]
        pinned = motion[:, len(edges) :] - line(motion[:, : len(edges)])
        return line(solved) + jnp.reshape(sigma, (1, 1, -1)) * pinned
