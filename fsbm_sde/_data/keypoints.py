"""The known pairs or routes that guide a bridge."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays.checks import as_indices, as_times, check_same_dim
from .._arrays.columns import Columns, as_matched, in_order, leading_names, matched_names
from .._arrays.compilation import exact_products
from .._arrays.convert import as_numbers, widened
from .._arrays.types import AnyArray, Data, Point, Time, is_traced
from .clones import Clones
from .periods import PeriodsLike, read_periods, unwrapped
from .sightings import position_names, read_sightings
from .tracks import (
    Sightings,
    Track,
    check_paths_do_not_wrap,
    differ_in_timing,
    on_one_grid,
    read_tracks,
)


@exact_products
def interpolate(
    paths: Float[AnyArray, "k times dim"], ts: Float[AnyArray, " times"], t: ArrayLike
) -> tuple[Float[Array, "k dim"], Float[Array, "k dim"]]:
    """Positions and velocities on piecewise straight paths, as products so that they batch well."""
    ts, t = jnp.asarray(ts), jnp.asarray(t, jnp.float32)
    left = jnp.sum(ts[1:-1] <= t)
    before, after = (jax.nn.one_hot(i, len(ts), dtype=ts.dtype) for i in (left, left + 1))
    rate = (after - before) / (ts[left + 1] - ts[left])
    weights = before + (t - ts[left]) * rate
    return jnp.tensordot(weights, paths, (0, 1)), jnp.tensordot(rate, paths, (0, 1))


class Anchor(eqx.Module):
    """What one sample's guidance is measured from: its start, and the keypoints nearest to that.

    Attributes:
        start: Where the sample is at `time`.
        time: 0 in a round that starts from the source, 1 in one that starts from the target.
        paths: The nearest keypoints' paths, nearest first.
        ts: The times of those paths.
    """

    start: Point
    time: Time
    paths: Float[AnyArray, "neighbours times dim"]
    ts: Float[AnyArray, " times"]

    def positions(self, t: ArrayLike) -> Float[Array, "neighbours dim"]:
        """Where the nearest keypoints are at time `t`."""
        return interpolate(self.paths, self.ts, t)[0]

    def velocities(self, t: ArrayLike) -> Float[Array, "neighbours dim"]:
        """How fast the nearest keypoints move at time `t`."""
        return interpolate(self.paths, self.ts, t)[1]


class Keypoints(eqx.Module):
    """Known pairs or routes. Make them with one of the `from_…` methods.

    *Pairs* say who goes where, and `fit` makes the other samples follow suit. *Routes* say which
    way to travel, and `fit` keeps the other samples beside them.

    Attributes:
        paths: Each keypoint's position at the times `ts`, joined by straight lines.
        ts: Increasing times from 0 to 1.
        are_routes: Whether these are routes, and not pairs.
    """

    paths: Float[AnyArray, "k times dim"]
    ts: Float[AnyArray, " times"]
    are_routes: bool = eqx.field(static=True)

    @classmethod
    def from_pairs(cls, x0: Data, x1: Data, *, periods: PeriodsLike | None = None) -> "Keypoints":
        """Pairs, in which row i of `x0` goes to row i of `x1`. Their widths may differ.

        `periods` are as for `fit`, which takes them from here.
        """
        names, (x0, x1) = matched_names(x0, x1), as_matched(x0=x0, x1=x1).values()
        _check_counts(x0=len(x0), x1=len(x1))
        widths, ts = (x0.shape[1], x1.shape[1]), np.array([0, 1], np.float32)
        paths = np.stack([widened(x, max(widths)) for x in (x0, x1)], axis=1).astype(np.float32)
        if widths[0] != widths[1]:
            return _periodic(_UnevenPairs(paths, ts, False, names, widths=widths), periods)
        return _periodic(named(cls(paths, ts, are_routes=False), names), periods)

    @classmethod
    def from_indices(
        cls, source: Data, target: Data, i: Data, j: Data, *, periods: PeriodsLike | None = None
    ) -> "Keypoints":
        """Pairs, in which `source[i[n]]` goes to `target[j[n]]`. Rows count from 0, by position."""
        names = matched_names(source, target)
        source, target = as_matched(source=source, target=target).values()
        i, j = as_indices(i, "i", len(source), "source"), as_indices(j, "j", len(target), "target")
        _check_counts(i=len(i), j=len(j))
        return _periodic(named(cls.from_pairs(source[i], target[j]), names), periods)

    @classmethod
    def from_clones(cls, samples: Sequence[Data], clones: Sequence[Data]) -> "Keypoints":
        """Lineages, in which any cell of a clone may be the ancestor of any of its later cells.

        Args:
            samples: The source and the target, or all the snapshots of a series.
            clones: For each of those, the label of each row's clone: numbers or text. None, NaN,
                "NA", empty text and negative numbers stand for a row without one.
        """
        are_lists = all(isinstance(each, list | tuple) for each in (samples, clones))
        if not are_lists or not len(samples) == len(clones) > 1:
            raise ValueError(
                "`samples` and `clones` must be lists with one entry for each snapshot, as in "
                "`from_clones([source, target], [source_clones, target_clones])`."
            )
        sets = as_matched(**{f"samples[{k}]": x for k, x in enumerate(samples)})
        names = leading_names(samples)
        check_same_dim(**sets)
        found = Clones.read(list(sets.values()), clones)
        if not len(tracks := found.tracks()):
            raise ValueError(
                "No clone is seen in two snapshots. Check that a clone has the same label in each."
            )
        ts = np.linspace(0, 1, len(samples), dtype=np.float32)
        return _ClonalPairs(tracks, ts, False, (names, names), clones=found)

    @classmethod
    def from_paths(
        cls,
        paths: Data,
        ts: Data = None,
        *,
        allow_jumps: bool = False,
        periods: PeriodsLike | None = None,
    ) -> "Keypoints":
        """Routes, from their positions. Each runs from t = 0 to t = 1, however long it took.

        Args:
            paths: An array (k, times, dim), or a list of arrays (times, dim) of any lengths.
            ts: By default each route's positions are evenly spaced in time. Or pass increasing
                times from 0 to 1 that all share; or one array for each route, in any unit and of
                any kind that `from_table` reads. Repeated times are treated as they are there.
            allow_jumps: Whether to accept a step that looks like a longitude or an angle that
                wraps, as from 179 to −179.
            periods: As for `fit`, which takes them from here. Each step of an angle goes the short
                way round.
        """
        is_listed = isinstance(paths, list | tuple)
        names = leading_names(paths) if is_listed else None
        if names is not None:
            paths = list(as_matched(**{f"paths[{i}]": p for i, p in enumerate(paths)}).values())
        if differ_in_timing(paths, ts):
            tracks = read_tracks(paths, ts, names, allow_jumps, periods)
            return _periodic(_from_tracks(tracks, names, has_clocks=ts is not None), periods)
        paths = as_numbers(paths, "paths").astype(np.float32)
        if paths.ndim != 3 or paths.shape[1] < 2:
            raise ValueError(
                f"`paths` has shape {paths.shape}. Pass (k, times, dim) with at least two times; "
                "write a single route as `path[None]`."
            )
        ts = as_times(np.linspace(0, 1, paths.shape[1]) if ts is None else ts)
        if len(ts) != paths.shape[1] or ts[0] != 0 or ts[-1] != 1 or (np.diff(ts) <= 0).any():
            raise ValueError(
                f"`ts` must hold {paths.shape[1]} increasing times from 0 to 1, one for each "
                f"position of a route; got {np.array2string(np.asarray(ts), threshold=12)}."
            )
        paths = unwrapped(paths, read_periods(periods, names, paths.shape[2]))
        if not allow_jumps:
            check_paths_do_not_wrap(paths, np.asarray(ts), names)
        return _periodic(named(cls(paths, ts, are_routes=True), (names, names)), periods)

    @classmethod
    def from_table(
        cls,
        frame: Data,
        id: Hashable = "track",
        time: Hashable = "t",
        columns: Sequence[Hashable] | None = None,
        *,
        allow_jumps: bool = False,
        periods: PeriodsLike | None = None,
    ) -> "Keypoints":
        """Routes, from a table with one row for each sighting, in any order.

        Each track runs from t = 0 at its first sighting to t = 1 at its last. Sightings of one
        track at one time count as their mean, if they are near each other for the tracks' steps.
        The routes come in the order of their ids.

        Args:
            frame: A pandas, polars or Arrow table, or a dictionary of columns.
            id: The column that tells the tracks apart: numbers or text. 1 and 1.0 are one id, and
                text such as "NA" is a missing one.
            time: The column of times: numbers, date-times, durations, their text, dates such as
                20240131, or labels such as "day 2".
            columns: The position's columns. By default all the others, in the table's order.
            allow_jumps: Whether to accept a step that looks like a longitude or an angle that
                wraps, as from 179 to −179.
            periods: As for `fit`, which takes them from here. Each step of an angle goes the short
                way round.

        Raises:
            ValueError: Names a track that has a single point, has a missing value, is in two
                far-apart places at one time, wraps, or runs through midnight without dates.
        """
        columns = position_names(frame, id, time, columns)
        tracks = read_sightings(frame, id, time, columns, allow_jumps, periods)
        names = tuple(map(str, columns))
        return _periodic(_from_tracks(tracks, names, has_clocks=True), periods)

    def as_routes(self) -> "Keypoints":
        """The same keypoints as routes: a pair becomes the straight line between its ends."""
        periods = periods_of(self, None)
        paths = self.paths if periods is None else unwrapped(self.paths, periods)
        return dataclasses.replace(self, paths=paths, are_routes=True)

    def __len__(self) -> int:
        return len(self.paths)

    @property
    def source(self) -> Float[AnyArray, "k dim"]:
        """The keypoints at t = 0."""
        return self.paths[:, 0]

    @property
    def target(self) -> Float[AnyArray, "k dim"]:
        """The keypoints at t = 1."""
        return self.paths[:, -1]

    def at(self, t: ArrayLike) -> Float[Array, "k dim"]:
        """The keypoints at time `t`."""
        return interpolate(self.paths, self.ts, t)[0]

    def anchor(self, start: Point, time: ArrayLike = 0.0, neighbours: int = 1) -> Anchor:
        """Ties a sample that is at `start` at `time` (0 or 1) to its nearest keypoints."""
        if not is_traced(time) and np.asarray(time).tolist() not in (0, 1):
            raise ValueError(
                f"`time` is {time}, but a sample is tied to its keypoints at one of their ends. "
                "Pass 0 for a source sample, or 1 for a target sample."
            )
        start, time = jnp.asarray(start, jnp.float32), jnp.asarray(time, jnp.float32)
        ends = jnp.where(time == 0, self.source, self.target)
        squares = jnp.sum((ends - start[None]) ** 2, axis=1)
        _, nearest = jax.lax.top_k(-squares, min(neighbours, len(self)))
        return Anchor(start, time, jnp.asarray(self.paths)[nearest], jnp.asarray(self.ts))


class _NamedKeypoints(Keypoints):
    """Keypoints that know their columns' names, or their periods."""

    columns: tuple[Columns, Columns] = eqx.field(static=True, default=(None, None))
    periods: tuple[float, ...] | None = eqx.field(static=True, default=None)


class _TimedRoutes(_NamedKeypoints):
    """Routes that keep their sightings, whose times `fit_snapshots` needs."""

    sightings: Sightings | None = None


class _ClonalPairs(_NamedKeypoints):
    """Cells of one clone, joined at random, with NaN at any snapshot that lacks one."""

    clones: Clones | None = None


def with_clones(pairs: Keypoints, clones: Clones) -> Keypoints:
    return _ClonalPairs(pairs.paths, pairs.ts, False, clones=clones)


def clones_of(keypoints: object, names: Columns) -> Clones | None:
    """With their columns in this order."""
    if not isinstance(keypoints, _ClonalPairs) or (clones := keypoints.clones) is None:
        return None
    own = keypoints.columns[0]
    cells = (in_order(x, own, names, "keypoints", "the samples") for x in clones.cells)
    return clones._replace(cells=tuple(cells))


class _UnevenPairs(_NamedKeypoints):
    """Pairs whose ends differ in width. In `paths`, zeros fill up the narrower."""

    widths: tuple[int, int] = eqx.field(static=True, default=(0, 0))

    @property
    def source(self) -> Float[AnyArray, "k dim"]:
        return self.paths[:, 0, : self.widths[0]]

    @property
    def target(self) -> Float[AnyArray, "k dim"]:
        return self.paths[:, -1, : self.widths[1]]

    def as_routes(self) -> "Keypoints":
        raise ValueError(
            f"These pairs lead from dimension {self.widths[0]} to {self.widths[1]}, and no line "
            "joins such ends. Pass them as pairs, or bring both sides to one dimension."
        )

    def at(self, t: ArrayLike) -> Float[Array, "k dim"]:
        return self.as_routes().at(t)


def _from_tracks(tracks: Sequence[Track], names: Columns, has_clocks: bool) -> Keypoints:
    routes = Keypoints.from_paths(*on_one_grid(tracks), allow_jumps=True)
    seen = Sightings.of(tracks)
    seen = seen if has_clocks else seen._replace(clocks=seen.clocks[:0])
    return _TimedRoutes(routes.paths, routes.ts, True, (names, names), sightings=seen)


def sightings_of(keypoints: Keypoints) -> Sightings | None:
    return keypoints.sightings if isinstance(keypoints, _TimedRoutes) else None


def named(keypoints: Keypoints, columns: tuple[Columns, Columns]) -> Keypoints:
    """Keypoints that remember the column names of their two ends."""
    if columns == (None, None):
        return keypoints
    if isinstance(keypoints, _UnevenPairs):
        return dataclasses.replace(keypoints, columns=columns)
    return _NamedKeypoints(keypoints.paths, keypoints.ts, keypoints.are_routes, columns)


def _periodic(keypoints: Keypoints, periods: PeriodsLike | None) -> Keypoints:
    """Keypoints that remember these periods."""
    found = read_periods(periods, names_of(keypoints)[0], keypoints.paths.shape[2])
    if not found.any():
        return keypoints
    if not isinstance(keypoints, _NamedKeypoints):
        keypoints = _NamedKeypoints(keypoints.paths, keypoints.ts, keypoints.are_routes)
    return dataclasses.replace(keypoints, periods=tuple(found.tolist()))


def periods_of(keypoints: object, names: Columns) -> Float[np.ndarray, " dim"] | None:
    """Those with which they were made, in the order of these columns; 0 stands for none."""
    if isinstance(keypoints, Mapping):
        found = (periods_of(each, names) for each in keypoints.values())
        return next((periods for periods in found if periods is not None), None)
    if not isinstance(keypoints, _NamedKeypoints) or keypoints.periods is None:
        return None
    periods = np.array(keypoints.periods, np.float32)
    return in_order(periods, keypoints.columns[0], names, "keypoints", "the samples")


def names_of(keypoints: Keypoints) -> tuple[Columns, Columns]:
    return keypoints.columns if isinstance(keypoints, _NamedKeypoints) else (None, None)


def matched_to(keypoints: Keypoints, columns: tuple[Columns, Columns], name: str) -> Keypoints:
    """Nameless keypoints, in the order of the source's and the target's columns."""
    check_keypoints(keypoints, name, any_widths=True)
    if not isinstance(keypoints, _NamedKeypoints):
        return keypoints
    paths, (first, last) = np.asarray(keypoints.paths), keypoints.columns
    if isinstance(keypoints, _ClonalPairs) and paths.shape[1] > 2:
        raise ValueError(
            f"`{name}` holds clones in {paths.shape[1]} snapshots, where two are wanted. Pass them "
            "to `fit_snapshots` as they are, or make them from the source and the target alone."
        )
    if isinstance(keypoints, _UnevenPairs):
        return Keypoints.from_pairs(
            in_order(np.asarray(keypoints.source), first, columns[0], name, "`source`"),
            in_order(np.asarray(keypoints.target), last, columns[1], name, "`target`"),
        )
    # Outputs come in one order, so a side without names has the other side's.
    before = in_order(paths[:, :-1], first or last, columns[0] or columns[1], name, "`source`")
    end = in_order(paths[:, -1:], last or first, columns[1] or columns[0], name, "`target`")
    return Keypoints(np.hstack([before, end]), keypoints.ts, keypoints.are_routes)


def anchor_on_guide(
    keypoints: Keypoints, guide: Float[Array, "times dim"], time: Time, neighbours: int
) -> Anchor:
    """Ties a sample to its own guide, and then to the keypoints nearest to both of its ends."""
    paths, ends = jnp.asarray(keypoints.paths), np.array([0, -1])
    squares = jnp.sum((paths[:, ends] - guide[None, ends]) ** 2, axis=(1, 2))
    _, nearest = jax.lax.top_k(-squares, min(neighbours, len(keypoints)))
    paths = jnp.concatenate([guide[None], paths[nearest[:-1]]])
    return Anchor(jnp.where(time == 0, guide[0], guide[-1]), time, paths, jnp.asarray(keypoints.ts))


def reversed_in_time(keypoints: Keypoints) -> Keypoints:
    """The same keypoints in the time s = 1 − t."""
    paths, ts = np.asarray(keypoints.paths), np.asarray(keypoints.ts)
    return Keypoints(paths[:, ::-1], 1 - ts[::-1], keypoints.are_routes)


def mapped(keypoints: Keypoints, function: Callable[[Any], Any]) -> Keypoints:
    """The keypoints in other coordinates."""
    return dataclasses.replace(keypoints, paths=function(np.asarray(keypoints.paths)))


def check_keypoints(keypoints: object, name: str = "keypoints", any_widths: bool = False) -> None:
    if isinstance(keypoints, _UnevenPairs) and not any_widths:
        check_same_dim(**{f"{name}.source": keypoints.source, f"{name}.target": keypoints.target})
    if not isinstance(keypoints, Keypoints):
        raise ValueError(
            f"`{name}` is a {type(keypoints).__name__}. Make them with "
            "`Keypoints.from_pairs(x0, x1)` or `Keypoints.from_paths(paths)`."
        )


def _check_counts(**counts: int) -> None:
    (first, n), (second, m) = counts.items()
    if n != m:
        raise ValueError(
            f"`{first}` has {n} rows but `{second}` has {m}. Each pair needs one row of each, "
            "so pass the same number."
        )
