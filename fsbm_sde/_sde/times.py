"""Time grids. All are densest at the ends, where a bridge's drift changes fastest."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from .._arrays.types import AnyArray, Time

EDGE = 2.5e-4  # Bridge drifts are singular at 0 and 1, so times stay this far inside.
_NODES = 65  # Saved models hold tables on these nodes: changing them changes the file format.


def _cosine_grid(steps: int) -> Float[np.ndarray, " nodes"]:
    return ((1 - np.cos(np.linspace(0, np.pi, steps + 1))) / 2).astype(np.float32)


def table_times() -> Float[np.ndarray, " nodes"]:
    return _cosine_grid(_NODES - 1)


def look_up(tables: PyTree[Shaped[AnyArray, "nodes ..."]], t: Time | float) -> PyTree[Array]:
    """Interpolates tables that hold one row for each of `table_times()`."""
    nodes = jnp.asarray(table_times())
    left = jnp.sum(nodes[1:-1] <= t)
    weight = jnp.clip((t - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)

    def blend(table: AnyArray) -> Array:
        table = jnp.asarray(table)
        return table[left] + weight * (table[left + 1] - table[left])

    return jax.tree.map(blend, tables)


def step_grid(steps: int) -> Float[np.ndarray, " nodes"]:
    """A solver's step times."""
    return np.unique(_cosine_grid(steps))


def off_the_end(s: Time, last_start: Time | float) -> Time:
    """The time at which a solver that is not ours gets the drift, which is singular at s = 1.

    One that looks at the very end does so from a step back. At 32 even steps, the drift of a
    quarter step earlier leaves a narrow target as wide as it should be.
    """
    return jnp.where(s > jnp.maximum(1 - EDGE, last_start), 1 - 1 / 128, jnp.minimum(s, last_start))
