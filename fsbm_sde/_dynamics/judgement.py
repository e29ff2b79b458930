"""Whether a learned SDE has learned anything, fits, is identified, and can forecast."""

import dataclasses
import enum
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

from .._arrays import random
from .._arrays.types import HostPoints, as_float32
from .._stats.distances import energy_distance, energy_noise, squared_distances
from .._stats.paired import is_clearly_above
from .._stats.regression import explained_variance
from .descent import log_densities
from .learning import Learned
from .observations import Observations
from .predictions import next_snapshots, standardised_misses

_ROWS, _NOISE_ERRORS = 512, 3.0
_MISFIT = 0.1  # Of the mean distance within a snapshot; or of the variance of the tracks' steps.
_NUDGE = 3e-3  # In the optimiser's coordinates, where it is about that share of a constant.
_RANGE = 10.0  # Of a constant of which nothing is known, in the same coordinates.
_ROUNDING = 1e-4  # Of the information. Constants that are more alike than this count as one.
_MOST_CONSTANTS, _MOST_NAMED = 64, 6


class Fault(enum.Enum):
    """Each value words one of `LearnedPrior.problems`."""

    NOTHING_LEARNED = (
        "Nothing was learned: the drift predicts the data left out no better than no drift does, "
        "so a forecast is unfounded. Bring tracks or more snapshots, or check the prior's form."
    )
    MISSES_SNAPSHOTS = (
        "From the snapshot before, the learned SDE misses {count} of the snapshots, and most that "
        "at time {time:.12g}. Its form may be wrong or its first values too far off, or the "
        "population may grow, so do not trust its constants or its forecast."
    )
    MISSES_TRACKS = (
        "The place explains {share:.0%} of what the learned SDE leaves of the tracks' steps. Its "
        "form may be wrong or its first values too far off, so do not trust its constants."
    )
    NOT_IDENTIFIED = (
        "The data do not identify {names}: other values would fit as well. Hold some constants "
        "fixed, or bring tracks, which show what leaves the snapshots unchanged."
    )
    ONE_LEG = (
        "Many drifts lead from one snapshot to another, so this one and its forecast are "
        "unfounded. Bring more snapshots or some tracks, or pass the form of the prior."
    )
    FAILED_FORECAST = (
        "A forecast is unfounded: learned without the last snapshot, the drift foretold it no "
        "better than standing still did. As a prior it may also mislead a bridge. Bring tracks, or "
        "pass the form of the prior."
    )
    UNSETTLED_FORECAST = (
        "A forecast is unfounded: drifts learned with and without the last snapshot disagree about "
        "where it goes next. Bring tracks that pass there, or pass the form of the prior."
    )


class Finding(NamedTuple):
    fault: Fault
    values: Mapping[str, Any] | None = None

    def __str__(self) -> str:
        return self.fault.value.format(**self.values or {})


class Constant(NamedTuple):
    value: float
    error: float  # Standard. It is infinite if the data say nothing, and 0 if the constant is held.
    scale: float

    @property
    def is_identified(self) -> bool:
        return 2 * self.error <= max(abs(self.value), self.scale)


def _scores(
    learned: Learned, data: Observations, half: int, moved: np.ndarray
) -> Float[np.ndarray, "observations constants"]:
    """Each log-density's slope in each constant, given one half of each leg's first snapshot."""
    stage, key = learned.stage, learned.stage.descent.key
    parameters, free = stage.fitted[:2]
    batch = data.batch(data.mixtures(random.fold_in(key, half), half), None, key)

    def at(nudge: np.ndarray) -> np.ndarray:
        dynamics = parameters(free._replace(constants=as_float32(free.constants + nudge)))
        return log_densities(stage.likelihood, dynamics, batch, key).clip(-1e30)

    nudges = _NUDGE * np.eye(len(free.constants))[moved]
    return np.column_stack([(at(nudge) - at(-nudge)) / (2 * _NUDGE) for nudge in nudges])


def constants(learned: Learned, data: Observations) -> dict[str, Constant]:
    """With errors from Fisher's information. None are given beside a flexible drift.

    A sample's chance shape informs on anything. So only what both of its halves show counts.
    """
    parameters, free = learned.stage.fitted[:2]
    is_open = learned.stage.mask.constants > 0
    if parameters.has_flexible_drift or is_open.sum() > _MOST_CONSTANTS:
        return {}
    first = _scores(learned, data, 0, is_open)
    second = _scores(learned, data, 1, is_open) if data.snapshots else first
    has_moved = (free.constants != learned.first.constants)[is_open]
    shared, apart = (first + second)[:, has_moved] / 2, (first - second)[:, has_moved] / 2
    sizes = np.sqrt(np.sum(shared**2, axis=0)) + 1e-30
    shared, apart = shared / sizes, apart / sizes
    # Along these axes, neither what the halves share nor what parts them is correlated.
    chance, axes = eigh(apart.T @ apart, shared.T @ shared + _ROUNDING * np.eye(len(sizes)))
    information = np.sum((shared @ axes) ** 2, axis=0) - 3 * chance
    information = np.where(information > 0.1, information * data.count / len(first), 0)
    axes /= sizes[:, None]
    # Were its range endless, an unknown constant would take all that it touches along with it.
    roots = np.sqrt(information)[:, None] * np.linalg.inv(axes)
    variances = np.diag(np.linalg.inv(roots.T @ roots + np.eye(len(roots)) / _RANGE**2))
    errors = np.where(first.any(0), 0, np.inf)  # One that has an effect, and did not move, is held.
    errors[has_moved] = np.where(variances < (_RANGE / 2) ** 2, np.sqrt(variances), np.inf)
    scales, u = parameters.scales[is_open], free.constants[is_open]
    found = zip(scales * np.sinh(u), scales * np.cosh(u) * errors, 10 * scales, strict=True)
    names = np.array(parameters.names)[is_open]
    return {
        str(name): Constant(*map(float, numbers))
        for name, numbers in zip(names, found, strict=True)
        if name != "bandwidth" and not (name.startswith("sigma") and numbers[0] == 0)
    }


@dataclasses.dataclass(frozen=True, eq=False)
class _Distances:
    data: Observations

    def _seen(self, x: HostPoints) -> HostPoints:
        x = random.spread_out(x, _ROWS)
        return self.data.space.embedded(x) / self._units

    @property
    def _units(self) -> np.ndarray:
        angles = self.data.space.periods > 0
        return np.r_[self.data.units[~angles], np.tile(self.data.units[angles], 2)]

    def __call__(self, x: HostPoints, y: HostPoints) -> float:
        return energy_distance(self._seen(x), self._seen(y))

    def floor(self, y: HostPoints) -> float:
        return _NOISE_ERRORS * energy_noise(self._seen(y), min(len(y), _ROWS))

    def within(self, y: HostPoints) -> float:
        return float(np.sqrt(squared_distances(self._seen(y), self._seen(y))).mean())


def _of_snapshots(learned: Learned, data: Observations) -> Iterator[Finding]:
    stage, distance, snapshots = learned.stage, _Distances(data), data.snapshots
    if (mixtures := stage.descent.mixtures) is None:
        return
    predicted = next_snapshots(
        stage.likelihood, stage.fitted.dynamics, mixtures, _ROWS, stage.descent.key
    )
    misses = np.array(
        [
            (distance(ours, y) - distance.floor(y)) / (distance.within(y) + 1e-12)
            for ours, y in zip(predicted, snapshots[1:], strict=False)
        ]
    )
    if misses.max() > _MISFIT:
        values = {"count": np.sum(misses > _MISFIT), "time": data.times[1 + misses.argmax()]}
        yield Finding(Fault.MISSES_SNAPSHOTS, values)
    if learned.early is None:
        if stage.fitted.parameters.has_flexible_drift and not data.has_tracks:
            yield Finding(Fault.ONE_LEG)
        return
    last = snapshots[-1]
    early = next_snapshots(stage.likelihood, learned.early, mixtures, _ROWS, stage.descent.key)
    if distance(early[-2], last) > distance(snapshots[-2], last) - distance.floor(last):
        yield Finding(Fault.FAILED_FORECAST)
    elif distance(early[-1], predicted[-1]) > distance(last, predicted[-1]) / 2:
        yield Finding(Fault.UNSETTLED_FORECAST)


def _of_tracks(learned: Learned, data: Observations) -> Iterator[Finding]:
    stage = learned.stage
    if not data.has_tracks or stage.likelihood.paths:  # Its steps are then known to be no Gaussian.
        return
    steps = data.batch(None, None, stage.descent.key).steps
    assert steps is not None
    misses = standardised_misses(stage.likelihood, stage.fitted.dynamics, steps)
    shift = np.sum(misses.mean(0) ** 2 - _NOISE_ERRORS**2 * misses.var(0) / len(misses))
    explained = explained_variance(data.space.embedded(steps.starts), misses) + max(shift, 0)
    if (share := explained / (np.mean(misses**2, axis=0).sum() + 1e-12)) > _MISFIT:
        yield Finding(Fault.MISSES_TRACKS, {"share": share})


def judge(learned: Learned, data: Observations, found: dict[str, Constant]) -> list[Finding]:
    findings = []
    if not is_clearly_above(learned.stage.fitted.left_out, learned.without_drift):
        findings.append(Finding(Fault.NOTHING_LEARNED))
    else:
        findings += [*_of_snapshots(learned, data), *_of_tracks(learned, data)]
    if unknown := [f"`{name}`" for name, each in found.items() if not each.is_identified]:
        names = ", ".join(unknown[:_MOST_NAMED]) + ", …" * (len(unknown) > _MOST_NAMED)
        findings.append(Finding(Fault.NOT_IDENTIFIED, {"names": names}))
    return findings
