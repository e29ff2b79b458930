"""The weights of rows."""

import numpy as np
from jaxtyping import Float

from .convert import as_numbers
from .types import Data

Weights = Float[np.ndarray, " _rows"]
_NEGLIGIBLE = 1e-6  # Of the whole weight. A round draws at most 131,072 rows by default.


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
