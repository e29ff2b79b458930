"""Where work runs: on one device or on several, whatever JAX settings the user has."""

import contextlib
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PRNGKeyArray, PyTree

from .threads import default_platform, map_in_threads
from .types import is_key, is_traced

Devices: TypeAlias = Sequence[Any] | Mesh | None


def has_ambient_mesh(*arrays: Any) -> bool:
    """Whether `jax.set_mesh` holds, or these traced arrays lie on a mesh of the user's."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return any(not mesh.empty for mesh in meshes)


@contextlib.contextmanager
def without_ambient_mesh() -> Iterator[None]:
    """`devices` alone says where our work runs. Not for use inside a transformation."""
    empty = Mesh(np.empty((), object), ())  # Older versions of JAX do not take None.
    with jax.set_mesh(empty) if has_ambient_mesh() else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def training_settings() -> Iterator[None]:
    with jax.enable_x64(False), without_ambient_mesh():
        yield


def unsharded(x: jax.Array) -> jax.Array:
    """A traced array, whole on each device of any explicit mesh, so that it can be regrouped."""
    sharding = jax.typeof(x).sharding
    if all(axis is None for axis in sharding.spec):
        return x
    return jax.sharding.reshard(x, NamedSharding(sharding.mesh, PartitionSpec()))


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


_gather = eqx.filter_jit(replicate)


def to_host(tree: PyTree) -> PyTree:
    """NumPy copies of concrete arrays, which tie a later call to no device."""

    def copy(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or is_traced(leaf):
            return leaf
        if is_key(leaf):  # NumPy has no type for the keys that a user's module may hold.
            return jr.wrap_key_data(copy(jr.key_data(leaf)), impl=jr.key_impl(leaf))
        return np.asarray(leaf)

    return jax.tree.map(copy, tree)


def to_devices(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Sends concrete arrays ahead of the many calls that will use them."""
    if is_traced(tree):
        return tree
    if len(hosts(mesh)) > 1:  # Sending them would first compare them between the hosts.
        return to_host(tree)
    arrays, rest = eqx.partition(tree, eqx.is_array)
    with jax.ensure_compile_time_eval():
        arrays = jax.device_put(arrays, mesh and NamedSharding(mesh, PartitionSpec()))
    return eqx.combine(arrays, rest)


def accelerators(mesh: Mesh | None) -> int:
    """How many of the devices that will do the work are not CPUs."""
    if mesh is None:
        return int(default_platform() != "cpu")
    return sum(device.platform != "cpu" for device in mesh.devices.flat)


def outputs_stay(mesh: Mesh | None) -> bool:
    """Whether to join blocks where they were made. On a CPU that would only cost a compilation."""
    return bool(accelerators(mesh)) and len(hosts(mesh)) == 1


def hosts(mesh: Mesh | None) -> list[int]:
    """The processes that share the work, in order."""
    if mesh is None:
        return [jax.process_index()]
    return sorted({device.process_index for device in mesh.devices.flat})


def map_in_order(function: Callable[[Any], Any], items: Sequence[Any], mesh: Mesh | None) -> list:
    """In threads, unless there is a mesh, whose devices must all meet the work in one order."""
    return map_in_threads(function, items) if mesh is None else list(map(function, items))


def _checksum(tree: PyTree) -> int:
    leaves = (leaf for leaf in jax.tree.leaves(tree) if not callable(leaf))
    plain = (jr.key_data(x) if eqx.is_array(x) and is_key(x) else x for x in leaves)
    return zlib.crc32(b"".join(np.asarray(leaf).tobytes() for leaf in plain))


def check_hosts_agree(mesh: Mesh | None, remedy: str, **values: Any) -> None:
    """Refuses arrays that differ between the processes, whose shares would be mixed unnoticed."""
    if mesh is None or len(hosts(mesh)) == 1:
        return
    sums = np.array([list(map(_checksum, values.values()))], np.uint32)
    shape, rows = (mesh.size, len(values)), NamedSharding(mesh, PartitionSpec("rows"))
    each = np.asarray(_gather(jax.make_array_from_callback(shape, rows, lambda _: sums), mesh))
    for name, column in zip(values, each.T, strict=True):
        if len(set(column)) > 1:
            raise ValueError(f"`{name}` differs between the processes of `devices`. {remedy}")


def block_rows(on_cpu: int, mesh: Mesh | None = None) -> int:
    """Rows to process at once: few enough for a CPU's cache, or enough to fill each accelerator."""
    return on_cpu * (16 * accelerators(mesh) or 1)


def map_blocks(
    function: Callable[[PyTree, Any], PyTree],
    rows: PyTree,
    size: int,
    key: PRNGKeyArray | None,
    *,
    threads: bool,
    stays: bool = False,
) -> PyTree:
    """Applies `function(block, key)` to blocks of exactly `size` rows, and joins the results.

    Every block has one shape, so any number of rows shares one compilation. The last block is
    filled up with the first rows. Concrete results come back on the host, unless `stays`.
    Allow `threads` only if `function` holds no tracer and uses no mesh, whose devices must all meet
    the blocks in one order.
    """
    total = len(jax.tree.leaves(rows)[0])
    count = -(-total // size)
    order = (np.arange(count * size) % total).reshape(count, size)

    def run(block: PyTree, index: Any) -> PyTree:
        return function(block, None if key is None else jr.fold_in(key, index))

    if is_traced(rows, key if key is None else jr.fold_in(key, np.uint32(0))):
        stacked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], rows)
        results = jax.lax.map(lambda args: run(*args), (stacked, np.arange(count, dtype=np.uint32)))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total], results)
    rows = to_host(rows)

    def run_block(index: int) -> PyTree:
        result = run(jax.tree.map(lambda leaf: leaf[order[index]], rows), np.uint32(index))
        return result if stays else to_host(result)

    threads = threads and default_platform() == "cpu"  # One block fills an accelerator.
    results = list((map_in_threads if threads else map)(run_block, range(count)))
    join = jnp.concatenate if stays or is_traced(results) else np.concatenate
    return jax.tree.map(lambda *leaves: join(leaves)[:total], *results)
