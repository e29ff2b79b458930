"""Refuses sightings whose straight connection is a route that nobody took."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .ids import Column
from .times import DAY

Steps = Float[np.ndarray, " steps"]

_LONGITUDE = re.compile(r"(?<![a-z])(lon|lng|long|longitude)s?(?![a-z])", re.IGNORECASE)
_PERIODS = {"360": 360.0, "2 * numpy.pi": 2 * np.pi}
# A jump this close to a whole turn, as a share of it, wraps however short the other steps are.
_NEARLY_A_TURN = 0.02


def _long_step(lengths: Steps) -> float:
    """The longest step, but at most three medians, so that a gap or a glitch does not count."""
    moves = lengths[lengths > 0]
    return float(min(moves.max(), 3 * np.median(moves))) if len(moves) else 0.0


def _rows_of(owner: int, owners: Int[np.ndarray, " rows"]) -> slice:
    """`owners` is sorted."""
    return slice(*owners.searchsorted([owner, owner + 1]))


def check_within_a_day(seconds: Column, given: Column, track: str) -> None:
    """Refuses times of day that are likelier to run through midnight than to lie within a day."""
    gaps, in_row_order = np.diff(np.sort(seconds)), np.diff(seconds)
    overnight = DAY - np.ptp(seconds)
    has_empty_day = gaps.max() > max(DAY / 2, 2 * overnight)
    counts_on = (in_row_order < 0).any() and (in_row_order % DAY < DAY / 2).all()
    if has_empty_day or counts_on:
        raise ValueError(
            f"{track} seems to run through midnight: it is seen at {given[seconds.argmax()]} and "
            f"at {given[seconds.argmin()]}, and times of day do not say which came first. Add the "
            "date to each time, or give the seconds since the track began."
        )


def far_repeat(
    positions: Float[np.ndarray, "rows dim"],
    counts: Int[np.ndarray, " moments"],
    means: Float[np.ndarray, "moments dim"],
    owners: Int[np.ndarray, " moments"],
) -> int | None:
    """A moment whose rows lie too far apart to be sightings of one thing.

    The rows are sorted by track and time, and `counts` of them in turn share both. Their mean is
    too uncertain if its standard error exceeds a long step of this track and of all tracks, and
    half the steps to and from it.
    """
    if counts.max() == 1:
        return None
    starts, within = np.cumsum(counts) - counts, np.diff(owners) == 0

    def distances(shift: int) -> Float[np.ndarray, " rows"]:
        return np.linalg.norm(positions - np.roll(means, -shift, 0).repeat(counts, 0), axis=1)

    squares = np.add.reduceat(distances(0) ** 2, starts)
    scatter = np.sqrt(squares / np.maximum(counts * (counts - 1), 1))
    lengths = np.linalg.norm(np.diff(means, axis=0), axis=1) * within
    beside = np.maximum(np.append(lengths, 0), np.append(0, lengths))
    # A single row steps to the nearest of several, or a false mean would lengthen its own measure.
    lengths = np.where(counts[:-1] == 1, np.minimum.reduceat(distances(-1), starts)[1:], lengths)
    lengths = np.where(counts[1:] == 1, np.minimum.reduceat(distances(1), starts)[:-1], lengths)
    lengths *= within
    rounding = 1e-6 * np.abs(means - means.mean(0)).max() + 1e-12 * np.abs(means).max()
    suspects = scatter > np.maximum(beside / 2, max(_long_step(lengths), rounding))
    for owner in np.unique(owners[suspects]):
        own = _rows_of(owner, owners)
        if (far := suspects[own] & (scatter[own] > _long_step(lengths[own]))).any():
            return int(own.start + np.argmax(scatter[own] * far))
    return None


def check_no_wrap(
    positions: Float[np.ndarray, "moments dim"],
    times: Column,
    owners: Int[np.ndarray, " moments"],
    tracks: Sequence[str],
    columns: Sequence[str] | None,
) -> None:
    """Refuses an angle that leaves one end of its range and comes back at the other."""
    within, labels = np.diff(owners) == 0, list(columns or range(positions.shape[1]))
    lows, highs = positions.min(0), positions.max(0)
    for written, period in _PERIODS.items():
        slack = 1e-3 * period  # π may have been rounded up.
        is_centred = np.maximum(-lows, highs) <= period / 2 + slack
        is_in_range = is_centred | ((lows >= -slack) & (highs <= period + slack))
        for place in map(int, np.flatnonzero(is_in_range & (highs - lows > period / 2))):
            values, column = positions[:, place], labels[place]
            lengths = np.abs(np.diff(values))[within]
            if period == 360 and _LONGITUDE.search(str(column)):
                wraps = lengths > period / 2
            else:
                wraps = _wraps(lengths, np.diff(times)[within], owners[1:][within], period)
            if wraps.any():
                at = np.flatnonzero(within)[wraps.argmax()]
                track = tracks[int(owners[at])]
                raise ValueError(
                    f"{track} jumps from {values[at]:g} to {values[at + 1]:g} in "
                    f"column {column!r}, as a longitude or an angle does where it wraps (jumps "
                    f"like it: {wraps.sum()}). Its route would go the long way round. Pass "
                    f"`periods={{{column!r}: {written}}}`, "
                    f"or apply `numpy.unwrap(values, period={written})` to each track. "
                    "If the jump is real, pass `allow_jumps=True`."
                )


def _wraps(
    lengths: Steps, durations: Steps, owners: Int[np.ndarray, " steps"], period: float
) -> Bool[np.ndarray, " steps"]:
    """Which steps are far too long for their time, but ordinary the other way round the circle."""
    other_way = period - lengths
    is_short, wraps = lengths <= other_way, lengths > 3 * other_way
    is_short &= wraps.mean() <= 0.5  # Where most steps are long, the short ones set no pace.
    pooled = _long_step(lengths[is_short])
    if pooled == 0 and period != 360:  # From −3 to 3 is a common move, and nothing speaks for π.
        return np.zeros_like(wraps)
    usual_duration = np.median(durations[is_short] if is_short.any() else durations)
    for owner in np.unique(owners[wraps]):
        own = _rows_of(owner, owners)
        step = max(pooled, _long_step(lengths[own][is_short[own]]))
        reach = step * np.maximum(durations[own] / usual_duration, 1)
        wraps[own] &= lengths[own] > 5 * reach
        wraps[own] &= other_way[own] <= np.maximum(1.5 * reach, _NEARLY_A_TURN * period)
    return wraps
