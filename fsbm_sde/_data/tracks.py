"""Puts tracks, each with a length and a clock of its own, on one grid of times from 0 to 1."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays.convert import as_numbers
from .._arrays.types import Data, HostPaths, HostTimes
from .ids import Column, missing_cells
from .periods import read_periods, unwrapped
from .times import read_times
from .track_checks import check_no_wrap, check_within_a_day, far_repeat

_MOST_TIMES = 257


class Track(NamedTuple):
    """Positions at times that rise from 0 to 1, and those times as the user's clock had them."""

    ts: HostTimes
    positions: Float[np.ndarray, "times dim"]
    clock: HostTimes


class SinglePoints(ValueError):
    """Some tracks are seen at one time only."""

    tracks: Int[np.ndarray, " lone"]


class Sightings(NamedTuple):
    """Of many tracks: each sighting's track, its position, and its time if one was given."""

    tracks: Int[np.ndarray, " sightings"]
    clocks: Float[np.ndarray, " _timed"]
    positions: Float[np.ndarray, "sightings dim"]

    @classmethod
    def of(cls, tracks: Sequence[Track]) -> "Sightings":
        owners = np.repeat(np.arange(len(tracks)), [len(track.ts) for track in tracks])
        clocks, positions = ([getattr(t, name) for t in tracks] for name in ("clock", "positions"))
        return cls(owners, np.concatenate(clocks), np.vstack(positions).astype(np.float32))


def tracks_from_rows(
    names: Sequence[str],
    owners: Int[np.ndarray, " rows"],
    given: Column,
    positions: Float[np.ndarray, "rows dim"],
    *,
    time_name: str,
    columns: Sequence[str] | None,
    allow_jumps: bool,
    periods: Any,
) -> list[Track]:
    """Checked tracks, from rows in any order. Near rows at one time count as their mean.

    Row i belongs to the track `names[owners[i]]`, and has the time `given[i]`.
    """
    times = read_times(given, time_name)
    order = np.lexsort((times.values, owners))
    is_new = (np.diff(owners[order]) != 0) | (np.diff(times.values[order]) != 0)
    starts = np.flatnonzero(np.append(True, is_new))
    firsts, counts = order[starts], np.diff(starts, append=len(order))
    if (lone := np.flatnonzero(np.bincount(owners[firsts]) < 2)).size:
        error = SinglePoints(f"{names[lone[0]]} is seen at one time only. Drop it.")
        error.tracks = lone
        raise error
    if times.lack_dates:
        members = np.split(owners.argsort(kind="stable"), np.cumsum(np.bincount(owners))[:-1])
        for name, rows in zip(names, members, strict=True):
            check_within_a_day(times.values[rows], given[rows], name)

    positions = positions[order].astype(np.float64)
    if (
        turns := read_periods(periods, tuple(columns) if columns else None, positions.shape[1])
    ).any():
        by_track = np.split(positions, np.flatnonzero(np.diff(owners[order])) + 1)
        positions = np.vstack([unwrapped(track, turns) for track in by_track])
    means = np.add.reduceat(positions, starts) / counts[:, None]
    owners, moments = owners[firsts], times.values[firsts]
    if not allow_jumps:
        check_no_wrap(means, moments, owners, names, columns)
    if (at := far_repeat(positions, counts, means, owners)) is not None:
        span = np.linalg.norm(np.ptp(positions[starts[at] :][: counts[at]], axis=0))
        raise ValueError(
            f"{names[owners[at]]} has {counts[at]} rows at the time {given[firsts[at]]} that lie "
            f"{span:.3g} apart, which is far more than its steps. Their mean is a place where it "
            "never was. If a cell divides, or joined files reuse ids, give each branch an id of "
            "its own. If the rows do show one thing, keep one of them or their mean."
        )

    tracks = []
    for rows in np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1):
        elapsed = moments[rows] - moments[rows[0]]
        clock = times.clock[firsts[rows]].astype(np.float64)
        tracks.append(Track(elapsed / elapsed[-1], means[rows], clock))
    return tracks


def check_paths_do_not_wrap(paths: HostPaths, ts: HostTimes, columns: Sequence[str] | None) -> None:
    count, times, dim = paths.shape
    owners = np.arange(count).repeat(times)
    check_no_wrap(paths.reshape(-1, dim), np.tile(ts, count), owners, _path_names(count), columns)


def _path_names(count: int) -> list[str]:
    return [f"`paths[{i}]`" for i in range(count)]


def resample(paths: HostPaths, ts: HostTimes, wanted: HostTimes) -> HostPaths:
    """Positions at the `wanted` times, on straight lines between those at `ts`."""
    left = np.searchsorted(ts[1:-1], wanted, side="right")
    share = (wanted - ts[left]) / (ts[left + 1] - ts[left])
    return paths[:, left] + share[:, None] * (paths[:, left + 1] - paths[:, left])


def on_one_grid(tracks: Sequence[Track]) -> tuple[HostPaths, HostTimes]:
    """The tracks at all of their times, or at evenly spaced ones where those are too many."""
    # Rounding merges times that differ by arithmetic alone, and keeps the rest apart in float32.
    grid = np.unique(np.concatenate([track.ts for track in tracks]).round(6))
    if len(grid) > _MOST_TIMES:
        grid = np.linspace(0, 1, _MOST_TIMES)
    return np.concatenate([resample(p[None], ts, grid) for ts, p, _ in tracks]), grid


def _holds_arrays(data: Data) -> bool:
    is_list = isinstance(data, list | tuple) or getattr(data, "dtype", None) == np.dtype(object)
    return is_list and len(data) > 0 and all(map(_is_array, data))


def _is_array(item: Data) -> bool:
    return isinstance(item, list | tuple | range) or len(getattr(item, "shape", ())) > 0


def differ_in_timing(paths: Data, ts: Data) -> bool:
    """Whether the routes have unequal lengths, or each has times of its own."""
    unequal = _holds_arrays(paths) and len({len(path) for path in paths}) > 1
    return unequal or _holds_arrays(ts) or getattr(ts, "ndim", 1) == 2


def read_tracks(
    paths: Data, ts: Data, columns: Sequence[str] | None, allow_jumps: bool, periods: Any
) -> list[Track]:
    """Checked tracks, from a list of routes and perhaps a list of their times."""
    if ts is not None and (len(ts) != len(paths) or np.ndim(next(iter(ts))) != 1):
        raise ValueError(
            f"These {len(paths)} routes share no times, so `ts` must be a list of {len(paths)} "
            "arrays, one for each route. Leave it out to space each route's positions evenly."
        )
    clocks = [None] * len(paths) if ts is None else ts
    read = [_read_track(*given, i) for i, given in enumerate(zip(paths, clocks, strict=True))]
    clocks, routes = zip(*read, strict=True)
    for i, route in enumerate(routes):
        if (dim := route.shape[1]) != (first := routes[0].shape[1]):
            raise ValueError(
                f"`paths[{i}]` has dimension {dim}, but `paths[0]` has {first}. "
                "Give every route the shape (times, dim), with one dim."
            )
    if len(kinds := {clock.dtype.kind for clock in clocks}) > 1 and kinds & {"m", "M"}:
        raise ValueError("`ts` holds times of several kinds. Give every route's in one form.")
    return tracks_from_rows(
        _path_names(len(routes)),
        np.arange(len(routes)).repeat([len(route) for route in routes]),
        np.concatenate(clocks),
        np.vstack(routes),
        time_name="`ts`, joined end to end,",
        columns=columns,
        allow_jumps=allow_jumps,
        periods=periods,
    )


def _read_track(path: Data, ts: Data, index: int) -> tuple[Column, Float[np.ndarray, "times dim"]]:
    name = f"paths[{index}]"
    positions = as_numbers(path, name)
    if positions.ndim != 2 or len(positions) < 2:
        raise ValueError(
            f"`{name}` has shape {positions.shape}, but a route is (times, dim) with at least "
            "two times. Reshape it, or drop it if it is a single point."
        )
    if ts is None:
        return np.arange(len(positions)), positions
    is_plain = not hasattr(ts, "detach") and not np.ma.isMaskedArray(ts)
    clock = np.asarray(ts) if is_plain else as_numbers(ts, f"ts[{index}]")
    if clock.shape != (len(positions),) or missing_cells(clock).any() or (clock == clock[0]).all():
        raise ValueError(
            f"`ts[{index}]` has shape {clock.shape} and holds {np.array2string(clock, threshold=6)}"
            f". Pass a time for each of the {len(positions)} positions of `{name}`, with none "
            "missing, and not all the same."
        )
    return clock, positions
