"""Lets two small sets share their rows, where nothing but their means tells them apart."""

import numpy as np

from .._arrays.types import HostPoints
from .._comparison.classifier import separate
from .._comparison.columns import compare_columns
from .choices import Choice

_LEAST_ROWS, _MOST_ROWS_A_COLUMN, _MOST_ROWS = 8, 4, 256
_CHANCE, _ERRORS = 0.02, 2.5


def borrowed_rows(source: HostPoints, target: HostPoints) -> Choice:
    """Each side's further rows: the other's, moved onto its mean. None if the sides differ more.

    Otherwise the bridge would carry every chance difference between their spreads to new samples.
    """
    fewer, more = sorted([len(source), len(target)])
    if fewer < _LEAST_ROWS or more > min(_MOST_ROWS_A_COLUMN * source.shape[1], _MOST_ROWS):
        return Choice(None, "")
    shift = np.float32(target.mean(0, dtype=np.float64) - source.mean(0, dtype=np.float64))
    moved, rng = source + shift, np.random.default_rng(0)
    told = separate(*(x[rng.permutation(len(x))[:fewer]] for x in (moved, target)))
    if compare_columns(moved, target).differ(_CHANCE) or told.auc > 0.5 + _ERRORS * told.error:
        return Choice(None, "")
    reason = "these few rows show no difference but a shift, so each side borrows the other's"
    return Choice((target - shift, moved), reason)
