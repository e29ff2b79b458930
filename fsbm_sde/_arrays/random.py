"""Random draws on the host, which cost no compilation: even ones, and by the rows' weights."""

from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .convert import as_numbers
from .types import Data

Weights = Float[np.ndarray, " _rows"]
_NEGLIGIBLE = 1e-6  # Of the whole weight. A round draws at most 131,072 rows by default.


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


def as_weights(data: Data, name: str, rows: int, of: str) -> Weights | None:
    """Checked weights with a mean of one; None if there are none, or if all are equal."""
    if data is None:
        return None
    weights = as_numbers(data, name).astype(np.float64)
    if weights.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"`{name}` has shape {weights.shape}. Pass one weight for each of the {rows} rows of "
            f"`{of}`, or None."
        )
    weights = weights.ravel()
    if (negative := weights < 0).any():
        row = negative.argmax()
        raise ValueError(
            f"`{name}` is {weights[row]:g} in row {row} (rows below zero: {negative.sum()}). Pass "
            "weights of zero or more; a growth rate g over a time t gives the weight exp(g t)."
        )
    if not weights.any():
        raise ValueError(
            f"`{name}` is zero in every row, from 0 to {rows - 1}. Give some rows a weight above "
            "zero, or pass None."
        )
    return weights / weights.mean() if np.ptp(weights) else None


def without_negligible(weights: Weights) -> Weights:
    """With zero for the lightest rows, which together would never be drawn."""
    ordered = np.sort(weights)
    least = ordered[np.cumsum(ordered).searchsorted(_NEGLIGIBLE * weights.sum(), "right")]
    return np.where(weights < least, 0, weights)


def effective_rows(weights: Weights) -> int:
    """How many rows of equal weight would have as little sampling error."""
    return round(float(weights.sum() ** 2 / np.sum(weights**2)))


def weighted_draws(
    rng: np.random.Generator,
    rows: int,
    count: int,
    weights: Weights | None,
    order: Int[np.ndarray, " _rows"] | None = None,
) -> Int[np.ndarray, " count"]:
    """Random row numbers, in which each row turns up as its weight says, give or take one.

    So does any stretch of rows in `order`.
    """
    if weights is None:
        return even_draws(rng, rows, count)
    order = rng.permutation(rows) if order is None else order
    totals = np.cumsum(weights[order])
    places = totals[:-1].searchsorted(
        (np.arange(count) + rng.random()) * totals[-1] / count, "right"
    )
    return rng.permutation(order[places])
