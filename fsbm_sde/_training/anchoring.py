"""Fits the regression through which a drift sees a particle's start."""

import numpy as np
from jaxtyping import Float

from .._arrays.types import HostPoints
from .._coupling.base import Rows
from .._sde.drift import Anchoring
from .._sde.regression import Regression
from .._sde.regression_fit import fit_regression

_SHARE_SPREAD = 0.25  # How far one coordinate's share is expected to lie from the common one.


def _fit_and_guess(x: HostPoints, y: HostPoints) -> tuple[Regression, HostPoints, bool]:
    """The regression, its guess for each row made without that row, and whether that could be."""
    regression, residuals = fit_regression(x, y)
    guesses = regression.predict(x)
    if residuals is not None:
        guesses[: len(residuals)] = y[: len(residuals)] - residuals
    return regression, guesses, residuals is not None


def _shares(ours: HostPoints, theirs: HostPoints, truth: HostPoints) -> Float[np.ndarray, " dim"]:
    """For each coordinate, the weight on `ours` in the mix of two guesses that is nearest truth."""
    gap, miss = (ours - theirs).astype(np.float64), (truth - theirs).astype(np.float64)
    tiny = 1e-12 * np.mean(gap**2) + 1e-300
    common = np.clip(np.sum(gap * miss) / (np.sum(gap**2) + tiny), 0, 1)
    doubt = np.mean((miss - common * gap) ** 2, axis=0) / _SHARE_SPREAD**2 + tiny
    shares = (np.sum(gap * miss, axis=0) + doubt * common) / (np.sum(gap**2, axis=0) + doubt)
    return shares.clip(0, 1).astype(np.float32)


def fit_anchoring(
    kind: str, starts: HostPoints, rows: Rows, ends: HostPoints, known: Rows, partners: HostPoints
) -> tuple[Anchoring, HostPoints | None]:
    """Regresses `ends` on `starts[rows]`, and returns each of those pairs' guess too.

    The guesses leave their own pair out: training must meet ones as poor as new samples get, or
    the outputs spread too little. `starts[known]` truly go to `partners`.
    """
    if kind == "markov":
        return Anchoring(kind, ()), None
    # One row for each start, or its other draws would vouch for it in leave-one-out.
    used, first, which, counts = np.unique(rows, True, True, True)
    means = np.zeros((len(used), ends.shape[1]))
    np.add.at(means, which, ends / counts[which, None])
    order = np.lexsort((first, ~np.isin(used, known)))
    used, means, which = used[order], means[order], order.argsort()[which]
    matched, guesses, _ = _fit_and_guess(starts[used], means)

    # Matches among finite samples say little about fine detail, above all in high dimension.
    # So mix in regression on the true pairs alone, as far as those pairs favour it.
    place = np.full(len(starts), -1)
    place[used] = np.arange(len(used))
    drawn = place[known] >= 0
    if not drawn.any() or np.isin(used, known).all():
        return Anchoring(kind, (matched,)), guesses[which]
    paired, held_out, tested = _fit_and_guess(starts[known], partners)
    at = place[known[drawn]]
    shares = _shares(held_out[drawn], guesses[at], partners[drawn]) * tested
    other = paired.predict(starts[used])
    other[at] = held_out[drawn]
    parts = (matched.times(1 - shares), paired.times(shares))
    return Anchoring(kind, parts), (guesses + shares * (other - guesses))[which]
