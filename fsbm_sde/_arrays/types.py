"""Types that the whole package shares."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

# Arrays are NumPy's between compiled calls, and JAX's within them. The tests check shapes against
# this union. Pyright knows no shapes, and would only object to the mixing.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = Array | np.ndarray | np.generic

Time: TypeAlias = Float[AnyArray, ""]
Scalar: TypeAlias = Float[AnyArray, ""]
Sigma: TypeAlias = Float[AnyArray, ""] | Float[AnyArray, " dim"]  # One, or one for each column.
Point: TypeAlias = Float[AnyArray, " dim"]
Points: TypeAlias = Float[AnyArray, "n dim"]
# A leading underscore leaves a length free, so that two sets in one call may differ in size.
HostPoints: TypeAlias = Float[np.ndarray, "_rows dim"]
HostPaths: TypeAlias = Float[np.ndarray, "_rows _times dim"]
HostTimes: TypeAlias = Float[np.ndarray, " _times"]
Indices: TypeAlias = Int[np.ndarray, " _count"]  # Row numbers.
Direction: TypeAlias = Literal["forward", "backward"]
DIRECTIONS: tuple[Direction, Direction] = ("forward", "backward")
Sampler: TypeAlias = Callable[[PRNGKeyArray, int], Any]

# Anything that `as_samples` converts: arrays, lists, frames, tensors, sparse matrices.
Data: TypeAlias = Any


def scalar(value: Any) -> Scalar:
    """A float32 on the host: an argument to compiled functions that ties them to no device."""
    return np.asarray(value, np.float32)


def as_float32(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is abstract, as it is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def array_module(*trees: Any) -> Any:
    """NumPy for concrete arrays, where it needs no compiling; `jax.numpy` for abstract ones."""
    return jnp if is_traced(*trees) else np


def is_key(array: Any) -> bool:
    """Whether an array holds typed random keys."""
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
