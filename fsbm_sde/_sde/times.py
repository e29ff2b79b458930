"""Time grids. All are densest at the ends, where a bridge's drift changes fastest."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped

from .._arrays.types import AnyArray, Time, is_traced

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


def step_grid(
    steps: int, asked: Float[Array | np.ndarray, " times"]
) -> tuple[Float[Array | np.ndarray, " nodes"], Int[Array | np.ndarray, " times"]]:
    """A solver's step times with the asked times among them, and where those lie.

    Interpolating between steps would leave out noise and understate the variance.
    """
    grid = np.unique(_cosine_grid(steps))
    if not is_traced(asked):
        grid = np.union1d(grid, asked)
        return grid, np.searchsorted(grid, asked).astype(np.int32)
    # A traced grid needs a fixed length, so repeated times give way to unused steps after the end.
    size = len(grid) + len(asked)
    merged = jnp.unique(jnp.concatenate([grid, asked]), size=size, fill_value=2)
    merged = jnp.where(merged > 1, 1 + 1e-6 * jnp.arange(size, dtype=jnp.float32), merged)
    return merged, jnp.searchsorted(merged, asked)
