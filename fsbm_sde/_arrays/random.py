"""Random numbers on the host, which cost no compilation."""

from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Int, PRNGKeyArray


def host_rng(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator whose stream follows from the key alone."""
    return np.random.default_rng(np.asarray(jr.key_data(key)))


def next_key(rng: np.random.Generator) -> PRNGKeyArray:
    """A fresh JAX key from the generator's stream."""
    bits: Any = rng.integers(2**32, size=2, dtype=np.uint32)
    return jr.wrap_key_data(bits, impl="threefry2x32")


def even_draws(rng: np.random.Generator, rows: int, count: int) -> Int[np.ndarray, " count"]:
    """Random row numbers in which every row turns up equally often, give or take one."""
    return np.concatenate([rng.permutation(rows) for _ in range(-(-count // rows))])[:count]
