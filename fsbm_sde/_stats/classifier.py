"""Tells two samples of one size apart, in closed form. No row's score has seen its own label."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from .columns import compare_columns
from .neighbours import Neighbours, standardised
from .pca import principal_axes

Both = Float[np.ndarray, "2 n dim"]
Scores = Float[np.ndarray, "2 n"]  # Higher for the first set.

BY_COLUMNS, BY_VALUES = "single columns", "exact values"
CHANCE = 0.005  # Of each false alarm.
LEAST_ROWS = 6
_FOLDS = 3
_MOST_AXES = 64
_BLURS = np.array([0.3, 0.03])  # Added to the variances.
_ROWS_IN_A_FINE_BIN = 20
_OUTLIER = 6.0
_MOST_AUC = 0.66


class Separation(NamedTuple):
    """The area under the ROC curve, its standard error by chance, and what gave the sets away."""

    auc: float
    error: float
    by: str

    @property
    def is_clear(self) -> bool:
        """Few rows need a wider margin, since the best of several classifiers counts."""
        return self.auc >= max(_MOST_AUC + self.error, 0.5 + 2.5 * self.error)


def _levels(both: Both) -> Float[np.ndarray, "dim rows"]:
    """The share of all the rows below each value. Equal values have one level."""
    columns = np.ascontiguousarray(both.reshape(-1, both.shape[2]).T)
    order, rows = np.argsort(columns), columns.shape[1]
    is_new = np.diff(np.take_along_axis(columns, order, 1), prepend=-np.inf) > 0
    below = np.maximum.accumulate(is_new * np.arange(rows), axis=1)
    is_last = np.roll(is_new, -1, axis=1)[:, ::-1]
    above = np.maximum.accumulate(is_last * np.arange(rows), axis=1)[:, ::-1]
    levels = np.empty(columns.shape)
    np.put_along_axis(levels, order, (below + rows - above) / (2 * rows), 1)
    return levels


def _by_histograms(levels: Float[np.ndarray, "dim rows"], bins: int) -> Scores:
    """Naive Bayes, in which a column counts as far as its two histograms differ beyond chance."""
    dim, signs = len(levels), np.repeat([1, -1], levels.shape[1] // 2)
    cells = (levels * bins).astype(int) + bins * np.arange(dim)[:, None]
    totals = np.bincount(cells.ravel(), minlength=dim * bins)
    leads = np.bincount(cells.ravel(), np.tile(signs, dim), dim * bins)
    chi_squared = (leads**2 / totals.clip(1)).reshape(dim, bins).sum(1)
    lead, total = leads[cells] - signs, totals[cells] - 1
    without = chi_squared[:, None] - leads[cells] ** 2 / (total + 1) + lead**2 / total.clip(1)
    used = (totals > 0).reshape(dim, bins).sum(1, keepdims=True)
    weights = (1 - (used - 1) / without.clip(1e-9)).clip(0.02)
    return np.sum(weights * np.arctanh(lead / (total + 2)), axis=0).reshape(2, -1)


def _by_gaussians(both: Both) -> tuple[Scores, Scores]:
    """The likelihood ratio of two Gaussians, with much shrinkage and with little."""
    rows = both.reshape(-1, both.shape[2]).astype(np.float64)
    if rows.shape[1] > _MOST_AXES:
        rows = rows @ principal_axes(rows, _MOST_AXES)
    sets, scores = rows.reshape(2, both.shape[1], -1), np.zeros((*both.shape[:2], len(_BLURS)))
    for fold in range(_FOLDS):
        out = np.arange(sets.shape[1]) % _FOLDS == fold
        for sign, known in zip((1, -1), sets[:, ~out], strict=True):
            centred = known - known.mean(0)
            variances, axes = np.linalg.eigh(centred.T @ centred / len(known))
            squares = ((sets[:, out] - known.mean(0)) @ axes) ** 2
            blurred = variances[:, None] + _BLURS
            scores[:, out] -= sign * (squares @ (1 / blurred) + np.log(blurred).sum(0))
    return scores[..., 0], scores[..., 1]


def _by_neighbours(near: Neighbours) -> tuple[Scores, Scores]:
    """How much nearer the first set lies than the second, by few neighbours and by more."""
    ratios = np.log((near.other + 1e-6) / (near.own + 1e-6)) * np.array([1, -1])[:, None, None]
    return ratios[:, :, :2].mean(2), ratios.mean(2)


def _auc(scores: Scores, used: Bool[np.ndarray, "2 n"]) -> float:
    ours, theirs = scores[0, used[0]], np.sort(scores[1, used[1]])
    below = theirs.searchsorted(ours) + theirs.searchsorted(ours, side="right")
    return float(below.mean() / (2 * len(theirs)))


def scores_by_sign(both: Both, near: Neighbours) -> list[tuple[str, Scores]]:
    """Each simple classifier's scores, with what it looks at; and last their blend."""
    levels, rows = _levels(both), both.shape[1]
    normal = ndtri(levels).T.reshape(both.shape)
    views = [_by_gaussians(view) for view in (both.clip(-_OUTLIER, _OUTLIER), normal)]
    found = [
        (BY_COLUMNS, _by_histograms(levels, 4)),
        (BY_COLUMNS, _by_histograms(levels, 12)),
        (BY_VALUES, _by_histograms(levels, max(2 * rows // _ROWS_IN_A_FINE_BIN, 2))),
        *(("spreads and correlations", scores) for view in views for scores in view),
        *(("fine structure", scores) for scores in _by_neighbours(near)),
    ]
    ranked = ndtri(_levels(np.stack([scores for _, scores in found], axis=2))).reshape(-1, 2, rows)
    # Outputs that share the reference's sampling error score below chance, which is no sign.
    gains = (ranked[:, 0] - ranked[:, 1]).mean(1).clip(0)
    return [*found, (found[gains.argmax()][0], np.tensordot(gains**3, ranked, 1))]


def separation(scores: list[tuple[str, Scores]], used: Bool[np.ndarray, "2 n"]) -> Separation:
    """The best of the classifiers, judged on these rows."""
    auc, by = max((_auc(score, used), name) for name, score in scores)
    ours, theirs = used.sum(1)
    return Separation(auc, float(np.sqrt((ours + theirs + 1) / (12 * ours * theirs))), by)


def separate(
    sample: Float[np.ndarray, "n dim"], reference: Float[np.ndarray, "n dim"]
) -> Separation:
    both = standardised(sample, reference)
    return separation(scores_by_sign(both, Neighbours.of(both)), np.ones(both.shape[:2], bool))


def are_alike(sample: Float[np.ndarray, "n dim"], reference: Float[np.ndarray, "n dim"]) -> bool:
    """Whether neither a column nor a classifier shows a difference that the check would report."""
    is_off = compare_columns(sample, reference).are_off(CHANCE)
    return not (is_off.any() or separate(sample, reference).is_clear)
