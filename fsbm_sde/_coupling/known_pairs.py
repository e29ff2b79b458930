"""Joins the known pairs to those that a coupling draws, and regresses the ends on the starts."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_indices
from .._arrays.types import HostPoints, Indices
from .._arrays.weights import Weights
from .._data.keypoints import Keypoints
from .._stats.neighbours import neighbours_together
from .._stats.regression import Regression, column_shares, fit_regression
from .base import AbstractCoupling

_LEAST_DRAWS = 512


def locate(samples: HostPoints, known: HostPoints) -> tuple[HostPoints, Indices]:
    """Each known point's row among the samples, to which the missing ones are appended."""
    free: dict[bytes, list[int]] = defaultdict(list)
    for row in np.flatnonzero(
        np.isin(samples[:, 0], known[:, 0]) & np.isin(samples[:, -1], known[:, -1])
    ):
        free[samples[row].tobytes()].append(int(row))
    rows, missing, claimed = [], [], {}
    for point in known:
        name = point.tobytes()
        if free[name]:
            claimed[name] = free[name].pop()
        elif name not in claimed:
            claimed[name] = len(samples) + len(missing)
            missing.append(point)
        rows.append(claimed[name])
    return np.vstack([samples, *missing]) if missing else samples, np.array(rows)


def _by_weight(x: HostPoints, rows: Indices, weights: Weights | None, key: PRNGKeyArray) -> Indices:
    """Couplings take no weights, so a row stands as often as its weight says."""
    if weights is None:
        return rows
    count, order = max(2 * len(rows), _LEAST_DRAWS), neighbours_together(x[rows])
    return rows[random.weighted_draws(key, len(rows), count, weights[rows], order)]


def couple_with_known(
    coupling: AbstractCoupling,
    source: HostPoints,
    target: HostPoints,
    known: tuple[Indices, Indices],
    keypoints: Keypoints | None,
    *,
    sigma: float,
    count: int,
    key: PRNGKeyArray,
    weights: Sequence[Weights | None] = (None, None),
) -> tuple[Indices, Indices]:
    """`count` pairs in random order: the `known` ones in proportion, and the coupling's."""
    keys = random.stream(key)
    sides = (source, target)
    free = [np.setdiff1d(np.arange(len(x)), rows) for x, rows in zip(sides, known, strict=True)]
    masses = [np.ones(len(x)) if w is None else w for x, w in zip(sides, weights, strict=True)]
    unpaired = (masses[0][free[0]].sum() + masses[1][free[1]].sum()) / 2
    paired = (masses[0][known[0]] + masses[1][known[1]]) / 2
    drawn = int(count * unpaired / (unpaired + paired.sum())) if paired.any() else count
    pairs = np.zeros((2, 0), int)
    if drawn < count:
        pairs = np.stack(known)[
            :,
            random.weighted_draws(
                next(keys), len(paired), count - drawn, paired if np.ptp(paired) else None
            ),
        ]
    if drawn > 0:
        # Where one side is all paired, the other's spare rows still need partners.
        free = [
            rows if len(rows) else np.arange(len(x)) for x, rows in zip(sides, free, strict=True)
        ]
        free = [_by_weight(*side, next(keys)) for side in zip(sides, free, weights, strict=True)]
        i, j = coupling(
            source[free[0]], target[free[1]], keypoints, sigma=sigma, count=drawn, key=next(keys)
        )
        i = as_indices(i, "coupling's i", len(free[0]), "source")
        j = as_indices(j, "coupling's j", len(free[1]), "target")
        if not len(i) == len(j) == drawn:
            raise ValueError(
                f"`coupling` {type(coupling).__name__} returned {len(i)} source rows and {len(j)} "
                f"target rows. Make it return `count` = {drawn} of each."
            )
        pairs = np.hstack([pairs, np.stack([free[0][i], free[1][j]])])
    i, j = pairs[:, random.permutation(next(keys), count)]
    return i, j


def _fit_and_predict(x: HostPoints, y: HostPoints) -> tuple[Regression, HostPoints, bool]:
    """The regression, its leave-one-out predictions, and whether a row could be left out."""
    regression, residuals = fit_regression(x, y)
    predictions = regression.predict(x)
    if residuals is not None:
        predictions[: len(residuals)] = y[: len(residuals)] - residuals
    return regression, predictions, residuals is not None


def regress_ends(
    starts: HostPoints, rows: Indices, ends: HostPoints, known: Indices, partners: HostPoints
) -> tuple[tuple[Regression, ...], HostPoints]:
    """Regressions whose sum predicts `ends` from `starts[rows]`, and their predictions.

    The predictions leave their own pair out: training must meet ones as poor as new samples get, or
    the outputs spread too little. `starts[known]` truly go to `partners`.
    """
    # One row for each start, or its other draws would vouch for it in leave-one-out.
    used, first, which, counts = np.unique(
        rows, return_index=True, return_inverse=True, return_counts=True
    )
    means = np.zeros((len(used), ends.shape[1]))
    np.add.at(means, which, ends / counts[which, None])
    order = np.lexsort((first, ~np.isin(used, known)))  # Known pairs first, as kernel centres.
    used, means = used[order], means[order]
    which = order.argsort()[which]
    matched, predictions, _ = _fit_and_predict(starts[used], means)

    # Matches among finite samples say little about fine detail, above all in high dimension.
    # So mix in regression on the true pairs alone, as far as those pairs favour it.
    place = np.full(len(starts), -1)
    place[used] = np.arange(len(used))
    drawn = place[known] >= 0
    if not drawn.any() or np.isin(used, known).all():
        return (matched,), predictions[which]
    paired, held_out, tested = _fit_and_predict(starts[known], partners)
    at = place[known[drawn]]
    shares = column_shares(held_out[drawn], predictions[at], partners[drawn]) * tested
    other = paired.predict(starts[used])
    other[at] = held_out[drawn]
    parts = (matched.times(1 - shares), paired.times(shares))
    return parts, (predictions + shares * (other - predictions))[which]
