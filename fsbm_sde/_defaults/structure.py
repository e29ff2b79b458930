"""How much of the samples' structure their rows bear out: correlations, and columns' shapes."""

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from .._arrays import random
from .._arrays.convert import widened
from .._arrays.types import HostPoints
from .._matching.structure import MOST_DIM_FOR_MIXING, Structure
from .._stats.paired import is_clearly_above
from .._stats.pca import principal_axes
from .options import Choice

_MOST_ROWS, _MOST_NUMBERS = 4096, 2**19
_FOLDS = 5
_RANKS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_LEAST_VARIANCE = 1e-3  # About what a solver's last step leaves, in units of a column's own.
_OUTLIER = 5.0  # In standard deviations. Further rows would decide the likelihood alone.
_MOST_PIECES = 20


def _standardised(x: HostPoints) -> HostPoints:
    centred = x - x.mean(0, dtype=np.float64)
    spreads = centred.std(0)
    return centred / np.where(spreads > 0, spreads, 1)


def _surprises(known: HostPoints, left_out: HostPoints, ranks: list[int]) -> list[np.ndarray]:
    """Each row's negative log likelihood, under so many factors and each column's own noise."""
    known, left_out = known - known.mean(0), left_out - known.mean(0)
    axes, surprises = principal_axes(known, max(ranks)), []
    variances, dim = np.mean((known @ axes) ** 2, axis=0), known.shape[1]
    for rank in ranks:
        kept, sizes = axes[:, :rank], variances[:rank]
        left = np.mean(known**2, axis=0) - kept**2 @ sizes
        # Factors take their share of the noise with them, in both the columns and the rows.
        room = (1 - np.sum(kept**2, axis=1)).clip(0.01) * (1 - rank / len(known))
        noise = left.clip(0) / room + _LEAST_VARIANCE
        loadings = kept * np.sqrt((sizes - noise @ kept**2).clip(0)) / np.sqrt(noise)[:, None]
        core, whitened = np.eye(kept.shape[1]) + loadings.T @ loadings, left_out / np.sqrt(noise)
        scores = whitened @ loadings
        squares = np.sum(whitened**2, 1) - np.sum(scores * np.linalg.solve(core, scores.T).T, 1)
        surprises.append((squares + np.log(noise).sum() + np.linalg.slogdet(core)[1]) / (2 * dim))
    return surprises


def _factors(x: HostPoints) -> int:
    """The number of common factors that best predicts left-out rows; 0 unless clearly better."""
    x = _standardised(_standardised(x).clip(-_OUTLIER, _OUTLIER))
    (rows, dim), fold_of = x.shape, np.arange(len(x)) % _FOLDS
    ranks = [rank for rank in _RANKS if rank < dim] + [dim] * (dim <= MOST_DIM_FOR_MIXING)
    ranks = [rank for rank in ranks if rank <= rows / 2]
    if rows < _FOLDS or dim == 1:
        return 0
    folds = (fold_of == fold for fold in range(_FOLDS))
    surprises = np.hstack([_surprises(x[~out], x[out], ranks) for out in folds])
    best = surprises.mean(1).argmin()
    return ranks[best] if is_clearly_above(surprises[0], surprises[best], errors=1) else 0


def _chances_if_normal(x: HostPoints) -> Float[np.ndarray, " dim"]:
    """Each column's p-value by Anderson and Darling's test, with the tail that Stephens fitted."""
    ordered, rows = np.sort(_standardised(x), axis=0), len(x)
    weights = (2 * np.arange(rows) + 1) / rows
    statistic = -rows - weights @ (log_ndtr(ordered) + log_ndtr(-ordered[::-1]))
    statistic = np.minimum(statistic * (1 + 0.75 / rows + 2.25 / rows**2), 100)
    return np.where(ordered.any(0), np.exp(1.2937 - 5.709 * statistic + 0.0186 * statistic**2), 1)


def _some_rows(x: HostPoints) -> HostPoints:
    most = min(_MOST_ROWS, max(_MOST_NUMBERS // x.shape[1], 256))
    return random.spread_out(x, most)


def _joint_basis(axes: list[np.ndarray]) -> Float[np.ndarray, "dim rank"]:
    return np.linalg.qr(np.hstack(axes)).Q.astype(np.float32)


def structure(source: HostPoints, target: HostPoints, correlates: bool) -> Choice:
    """`correlates` is False where a prior's own mixing covers the correlations."""
    sides, dim = [_some_rows(source), _some_rows(target)], source.shape[1]
    ranks = [_factors(x) if correlates else 0 for x in sides]
    centred = [_standardised(x) if dim <= MOST_DIM_FOR_MIXING else x - x.mean(0) for x in sides]
    axes = [principal_axes(x, rank) for x, rank in zip(centred, ranks, strict=True) if rank]
    chances = np.minimum(*map(_chances_if_normal, sides))
    shaped = (chances < 0.05) & (chances.min() < 0.01 / dim)
    pieces = int(np.clip(np.sqrt(2 * max(map(len, sides))), 4, _MOST_PIECES))
    found = Structure(_joint_basis(axes) if axes else None, shaped, pieces * bool(shaped.any()))
    carried = [f"correlations of rank {max(ranks)}, the best on left-out rows"] * bool(axes)
    carried += [f"the shapes of the {shaped.sum()} columns that are not normal"] * bool(
        shaped.any()
    )
    return Choice(found, "it carries " + ", and ".join(carried)) if carried else Choice(None, "")


def span_of_rows(source: HostPoints, target: HostPoints) -> Float[np.ndarray, "dim rank"] | None:
    """A basis for the standardised rows, if they are too few to fill the columns."""
    if len(source) + len(target) >= source.shape[1]:
        return None
    return _joint_basis([_standardised(x).T for x in (source, target)])


def of_one_shape(structures: list[Structure | None]) -> list[Structure | None]:
    """Filled up with parts that do nothing, so that all their baselines share one compilation."""
    found = [one for one in structures if one is not None]
    if not found:
        return structures
    dim, pieces = len(found[0].shaped), max(one.pieces for one in found)
    rank = max((one.basis.shape[1] for one in found if one.basis is not None), default=0)

    def filled(one: Structure | None) -> Structure:
        basis = np.zeros((dim, 0), np.float32) if one is None or one.basis is None else one.basis
        width = max(basis.shape[1], 1) if dim <= MOST_DIM_FOR_MIXING else rank
        shaped = np.zeros(dim, bool) if one is None else one.shaped
        return Structure(np.asarray(widened(basis, width)) if rank else None, shaped, pieces)

    return list(map(filled, structures))
