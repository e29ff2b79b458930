"""What a prior is learned from: the legs between snapshots, and the steps of tracks."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.types import AnyArray, HostPoints, HostTimes, Indices, as_float32
from .._data.tracks import Sightings
from .._reference.space import StateSpace
from .._stats.distances import kmeans_labels

MOST_DIM_FOR_COVARIANCES = 12  # Beyond it, only each column's own variance is followed.
_COMPONENTS, _LEAST_COMPONENTS, _ROWS_A_COMPONENT = 160, 8, 4  # The first is for all legs together.
_MOST_ROWS = 4096
_LEFT_OUT = 0.2

Covariances = Float[AnyArray, "..."]


class Steps(eqx.Module):
    """From each sighting of a track to its next."""

    starts: Float[AnyArray, "n dim"]
    ends: Float[AnyArray, "n dim"]
    times: Float[AnyArray, " n"]
    lengths: Float[AnyArray, " n"]

    @classmethod
    def of(cls, seen: Sightings) -> "Steps":
        k = np.flatnonzero(np.diff(seen.tracks) == 0)
        parts = (seen.positions[k], seen.positions[k + 1], seen.clocks[k], np.diff(seen.clocks)[k])
        return cls(*map(as_float32, parts))


class Mixtures(eqx.Module):
    """For each leg, a Gaussian mixture with the mean and the covariance of its first snapshot.

    Attributes:
        offsets: Of the components from the `centres`.
        within: Each component's covariance, in the columns' units; and `overall`, the snapshot's.
    """

    log_weights: Float[AnyArray, "legs components"]
    centres: Float[AnyArray, "legs dim"]
    offsets: Float[AnyArray, "legs components dim"]
    within: Float[AnyArray, "legs components dim ..."]
    overall: Float[AnyArray, "legs dim ..."]
    times: Float[AnyArray, " legs"]
    lengths: Float[AnyArray, " legs"]


class Batch(eqx.Module):
    """Some steps, and some rows at the end of each leg. `weights` hold the steps' first."""

    steps: Steps | None
    mixtures: Mixtures | None
    ends: Float[AnyArray, "legs rows dim"] | None
    weights: Float[AnyArray, " observations"]


def _covariance(x: HostPoints) -> Covariances:
    x = x - x.mean(0)
    return np.mean(x**2, axis=0) if x.shape[1] > MOST_DIM_FOR_COVARIANCES else x.T @ x / len(x)


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """In the user's units. Either kind may be missing.

    Attributes:
        units: Each column's spread over all that was seen.
        rows: Of each snapshot but the first, those that count; and `step_rows`, of the steps.
    """

    snapshots: Sequence[HostPoints]
    times: HostTimes
    steps: Steps
    space: StateSpace
    units: Float[np.ndarray, " dim"]
    rows: Sequence[Indices]
    step_rows: Indices

    @classmethod
    def of(
        cls, snapshots: Sequence[HostPoints], times: HostTimes, seen: Sightings, space: StateSpace
    ) -> "Observations":
        steps, rows = Steps.of(seen), [np.arange(len(x)) for x in snapshots[1:]]
        places = np.vstack([*snapshots, seen.positions])
        spreads = space.shortest(places - places[:1]).std(0, np.float64)
        units = as_float32(np.where(spreads > 0, spreads, 1))
        return cls(snapshots, times, steps, space, units, rows, np.arange(len(steps.starts)))

    @property
    def places(self) -> HostPoints:
        return np.vstack([*self.snapshots, self.steps.starts, self.steps.ends])

    @property
    def has_tracks(self) -> bool:
        return len(self.steps.starts) > 0

    @property
    def count(self) -> int:
        return len(self.step_rows) + sum(map(len, self.rows))

    @property
    def span(self) -> tuple[float, float]:
        times = np.r_[self.times, self.steps.times, self.steps.times + self.steps.lengths]
        return float(times.min()), float(times.max())

    def split(self, key: PRNGKeyArray) -> tuple["Observations", "Observations"]:
        """Those to learn from, and those left out."""
        keys = random.stream(key)

        def is_left_out(rows: Indices) -> Bool[np.ndarray, " rows"]:
            return random.permutation(next(keys), len(rows)) < min(
                round(_LEFT_OUT * len(rows)), _MOST_ROWS
            )

        everything = [self.step_rows, *self.rows]
        masks = list(map(is_left_out, everything))
        kept, left_out = (
            [rows[mask == side] for rows, mask in zip(everything, masks, strict=True)]
            for side in (False, True)
        )
        return self._with_rows(kept), self._with_rows(left_out)

    def _with_rows(self, rows: list[Indices]) -> "Observations":
        return dataclasses.replace(self, step_rows=rows[0], rows=rows[1:])

    def before_last_leg(self) -> "Observations":
        is_early = (self.steps.times + self.steps.lengths)[self.step_rows] <= self.times[-2]
        return self._with_rows([self.step_rows[is_early], *self.rows[:-1], self.rows[-1][:0]])

    def typical_moves(self) -> tuple[Float[np.ndarray, " dim"], float]:
        """How far each column moves between two observations, and how long that takes."""
        moves, lengths = [], []
        if self.has_tracks:
            moves.append(np.mean(self.space.shortest(self.steps.ends - self.steps.starts) ** 2, 0))
            lengths.append(np.median(self.steps.lengths))
        if self.snapshots:
            (centres, offsets), legs = self._centred(), np.diff(self.times)
            shifts, spreads = np.diff(centres, axis=0), np.array([x.std(0) for x in offsets])
            squares = self.space.shortest(shifts) ** 2 + np.diff(spreads, axis=0) ** 2
            # Snapshots that stay as they are may still turn, or mix.
            moves.append(squares.mean(0) + np.mean(spreads**2, axis=0) / 4)
            lengths.append(np.median(legs))
        return np.maximum(np.sqrt(moves[0]), 1e-4 * self.units), float(lengths[0])

    def _centred(self) -> tuple[HostPoints, list[HostPoints]]:
        space = self.space
        centres = space.located(np.array([space.embedded(x).mean(0) for x in self.snapshots]))
        pairs = zip(self.snapshots, centres, strict=True)
        return centres, [space.shortest(x - centre) for x, centre in pairs]

    def mixtures(self, key: PRNGKeyArray, half: int | None = None) -> Mixtures | None:
        """Of all rows, or of one of two halves. The last one begins a leg that nobody has seen."""
        keys = random.stream(key)
        if not self.snapshots:
            return None
        fewest = min(map(len, self.snapshots))
        count = max(_COMPONENTS // len(self.rows), _LEAST_COMPONENTS)
        count, found = max(min(count, fewest // _ROWS_A_COMPONENT), 1), []
        for centre, offsets in zip(*self._centred(), strict=True):
            order = random.spread_out(np.arange(len(offsets)), len(offsets))
            y = offsets[order if half is None else np.array_split(order, 2)[half]] / self.units
            y = y[:_MOST_ROWS] if len(y) else offsets / self.units
            labels, mean = kmeans_labels(y, count, next(keys)), y.mean(0)
            members = [y[labels == k] for k in range(count)]
            weights = np.array([len(each) for each in members]) / len(y) + 1e-30
            members = [each if len(each) else y[:1] for each in members]
            means = np.array([each.mean(0) - mean for each in members]) * self.units
            within, centre = list(map(_covariance, members)), centre + mean * self.units
            found.append((np.log(weights), centre, means, within, _covariance(y)))
        lengths = np.diff(self.times)
        fields = (*zip(*found, strict=True), self.times, np.append(lengths, lengths[-1]))
        return Mixtures(*map(as_float32, fields))

    def batch(self, mixtures: Mixtures | None, size: int | None, key: PRNGKeyArray) -> Batch:
        """About `size` of each kind, or else all up to a limit. Weights sum to about one."""
        keys = random.stream(key)

        def drawn(rows: Indices, count: int) -> tuple[Indices, np.ndarray]:
            if not len(rows):
                return np.zeros(count, int), np.zeros(count)
            used = count if size else min(count, len(rows))
            weights = (np.arange(count) < used) * len(rows) / used / self.count
            if len(rows) > 4 * count:
                return random.subset(next(keys), rows, count), weights
            return rows[random.even_draws(next(keys), len(rows), count)], weights

        steps, ends, weights = None, None, []
        if self.has_tracks:
            count = min(size or _MOST_ROWS, len(self.steps.starts if size else self.step_rows))
            chosen, found = drawn(self.step_rows, max(count, 1))
            steps, weights = jax.tree.map(lambda values: values[chosen], self.steps), [found]
        if mixtures is not None:
            most = max(map(len, self.snapshots if size else self.rows))
            count = min(max((size or _MOST_ROWS) // len(self.rows), 16), max(most, 1))
            chosen, found = zip(*(drawn(rows, count) for rows in self.rows), strict=True)
            ends = np.array([x[k] for x, k in zip(self.snapshots[1:], chosen, strict=True)])
            weights += found
        return Batch(steps, mixtures, ends, as_float32(np.concatenate(weights)))
