"""Puts tracks, each with a length and a clock of its own, on one grid of times from 0 to 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays.convert import as_numbers
from .._arrays.types import Data, HostPaths, HostTimes

_MOST_TIMES = 257


class Track(NamedTuple):
    """Positions at times that rise from 0 to 1, and those times as the user's clock had them."""

    ts: HostTimes
    positions: Float[np.ndarray, "times dim"]
    clock: HostTimes

    @classmethod
    def from_sightings(cls, clock: HostTimes, positions: Float[np.ndarray, "times dim"]) -> "Track":
        """Takes any order and any unit of time. Sightings at one time count as their mean."""
        moments, which, counts = np.unique(clock, return_inverse=True, return_counts=True)
        sums = np.zeros((len(moments), positions.shape[1]))
        np.add.at(sums, which, positions)
        ts = (moments - moments[0]) / (moments[-1] - moments[0])
        return cls(ts, sums / counts[:, None], moments.astype(np.float64))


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


def read_tracks(paths: Data, ts: Data) -> list[Track]:
    """Checked tracks, from a list of routes and perhaps a list of their times."""
    if ts is not None and (len(ts) != len(paths) or np.ndim(next(iter(ts))) != 1):
        raise ValueError(
            f"These {len(paths)} routes share no times, so `ts` must be a list of {len(paths)} "
            "arrays, one for each route. Leave it out to space each route's positions evenly."
        )
    clocks = [None] * len(paths) if ts is None else ts
    tracks = [_read_track(*given, i) for i, given in enumerate(zip(paths, clocks, strict=True))]
    for i, track in enumerate(tracks):
        if (dim := track.positions.shape[1]) != (first := tracks[0].positions.shape[1]):
            raise ValueError(
                f"`paths[{i}]` has dimension {dim}, but `paths[0]` has {first}. "
                "Give every route the shape (times, dim), with one dim."
            )
    return tracks


def _read_track(path: Data, ts: Data, index: int) -> Track:
    name = f"paths[{index}]"
    positions = as_numbers(path, name)
    if positions.ndim != 2 or len(positions) < 2:
        raise ValueError(
            f"`{name}` has shape {positions.shape}, but a route is (times, dim) with at least "
            "two times. Reshape it, or drop it if it is a single point."
        )
    clock = np.arange(len(positions)) if ts is None else as_numbers(ts, f"ts[{index}]")
    if clock.shape != (len(positions),) or np.ptp(clock) == 0:
        raise ValueError(
            f"`ts[{index}]` has shape {clock.shape} and spans {np.ptp(clock):g}. Pass a time for "
            f"each of the {len(positions)} positions of `{name}`, and not all the same."
        )
    return Track.from_sightings(clock.astype(np.float64), positions)
