"""Reads a pandas column that says to which snapshot each row belongs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .ids import missing_cells
from .times import DAY, UnreadableTime, read_times

RowTimes = Float[np.ndarray, " rows"]


def as_text(column: Any) -> np.ndarray:
    """Empty where a value is missing."""
    return np.where(column.isna(), "", [str(value).strip() for value in column])


def _without_float_noise(times: RowTimes) -> RowTimes:
    """Makes 0.1 of a float32's 0.10000000149, but keeps the digits that tell Julian dates apart."""
    distinct, places = np.unique(times, return_inverse=True)
    long, short = (
        np.array([float(f"{time:.{digits}g}") if time % 1 else time for time in distinct], float)
        for digits in (15, 7)
    )
    is_noise = np.abs(short - long).max() < 1e-3 * np.diff(np.unique(long)).min(initial=np.inf)
    return (short if is_noise else long)[places]


def _given_times(labels: np.ndarray, given: Mapping[str, float]) -> RowTimes:
    times = {str(label).strip(): float(time) for label, time in given.items()}
    present = dict.fromkeys(labels[~missing_cells(labels)].tolist())
    if lacking := [label for label in present if label not in times]:
        raise ValueError(f"`times` gives no number for {lacking}. Add one for each.")
    return np.array([times.get(label, np.nan) for label in labels])


def read_labelled_times(column: Any, given: Mapping[str, float] | None = None) -> RowTimes:
    """Numbers; days since the first date; or labels such as "E7.5" that differ only in a number."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError('`times` must give each label its number, as in `{"8h": 8, "2d": 48}`.')
    if given:
        return _given_times(as_text(column), given)
    times, is_timed = np.full(len(column), np.nan), ~missing_cells(np.asarray(column))
    if not is_timed.any():
        return times
    values = np.asarray(column[is_timed])
    try:
        found = read_times(values, f"Column {column.name!r}")
    except UnreadableTime as error:
        raise ValueError(
            f"Column {column.name!r} holds {values[error.row]!r}, {error.reason}. Give each "
            "label's number in `times`."
        ) from None
    if found.seconds is None:
        times[is_timed] = _without_float_noise(found.values)
    else:
        times[is_timed] = (found.values - found.values.min()) * found.seconds / DAY
    return times
