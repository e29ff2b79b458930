"""Random draws on the host, each a pure function of a key.

`jax.random` would compile anew for every number of rows, so these only take their seed from it.
"""

import itertools
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .types import AnyArray, Indices, is_traced
from .weights import Weights

Shape = int | tuple[int, ...]


def _seeded(key: PRNGKeyArray, *more: int) -> Any:
    with jax.ensure_compile_time_eval():
        return np.random.default_rng([*np.asarray(jr.key_data(key)).tolist(), *more])


def _wrapped(bits: AnyArray) -> PRNGKeyArray:
    with jax.ensure_compile_time_eval():
        return jr.wrap_key_data(bits, impl="threefry2x32")


def fixed_key() -> PRNGKeyArray:
    """For the calls that take no key, and so always give the same answer."""
    return _wrapped(np.zeros(2, np.uint32))


def fold_in(key: PRNGKeyArray, label: int | str) -> PRNGKeyArray:
    """The key for one numbered or named purpose, whatever else has been drawn."""
    number = zlib.crc32(label.encode()) if isinstance(label, str) else label
    return _wrapped(_seeded(key, number + 1).integers(2**32, size=2, dtype=np.uint32))


def stream(key: PRNGKeyArray) -> Iterator[PRNGKeyArray]:
    """As many independent keys as a function needs. It passes on keys, and never the stream."""
    return map(fold_in, itertools.repeat(key), itertools.count())


def uniform(key: PRNGKeyArray, shape: Shape = ()) -> np.ndarray:
    return _seeded(key).random(shape, np.float32)


def normal(key: PRNGKeyArray, shape: Shape) -> np.ndarray:
    return _seeded(key).standard_normal(shape).astype(np.float32)


def integers(key: PRNGKeyArray, limit: Any, shape: Shape | None = None) -> np.ndarray:
    return _seeded(key).integers(limit, size=shape)


def signs(key: PRNGKeyArray, shape: Shape) -> np.ndarray:
    return np.where(uniform(key, shape) < 0.5, np.float32(-1), np.float32(1))


def permutation(key: PRNGKeyArray, rows: int | np.ndarray) -> np.ndarray:
    return _seeded(key).permutation(rows)


def subset(key: PRNGKeyArray, x: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows, in random order."""
    return x[_seeded(key).choice(len(x), min(most, len(x)), replace=False)]


def even_draws(key: PRNGKeyArray, rows: int, count: int) -> Int[np.ndarray, " count"]:
    """Random row numbers in which every row turns up equally often, give or take one."""
    passes = np.tile(np.arange(rows), (-(-count // rows), 1))
    return _seeded(key).permuted(passes, axis=1).ravel()[:count]


def pick(
    weights: Float[AnyArray, "*n options"],
    lots: Float[AnyArray, "..."],
    rows: Indices | None = None,
) -> Int[AnyArray, "..."]:
    """The option on which each uniform lot falls, on the host or under JAX.

    Each row of weights has a row of lots, unless `rows` says whose each lot is.
    """
    if is_traced(weights, lots):
        totals = weights.cumsum(-1)
        return (totals[..., None, :-1] <= (lots * totals[..., -1:])[..., None]).sum(-1)
    # Row r's totals run from r to r + 1, so one search serves every row.
    weights = weights + np.float64(1e-300)  # A row of zeros would spoil all the later ones.
    totals = np.cumsum(weights / weights.sum(-1, keepdims=True))
    options, every = weights.shape[-1], np.arange(totals.size // weights.shape[-1])
    rows = every.reshape(*weights.shape[:-1], 1) if rows is None else rows
    return (totals.searchsorted(rows + lots, "right") - rows * options).clip(0, options - 1)


def resampled(
    key: PRNGKeyArray, weights: Float[np.ndarray, "*n options"], count: int
) -> Int[np.ndarray, "*n count"]:
    """In random order, options that turn up as their weights say, give or take one."""
    lots = (np.arange(count) + uniform(key, (*weights.shape[:-1], 1))) / count
    return _seeded(key, 1).permuted(pick(weights, lots), axis=-1)


def weighted_draws(
    key: PRNGKeyArray,
    rows: int,
    count: int,
    weights: Weights | None,
    order: Indices | None = None,
) -> Int[np.ndarray, " count"]:
    """Random row numbers, in which any stretch of the rows in `order` has its weight's share."""
    if weights is None:
        return even_draws(key, rows, count)
    order = permutation(key, rows) if order is None else order
    return order[resampled(fold_in(key, 1), weights[order], count)]


def spread_out(x: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows, evenly and without chance, for calls that have no key.

    Steps of the golden ratio fall in with no period, as a stride might with groups that take turns.
    """
    return x[np.argsort(np.arange(len(x)) * (5**0.5 - 1) / 2 % 1)[:most]]
