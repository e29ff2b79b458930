"""Keypoints that move by less than the samples can show, as cells do in a wide field.

Two samples of one crowd differ by chance. A drift that met those very rows would add that
difference to every move, so where the keypoints' own moves reach the terminal side, they set the
ends.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints
from .._pairing.paired_regression import LEAST_PAIRS
from .._stats.classifier import LEAST_ROWS, are_alike
from .._stats.distances import BLOCK, spread

_NOTICED = 2.0  # An error of half their size lengthens moves by a tenth.
_COMPARED_ROWS = 1024


def sampling_error(source: HostPoints, target: HostPoints) -> float:
    """How far, in each column, a drift that meets these very rows moves a sample for no reason.

    The errors of their means and of their spreads count about alike.
    """
    variance = spread(source[:BLOCK], target[:BLOCK]) ** 2
    return float(np.sqrt(2 * variance * (1 / len(source) + 1 / len(target))))


def arrives(
    carry: Callable[[HostPoints], HostPoints],
    initial: HostPoints,
    terminal: HostPoints,
    key: PRNGKeyArray,
) -> bool:
    """Whether one side is carried so near the other that the check would pass it."""
    keys, rows = random.stream(key), min(len(initial), len(terminal), _COMPARED_ROWS)
    initial, terminal = (random.subset(next(keys), x, rows) for x in (initial, terminal))
    return rows < LEAST_ROWS or are_alike(carry(initial), terminal)


def moves_are_small(
    moves: HostPoints,
    source: HostPoints,
    target: HostPoints,
    key: PRNGKeyArray,
    given_sigma: float = 0.0,
) -> bool:
    """Whether the samples' chance differences would drown the moves of some pairs."""
    has_rows = min(len(source), len(target)) > source.shape[1] and len(moves) >= LEAST_PAIRS
    if not has_rows or max(spread(moves), given_sigma) >= _NOTICED * sampling_error(source, target):
        return False
    return arrives(
        lambda x: x + moves[random.integers(key, len(moves), len(x))], source, target, key
    )
