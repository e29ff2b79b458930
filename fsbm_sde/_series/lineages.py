"""Reads the keypoints of a series: tracks, each seen at the snapshots or in its own time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._arrays.columns import Columns, in_order
from .._arrays.convert import as_numbers
from .._data.keypoints import (
    Keypoints,
    check_keypoints,
    clones_of,
    matched_to,
    names_of,
    sightings_of,
)
from .._data.tracks import Sightings
from .._model.timeline import Times, places, snapshots_at

Tracks = Float[np.ndarray, "tracks snapshots dim"]  # NaN where a track was not seen.

_KINDS = (
    "Pass an array (tracks, snapshots, dim) with NaN where a track was not seen, "
    "`Keypoints.from_table(frame)`, or `{(t0, t1): Keypoints.from_pairs(x0, x1)}`."
)


def _unseen(count: int, times: Times, dim: int) -> Tracks:
    return np.full((count, len(times), dim), np.nan, np.float32)


def _from_array(data: Any, times: Times) -> Tracks:
    try:
        tracks = np.ma.filled(np.ma.asarray(data, np.float32), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`keypoints` is a {type(data).__name__}. {_KINDS}") from error
    if tracks.ndim != 3 or tracks.shape[1] != len(times):
        raise ValueError(
            f"`keypoints` has shape {tracks.shape}, and there are {len(times)} snapshots. {_KINDS}"
        )
    as_numbers(np.where(np.isnan(tracks).all(2, keepdims=True), 0, tracks), "keypoints")
    return tracks


def _from_pairs(pairs: Keypoints, ends: Any, times: Times, names: Columns) -> Tracks:
    check_keypoints(pairs, f"keypoints[{ends}]")
    at = snapshots_at(times, ends, "keypoints")
    if len(at) != 2 or at[0] == at[1] or pairs.paths.shape[1] != 2:
        raise ValueError(f"`keypoints[{ends}]` must be pairs between two times. {_KINDS}")
    paths = np.asarray(matched_to(pairs, (names, names), "keypoints").paths)
    tracks = _unseen(len(paths), times, paths.shape[2])
    tracks[:, at] = paths
    return tracks


def timed_sightings(routes: Keypoints, span: Times, names: Columns) -> Sightings:
    """Routes without times of their own run over the whole `span`."""
    if (seen := sightings_of(routes)) is not None:
        if not len(seen.clocks):
            raise ValueError(
                "The tracks in `keypoints` differ in length, and do not say when they were seen. "
                "Pass each one's times, as in `Keypoints.from_paths(paths, ts)`."
            )
        columns = names_of(routes)[0]
        return seen._replace(
            positions=in_order(seen.positions, columns, names, "keypoints", "the snapshots")
        )
    paths, ts = np.asarray(matched_to(routes, (names, names), "keypoints").paths), routes.ts
    if len(ts) == 2 < len(span):
        raise ValueError(
            "The routes in `keypoints` are straight, and have no times of their own at which to "
            f"pass the inner snapshots. {_KINDS}"
        )
    clock = span[0] + np.asarray(ts, np.float64) * np.ptp(span)
    is_even = np.allclose(np.diff(ts, 2), 0, atol=1e-5)
    if len(ts) == len(span) and (is_even or np.abs(clock - span).max() < 1e-5 * np.ptp(span)):
        clock = np.array(span)
    owners = np.arange(len(paths)).repeat(len(ts))
    return Sightings(owners, np.tile(clock, len(paths)), paths.reshape(len(owners), -1))


def _sightings(tracks: Tracks, times: Times) -> Sightings:
    owners, at = np.nonzero(np.isfinite(tracks[:, :, 0]))
    return Sightings(owners, np.array(times)[at], tracks[owners, at])


def at_snapshots(seen: Sightings, times: Times) -> tuple[Tracks, bool]:
    """The tracks as the snapshots saw them, and whether any was seen at another time too."""
    found = (
        places(times, seen.clocks, "keypoints", beyond=True) if len(seen.clocks) else seen.clocks
    )
    is_at = (found == found.round()) & (found >= 0) & (found < len(times))
    tracks = _unseen(seen.tracks.max(initial=-1) + 1, times, seen.positions.shape[1])
    tracks[seen.tracks[is_at], found[is_at].astype(int)] = seen.positions[is_at]
    return tracks, not is_at.all()


def read_lineages(keypoints: Any, times: Times, dim: int | None, names: Columns) -> Sightings:
    """Checked tracks, in the order given. Bare pairs join the first time to the last."""
    if keypoints is None:
        return _sightings(_unseen(0, times, dim or 0), times)
    if (clones := clones_of(keypoints, names)) is not None:
        if len(clones.ids) != len(times):
            raise ValueError(
                f"`keypoints` holds clones in {len(clones.ids)} snapshots, but there are "
                f"{len(times)}. Give `from_clones` every snapshot, with None for rows without one."
            )
        keypoints = clones.tracks()
    if isinstance(keypoints, Keypoints) and not keypoints.are_routes:
        keypoints = {(times[0], times[-1]): keypoints}
    if isinstance(keypoints, Keypoints):
        seen = timed_sightings(keypoints, times, names)
        _check_dim(seen.positions.shape[1], dim)
        return seen
    if isinstance(keypoints, Mapping):
        parts = [_from_pairs(pairs, ends, times, names) for ends, pairs in keypoints.items()]
    else:
        parts = [_from_array(keypoints, times)]
    for part in parts:
        _check_dim(part.shape[2], dim := dim or part.shape[2])
    tracks = np.concatenate([_unseen(0, times, dim or 0), *parts])
    if (lone := np.isfinite(tracks[:, :, 0]).sum(1) < 2).any():
        raise ValueError(
            f"Track {lone.argmax()} of `keypoints` is seen at fewer than two snapshots (tracks "
            f"like it: {lone.sum()}). Drop such tracks."
        )
    return _sightings(tracks, times)


def _check_dim(found: int, dim: int | None) -> None:
    if found != (dim or found):
        raise ValueError(
            f"`keypoints` has dimension {found}, but the snapshots have {dim}. Give both the same "
            "columns."
        )
