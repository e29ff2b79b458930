"""Groups of rows with like conditions, within which the two sides are coupled and compared."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from .._sde.encoding import Encoded, Encoding
from .base import Rows

_LEAST_ROWS = 16


def _halves(
    numbers: Encoded, is_far: Bool[np.ndarray, " _rows"], rows: Rows, least: int
) -> Iterator[Rows]:
    """The rows, halved along their widest number for as long as both sides keep enough."""
    for column in np.argsort(-numbers[rows].var(0))[:3]:
        values = numbers[rows, column]
        distinct, counts = np.unique(values, return_counts=True)
        is_low = values <= distinct[np.abs(counts.cumsum() - len(rows) / 2).argmin()]
        if np.bincount(2 * is_low + is_far[rows], minlength=4).min() >= least:
            for half in (rows[is_low], rows[~is_low]):
                yield from _halves(numbers, is_far, half, least)
            return
    yield rows


def group_rows(encoding: Encoding, near: Encoded, far: Encoded) -> tuple[Rows, Rows]:
    """Each row's group, on both sides. No group mixes labels, and each has rows of both sides."""
    both, is_number = np.vstack([near, far]), encoding.is_number
    is_far, groups, count = np.arange(len(both)) >= len(near), np.zeros(len(both), int), 0
    labels = np.unique(np.packbits(both * ~is_number > 0, axis=1), axis=0, return_inverse=True)[1]
    least = max(_LEAST_ROWS, int(min(len(near), len(far)) ** 0.5))
    for label in range(labels.max() + 1):
        rows = np.flatnonzero(labels.ravel() == label)
        if not np.ptp(is_far[rows].astype(int)):
            raise ValueError(
                f"Only one side has rows with the condition {encoding.describe(both[rows[0]])} "
                "and a weight above zero. Samples keep their condition, so drop those rows."
            )
        for members in _halves(both[:, is_number], is_far, rows, least):
            groups[members], count = count, count + 1
    return groups[: len(near)], groups[len(near) :]


def _places(groups: Rows) -> Rows:
    """How many rows of its own group come before each."""
    order = groups.argsort(kind="stable")
    return (np.arange(len(groups)) - groups[order].searchsorted(groups[order]))[order.argsort()]


def same_mix(near: Rows, far: Rows, most: int) -> tuple[Rows, Rows]:
    """Places in two lists of groups, the first ones that hold the same groups in the same order."""
    width = max(near.max(), far.max()) + 1
    keys = (_places(groups) * width + groups for groups in (near, far))
    _, ours, theirs = np.intersect1d(*keys, return_indices=True)
    first = np.argsort(ours + theirs, kind="stable")[:most]
    return ours[first], theirs[first]
