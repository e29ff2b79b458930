"""Keeps the user's own JAX settings from changing what a fit or a simulation does."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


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
