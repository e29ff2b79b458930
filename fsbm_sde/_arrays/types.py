"""Types that the whole package shares."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Time: TypeAlias = Float[Array, ""]
Scalar: TypeAlias = Float[Array, ""]
Point: TypeAlias = Float[Array, " dim"]
Points: TypeAlias = Float[Array, "n dim"]
HostPoints: TypeAlias = Float[np.ndarray, "n dim"]
HostPaths: TypeAlias = Float[np.ndarray, "n times dim"]
HostTimes: TypeAlias = Float[np.ndarray, " times"]
AnyArray: TypeAlias = Any  # NumPy's between compiled calls, and JAX's within them.
Direction: TypeAlias = Literal["forward", "backward"]
Sampler: TypeAlias = Callable[[PRNGKeyArray, int], Any]

# Anything that `as_samples` converts: arrays, lists, frames, tensors, sparse matrices.
Data: TypeAlias = Any


def scalar(value: Any) -> Scalar:
    """A float32 on the host: an argument to compiled functions that ties them to no device."""
    return cast(Scalar, np.asarray(value, np.float32))


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is abstract, as it is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def is_key(array: Any) -> bool:
    """Whether an array holds typed random keys."""
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
