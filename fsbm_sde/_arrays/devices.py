"""Runs compiled functions over blocks of rows, on one device or on several."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PRNGKeyArray, PyTree

from .types import is_traced

Devices: TypeAlias = Sequence[Any] | Mesh | None


def as_mesh(devices: Devices) -> Mesh | None:
    """A mesh with the one axis "rows"; None for JAX's default device."""
    if devices is None:
        return None
    flat = np.asarray(getattr(devices, "devices", devices), dtype=object).ravel()
    known = all(isinstance(device, jax.Device) for device in flat)  # pyright: ignore[reportArgumentType]
    if not known or not 0 < len(flat) == len(set(flat)):
        raise ValueError(
            f"`devices` is {devices!r}. Pass distinct JAX devices, such as `jax.devices()`."
        )
    return Mesh(flat, ("rows",))


def shard_rows(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Inside a compiled function, splits each array's first axis over the devices."""
    return (
        tree if mesh is None else eqx.filter_shard(tree, NamedSharding(mesh, PartitionSpec("rows")))
    )


def replicate(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Inside a compiled function, gives every device the whole of each array."""
    return tree if mesh is None else eqx.filter_shard(tree, NamedSharding(mesh, PartitionSpec()))


def to_host(tree: PyTree) -> PyTree:
    """NumPy copies of concrete arrays, which tie a later call to no device."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) and not is_traced(leaf) else leaf, tree
    )


def block_rows(on_cpu: int) -> int:
    """Rows to process at once: few enough for a CPU's cache, or enough to fill an accelerator."""
    return on_cpu if jax.default_backend() == "cpu" else 16 * on_cpu


@eqx.filter_jit
def _split(key: PRNGKeyArray, count: int) -> Any:
    return jr.key_data(jr.split(key, count))


def map_blocks(
    function: Callable[[PyTree, PRNGKeyArray], PyTree], rows: PyTree, size: int, key: PRNGKeyArray
) -> PyTree:
    """Applies `function(block, key)` to blocks of exactly `size` rows, and joins the results.

    Every block has one shape, so any number of rows shares one compilation. The last block is
    filled up with the first rows. Concrete results come back on the host.
    """
    total = len(jax.tree.leaves(rows)[0])
    count = -(-total // size)
    order = (np.arange(count * size) % total).reshape(count, size)
    seeds = _split(key, count)

    def run(block: PyTree, seed: Any) -> PyTree:
        return function(block, jr.wrap_key_data(seed, impl=jr.key_impl(key)))

    if is_traced(rows, seeds):
        stacked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], rows)
        results = jax.lax.map(lambda args: run(*args), (stacked, seeds))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total], results)
    rows = to_host(rows)
    results = [
        to_host(run(jax.tree.map(lambda leaf, index=index: leaf[index], rows), seed))
        for index, seed in zip(order, np.asarray(seeds), strict=True)
    ]
    join = jnp.concatenate if is_traced(results) else np.concatenate
    return jax.tree.map(lambda *leaves: join(leaves)[:total], *results)
