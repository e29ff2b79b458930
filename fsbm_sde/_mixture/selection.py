"""Chooses the kind and size of a closed form, by its likelihood on rows left out."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._arrays.types import HostPoints
from .._sde.closed_form import ClosedForm
from .coordinates import Coordinates
from .training import Mixture

_STEPS, _BATCH = 300, 256
_ROWS_SEEN_OFTEN = 8192  # With more, the winner trains on.
_MOST_BATCH, _MOST_TILTED_STEPS = 2048, 450
_DIAGONAL_COMPONENTS = 24
_MOST_COMPONENTS, _MOST_ENTRIES = 128, 2**16
_ROWS_A_COMPONENT, _ROWS_A_COLUMN = 64, 6
_MOST_SCORED_ROWS = 4096
_OUTLIERS = 0.005


class ValidationSplit(NamedTuple):
    """One marginal's centred rows, and those of them that are kept for validation."""

    x: HostPoints
    is_validation: Bool[np.ndarray, " _rows"]


def _beats(ours: list[np.ndarray], theirs: list[np.ndarray], errors: float) -> bool:
    """Whether these losses are lower by so many standard errors. No few rows decide that alone."""
    gains = [b - a for a, b in zip(ours, theirs, strict=True)]
    if not all(np.isfinite(gain).all() for gain in gains):
        return False
    gains = [gain.clip(*np.quantile(gain, [_OUTLIERS, 1 - _OUTLIERS])) for gain in gains]
    return sum(g.mean() for g in gains) > errors * sum(g.var() / len(g) for g in gains) ** 0.5


def _tilted_components(rows: int, dim: int) -> int:
    affordable = min(_MOST_COMPONENTS, _MOST_ENTRIES // dim**2)
    return min(rows // max(_ROWS_A_COMPONENT, _ROWS_A_COLUMN * dim), affordable)


def in_largest_shape(form: ClosedForm, rows: int) -> ClosedForm:
    """In the shape that every candidate for up to so many rows fits, to share a compilation."""
    count, dim = form.slopes.shape
    if form.axes is None:
        form = dataclasses.replace(form, axes=np.tile(np.eye(dim, dtype=np.float32), (count, 1, 1)))
    return form.padded(max(_DIAGONAL_COMPONENTS, _tilted_components(rows, dim)))


def best_closed_form(
    initial: ValidationSplit, terminal: ValidationSplit, sigma: float, rng: np.random.Generator
) -> ClosedForm:
    """Each candidate must beat the simpler ones before it, and a single Gaussian clearly."""
    x, y = (side.x[~side.is_validation] for side in (initial, terminal))
    judged = [side.x[side.is_validation][:_MOST_SCORED_ROWS] for side in (initial, terminal)]
    plain, white = Coordinates.by_column(x, y, sigma), Coordinates.whitening(x, y, sigma)
    most = _tilted_components(len(y), y.shape[1])
    candidates = [(white, 1), (plain, _DIAGONAL_COMPONENTS)]
    candidates += [(white, count) for count in (most // 4, most) if count > 1]

    best = Mixture.around(y, plain, 1, rng)
    least = best.losses(*judged)
    for coordinates, components in candidates:
        mixture = Mixture.around(y, coordinates, components, rng)
        mixture = mixture.trained(x, y, _STEPS, _BATCH, rng) if components > 1 else mixture
        losses = mixture.losses(*judged)
        if _beats(losses, least, errors=float(best.components == 1)):
            best, least = mixture, losses
    if best.components == 1:  # It cannot learn rows by heart, and so takes them all.
        kind = Coordinates.whitening if best.coordinates.rotates else Coordinates.by_column
        best = Mixture.around(terminal.x, kind(initial.x, terminal.x, sigma), 1, rng)
    elif (unseen := min(len(x), len(y)) / _ROWS_SEEN_OFTEN) > 1:
        if best.coordinates.rotates:  # In the same batches, for which a loop may be compiled.
            best = best.trained(x, y, min(int(unseen * _STEPS), _MOST_TILTED_STEPS), _BATCH, rng)
        else:
            best = best.trained(x, y, _STEPS, min(int(unseen * _BATCH), _MOST_BATCH), rng)
    return best.closed_form()
