"""Time grids. All are densest at the ends, where a bridge's drift changes fastest."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped

from .._arrays.types import AnyArray, Time

EDGE = 2.5e-4  # Bridge drifts are singular at 0 and 1, so times stay this far inside.
_NODES = 65  # Saved models hold tables on these nodes: changing them changes the file format.


def _cosine_grid(steps: int) -> Float[np.ndarray, " nodes"]:
    return ((1 - np.cos(np.linspace(0, np.pi, steps + 1))) / 2).astype(np.float32)


def table_times() -> Float[np.ndarray, " nodes"]:
    return _cosine_grid(_NODES - 1)


def _two_rows(table: AnyArray, first: Int[Array, ""]) -> list[Array]:
    rows = jax.lax.dynamic_slice_in_dim(table, first, 2, allow_negative_indices=False)
    return [jax.lax.index_in_dim(rows, k, keepdims=False) for k in (0, 1)]


# These two are jitted so that a loop traces each once, however many tables it reads.
@jax.jit
def _place(t: Time | float) -> tuple[Int[Array, ""], Float[Array, ""]]:
    left = jnp.sum(table_times()[1:-1] <= jnp.asarray(t))
    before, after = _two_rows(table_times(), left)
    return left, jnp.clip((t - before) / (after - before), 0, 1)


@jax.jit
def _blend(table: AnyArray, left: Int[Array, ""], weight: Float[Array, ""]) -> Array:
    before, after = _two_rows(table, left)
    return before + weight * (after - before)


def look_up(tables: PyTree[Shaped[AnyArray, "nodes ..."]], t: Time | float) -> PyTree[Array]:
    """Interpolates tables that hold one row for each of `table_times()`."""
    left, weight = _place(t)
    return jax.tree.map(lambda table: _blend(table, left, weight), tables)


def look_up_step(tables: PyTree[Shaped[AnyArray, "steps ..."]], s: Time) -> PyTree[Array]:
    """Interpolates tables that hold one row for the start of each step of a `step_grid`."""
    starts = step_grid(len(jax.tree.leaves(tables)[0]))[:-1]
    left = jnp.sum(starts[1:-1] <= jnp.asarray(s))
    before, after = _two_rows(starts, left)
    weight = jnp.clip((s - before) / (after - before), 0, 1)
    return jax.tree.map(lambda table: _blend(table, left, weight), tables)


def step_grid(steps: int) -> Float[np.ndarray, " nodes"]:
    """A solver's step times."""
    return np.unique(_cosine_grid(steps))


def stretched_grid(
    grid: Float[np.ndarray, " _nodes"], length: float | None
) -> Float[Array, " nodes"]:
    """From 0 to exactly this length, and so in float64 under x64."""
    if length is None:
        return jnp.asarray(grid)
    times = length * grid.astype(np.float64)
    # Rounding may join the shortest steps, which Diffrax's `StepTo` would refuse.
    return jnp.asarray(np.unique(times.astype(jnp.result_type(float))))


def off_the_end(s: Time, last_start: Time | float) -> Time:
    """The time at which a solver that is not ours gets the drift, which is singular at s = 1.

    One that looks at the very end does so from a step back. At 32 even steps, the drift of a
    quarter step earlier leaves a narrow target as wide as it should be.
    """
    return jnp.where(s > jnp.maximum(1 - EDGE, last_start), 1 - 1 / 128, jnp.minimum(s, last_start))
