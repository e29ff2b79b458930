"""Groups of rows that stay together on their way: those of like conditions, and clusters."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import linear_sum_assignment

from .._arrays import random
from .._arrays.types import HostPoints, Indices
from .._stats.distances import nearest, squared_distances
from .encoding import Encoded, Encoding

_LEAST_ROWS = 16
_MOST_ROWS, _MOST_NEIGHBOURS = 2048, 32
_LEAST_DIP = 4.0  # Of the log density between two peaks, in its own standard errors.


def _halves(
    numbers: Encoded, is_terminal: Bool[np.ndarray, " _rows"], rows: Indices, least: int
) -> Iterator[Indices]:
    """The rows, halved along their widest number for as long as both sides keep enough."""
    for column in np.argsort(-numbers[rows].var(0))[:3]:
        values = numbers[rows, column]
        distinct, counts = np.unique(values, return_counts=True)
        is_low = values <= distinct[np.abs(counts.cumsum() - len(rows) / 2).argmin()]
        if np.bincount(2 * is_low + is_terminal[rows], minlength=4).min() >= least:
            for half in (rows[is_low], rows[~is_low]):
                yield from _halves(numbers, is_terminal, half, least)
            return
    yield rows


def label_rows(encoding: Encoding, initial: Encoded, terminal: Encoded) -> tuple[Indices, Indices]:
    """On both sides, the number of each row's label, or of its combination of labels."""
    both = np.vstack([initial, terminal])
    flags = np.packbits(both * ~encoding.is_number > 0, axis=1)
    labels = np.unique(flags, axis=0, return_inverse=True)[1].ravel()
    ours, theirs = labels[: len(initial)], labels[len(initial) :]
    for label in np.setxor1d(ours, theirs):
        condition = encoding.describe(both[np.argmax(labels == label)])
        raise ValueError(
            f"Only one side has rows with the condition {condition} and a weight above zero. "
            "Samples keep their condition, so drop those rows."
        )
    return ours, theirs


def group_rows(
    encoding: Encoding, conditions: tuple[Encoded, Encoded], labels: tuple[Indices, Indices]
) -> tuple[Indices, Indices]:
    """Each row's group, on both sides. No group mixes labels, and each has rows of both sides."""
    numbers, rows = np.vstack(conditions)[:, encoding.is_number], len(labels[0])
    is_terminal, groups, count = np.arange(len(numbers)) >= rows, np.zeros(len(numbers), int), 0
    least, both = max(_LEAST_ROWS, int(min(map(len, labels)) ** 0.5)), np.concatenate(labels)
    for label in np.unique(both):
        for members in _halves(numbers, is_terminal, np.flatnonzero(both == label), least):
            groups[members], count = count, count + 1
    return groups[:rows], groups[rows:]


def places_in_group(groups: Indices) -> Indices:
    """How many rows of its own group come before each."""
    order = groups.argsort(kind="stable")
    return (np.arange(len(groups)) - groups[order].searchsorted(groups[order]))[order.argsort()]


def same_mix(initial: Indices, terminal: Indices, most: int) -> tuple[Indices, Indices]:
    """Places in two lists of groups, the first ones that hold the same groups in the same order."""
    width = max(initial.max(), terminal.max()) + 1
    keys = (places_in_group(groups) * width + groups for groups in (initial, terminal))
    _, ours, theirs = np.intersect1d(*keys, return_indices=True)
    first = np.argsort(ours + theirs, kind="stable")[:most]
    return ours[first], theirs[first]


def _basins(x: HostPoints) -> Indices:
    """Each row's density peak. Peaks with only a shallow dip between them count as one."""
    count, squares = min(_MOST_NEIGHBOURS, max(len(x) // 12, 2), len(x)), squared_distances(x, x)
    initial = np.argsort(squares, axis=1)[:, :count]
    logs = np.log(np.take_along_axis(squares, initial, 1) + 1e-12 * squares.max() + 1e-300) / 2
    # The dimension that the neighbours' distances show, as Levina and Bickel estimate it.
    dim = min(1 / max(np.median((logs[:, -1:] - logs[:, 1:]).mean(1)), 1e-3), x.shape[1])
    density = -dim * logs[:, -1] * count**0.5
    basins, peaks = DisjointSet(), {}
    for row in np.argsort(-density).tolist():
        higher = sorted(
            {basins[n] for n in initial[row].tolist() if n in basins}, key=peaks.__getitem__
        )
        basins.add(row)
        joined = higher[-1:] + [b for b in higher[:-1] if peaks[b] - density[row] < _LEAST_DIP]
        for basin in joined:
            basins.merge(row, basin)
        peaks[basins[row]] = peaks[higher[-1]] if higher else density[row]
    return np.array([basins[row] for row in range(len(x))])


def clusters_of(x: HostPoints, typical: Indices | None) -> Indices:
    """Only the `typical` rows shape the clusters, so that those of little weight make none."""
    distinct = np.unique(x if typical is None or not len(typical) else x[typical], axis=0)
    some = random.spread_out(distinct, _MOST_ROWS)
    basins = _basins(some) if len(some) > _MOST_NEIGHBOURS else np.zeros(len(some), int)
    return np.unique(basins, return_inverse=True)[1][nearest(x, some)[0]]


def _matched(samples: Sequence[HostPoints], clusters: Sequence[Indices]) -> tuple[Indices, Indices]:
    """The source's clusters, numbered as the target's to which their means move least."""
    means = (
        np.array([x[ours == k].mean(0) for k in range(ours.max() + 1)])
        for x, ours in zip(samples, clusters, strict=True)
    )
    return linear_sum_assignment(squared_distances(*means))[1][clusters[0]], clusters[1]


def _unmatched(initial: Indices, terminal: Indices, where: str = "") -> ValueError:
    return ValueError(
        f'`shares="source"` must know which cluster goes where, but{where} it finds '
        f"{initial.max() + 1} in the source and {terminal.max() + 1} in the target. Pass some "
        "pairs; or pass the clusters' labels as `conditions`, which samples keep."
    )


def matched_clusters(
    samples: Sequence[HostPoints], typical: Sequence[Indices | None]
) -> tuple[Indices, Indices]:
    """Each row's cluster, on both sides."""
    initial, terminal = map(clusters_of, samples, typical)
    if not initial.max() == terminal.max() > 0:
        raise _unmatched(initial, terminal)
    return _matched(samples, (initial, terminal))


def clusters_by_label(
    offsets: Sequence[HostPoints], typical: Sequence[Indices | None], labels: Sequence[Indices]
) -> tuple[Indices, Indices]:
    """Each row's cluster among those of its label, from its offset from its condition's mean.

    A label may have too few rows to show its clusters. Those of all labels together then serve.
    """
    pooled = list(map(clusters_of, offsets, typical))
    pooled = _matched(offsets, pooled) if pooled[0].max() == pooled[1].max() else None
    clusters = np.zeros_like(labels[0]), np.zeros_like(labels[1])
    for label in np.unique(labels[0]):
        rows = [np.flatnonzero(side == label) for side in labels]
        own = [x[some] for x, some in zip(offsets, rows, strict=True)]
        shaping = [
            None if t is None else np.flatnonzero(np.isin(some, t))
            for some, t in zip(rows, typical, strict=True)
        ]
        initial, terminal = map(clusters_of, own, shaping)
        shared = None if pooled is None else (pooled[0][rows[0]], pooled[1][rows[1]])
        if initial.max() == terminal.max() > 0:
            initial, terminal = _matched(own, (initial, terminal))
        elif shared is not None and shared[0].any() and set(shared[0]) == set(shared[1]):
            initial, terminal = shared
        elif initial.max() != terminal.max():
            raise _unmatched(initial, terminal, " under one of the `conditions`")
        clusters[0][rows[0]], clusters[1][rows[1]] = initial, terminal
    return clusters
