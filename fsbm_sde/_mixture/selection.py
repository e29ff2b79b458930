"""Chooses the kind and size of a closed form, by its likelihood on rows left out."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints
from .._sde.closed_form import ClosedForm
from .._stats.paired import is_clearly_above
from .coordinates import Coordinates
from .training import Mixture

_STEPS, _MOST_STEPS, _MOST_TILTED_STEPS = 300, 1500, 450
_ROWS_SEEN_OFTEN = 8192  # With more, the winner trains on.
_DIAGONAL_COMPONENTS = 24
_MOST_COMPONENTS, _MOST_ENTRIES = 128, 2**16
_ROWS_A_COMPONENT, _ROWS_A_COLUMN = 64, 6
_MOST_SCORED_ROWS = 4096
_OUTLIERS = 0.005


class ValidationSplit(NamedTuple):
    """One marginal's centred rows, and those of them that are kept for validation."""

    x: HostPoints
    is_validation: Bool[np.ndarray, " _rows"]


def _beats(ours: np.ndarray, theirs: np.ndarray, errors: float) -> bool:
    """Whether these losses are lower by so many standard errors. No few rows decide that alone."""
    if not np.isfinite(gains := theirs - ours).all():
        return False
    gains = gains.clip(*np.quantile(gains, [_OUTLIERS, 1 - _OUTLIERS]))
    return is_clearly_above(gains, 0 * gains, errors)


def _most_tilted(dim: int) -> int:
    return min(_MOST_COMPONENTS, _MOST_ENTRIES // dim**2)


def in_usual_shape(form: ClosedForm, is_leg: bool) -> ClosedForm:
    """In a shape that other numbers of rows share. The legs of a series all get the largest."""
    count, dim = form.slopes.shape
    if form.axes is None and is_leg:
        form = dataclasses.replace(form, axes=np.tile(np.eye(dim, dtype=np.float32), (count, 1, 1)))
    room = _DIAGONAL_COMPONENTS if form.axes is None else _most_tilted(dim)
    return form.padded(max(room, _DIAGONAL_COMPONENTS) if is_leg else room if count > 1 else 1)


def best_closed_form(
    initial: ValidationSplit, terminal: ValidationSplit, sigma: float, key: PRNGKeyArray
) -> ClosedForm:
    """Each candidate must beat the simpler ones before it, and a single Gaussian clearly."""
    keys, (x, y) = random.stream(key), (side.x[~side.is_validation] for side in (initial, terminal))
    judged = [side.x[side.is_validation][:_MOST_SCORED_ROWS] for side in (initial, terminal)]
    judged = [np.resize(z, (max(map(len, judged)), z.shape[1])) for z in judged]
    plain, white = Coordinates.by_column(x, y, sigma), Coordinates.whitening(x, y, sigma)
    room = _most_tilted(y.shape[1])
    most = min(len(y) // max(_ROWS_A_COMPONENT, _ROWS_A_COLUMN * y.shape[1]), room)
    candidates = [(plain, 1), (white, 1), (plain, _DIAGONAL_COMPONENTS)]
    candidates += [(white, count) for count in (most // 4, most) if count > 1]

    def trained(mixture: Mixture, steps: int) -> Mixture:
        size = room if mixture.coordinates.rotates else _DIAGONAL_COMPONENTS
        return mixture.trained(x, y, steps, next(keys), room=size)

    best, least = None, np.zeros(0)
    for coordinates, components in candidates:
        mixture = Mixture.around(y, coordinates, components, next(keys))
        mixture = trained(mixture, _STEPS) if components > 1 else mixture
        losses = mixture.closed_form().losses(*judged)
        if best is None or _beats(losses, least, errors=float(best.components == 1)):
            best, least = mixture, losses
    assert best is not None
    if best.components == 1:  # It cannot learn rows by heart, and so takes them all.
        kind = Coordinates.whitening if best.coordinates.rotates else Coordinates.by_column
        best = Mixture.around(terminal.x, kind(initial.x, terminal.x, sigma), 1, next(keys))
    elif (unseen := min(len(x), len(y)) / _ROWS_SEEN_OFTEN) > 1:
        limit = _MOST_TILTED_STEPS if best.coordinates.rotates else _MOST_STEPS
        best = trained(best, min(int(unseen * _STEPS), limit))
    return best.closed_form()
