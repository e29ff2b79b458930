"""An isometry with a scale, refitted on the rows that are each other's nearest."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays.types import HostPoints, Indices
from .._stats.distances import blocks
from .._stats.pca import principal_axes
from .._stats.regression import Regression
from .folds import Candidate, Folds

_MOST_AXES = 384  # Each refit costs the cube of this.
_MOST_REFITS, _PATIENCE, _PROGRESS = 60, 4, 0.005

Rotation = Float[np.ndarray, "_near _far"]
Coordinates = Float[np.ndarray, "_rows _axes"]


class _Frame(NamedTuple):
    """A side's coordinates: centred, of unit size, and along its leading axes if it has many."""

    centre: Float[np.ndarray, " dim"]
    axes: Float[np.ndarray, "dim _axes"]

    @classmethod
    def of(cls, x: HostPoints) -> "_Frame":
        centre, axes = x.mean(0), np.eye(x.shape[1])[:, np.ptp(x, axis=0) > 0]
        if axes.shape[1] > _MOST_AXES:
            axes = principal_axes(x - centre, _MOST_AXES)
        return cls(centre, axes / np.sqrt(x.var(0).sum()))

    def __call__(self, x: HostPoints) -> Coordinates:
        return ((x - self.centre) @ self.axes).astype(np.float32)


class _Isometry(NamedTuple):
    """Between two frames. Each way has its own scale, since a best prediction shrinks."""

    rotation: Rotation
    centres: tuple[Float[np.ndarray, " _near"], Float[np.ndarray, " _far"]]
    scales: tuple[float, float]

    @classmethod
    def fit(cls, x: Coordinates, y: Coordinates) -> "_Isometry":
        centres = (x.mean(0), y.mean(0))
        x, y = x - centres[0], y - centres[1]
        left, sizes, right = np.linalg.svd(x.T @ y, full_matrices=False)
        seen = sizes > 1e-5 * sizes[0]  # What the pairs do not span is dropped, and not guessed.
        spans = (np.sum((x @ left[:, seen]) ** 2), np.sum((y @ right[seen].T) ** 2))
        there, back = (float(sizes.sum() / (span or 1)) for span in spans)
        return cls(left[:, seen] @ right[seen], centres, (there, back))

    def mutual(self, x: Coordinates, y: Coordinates) -> tuple[Indices, Indices]:
        """Each distance counts against those of both rows to their nearest, which tames hubs."""
        x, y = (x - self.centres[0]) @ self.rotation, y - self.centres[1]
        x, y = (z / (np.sqrt(np.mean(z**2)) or 1) for z in (x, y))
        ones = [np.ones((len(z), 1), np.float32) for z in (x, y)]
        halves = [np.sum(z**2, axis=1, keepdims=True) / 2 for z in (x, y)]
        x, y = np.hstack([-x, halves[0], ones[0]]), np.hstack([y, ones[1], halves[1]])
        parts = list(blocks(len(x), 256))
        y[:, -1] -= np.min([(x[rows] @ y.T).min(0) for rows in parts], axis=0) / 2
        there, costs, least = [], [], []
        for rows in parts:
            cost = x[rows] @ y.T
            there.append(cost.argmin(1))
            nearest = cost[np.arange(len(cost)), there[-1]]
            costs.append(nearest / 2)
            least.append((cost - nearest[:, None] / 2).min(0))
        partners = np.concatenate(there)
        rows = np.flatnonzero(np.concatenate(costs) <= np.min(least, axis=0)[partners])
        return rows, partners[rows]

    def affine(self, frames: list[_Frame], direction: int) -> Regression:
        initial, terminal = frames[direction], frames[1 - direction]
        rotation = self.scales[direction] * (self.rotation.T if direction else self.rotation)
        outward = terminal.axes.T / np.sum(terminal.axes[:, 0] ** 2)
        mean = (
            terminal.centre
            + (self.centres[1 - direction] - self.centres[direction] @ rotation) @ outward
        )
        return Regression.affine(initial.centre, initial.axes @ rotation @ outward, mean)

    def error(self, x: Coordinates, y: Coordinates) -> float:
        predictions = self.scales[0] * (x - self.centres[0]) @ self.rotation + self.centres[1]
        return float(np.linalg.norm(predictions - y, axis=1).sum())


class Isometries:
    """One isometry for each fold, after as many refits as helped the pairs left out."""

    def __init__(self, folds: Folds):
        self.folds, self.frames = folds, [_Frame.of(side) for side in folds.sides]
        x, y = (frame(side) for frame, side in zip(self.frames, folds.sides, strict=True))
        self.pairs = (x[: folds.pairs], y[: folds.pairs])
        spare = (x[folds.pairs :], y[folds.pairs :])
        latest = [_Isometry.fit(*(z[used] for z in self.pairs)) for used in folds.trained]
        self.best, self.refits = latest, 0
        least = self._error(latest)
        for refit in range(1, _MOST_REFITS + 1 if folds.has_spare_rows else 1):
            latest = [self._refit(old, fold, *spare) for fold, old in enumerate(latest)]
            if (error := self._error(latest)) < (1 - _PROGRESS) * least:
                self.best, self.refits, least = latest, refit, error
            elif refit >= self.refits + _PATIENCE:
                break

    def _refit(self, old: _Isometry, fold: int, x: Coordinates, y: Coordinates) -> _Isometry:
        (i, j), (x0, x1) = old.mutual(x, y), (z[self.folds.trained[fold]] for z in self.pairs)
        return _Isometry.fit(np.vstack([x0, x[i]]), np.vstack([x1, y[j]]))

    def _error(self, each: list[_Isometry]) -> float:
        left_out = (self.folds.testing == fold for fold in range(len(each) - 1))
        tests = zip(each, left_out, strict=False)
        return sum(one.error(*(z[rows] for z in self.pairs)) for one, rows in tests)

    def polished(self, source: HostPoints, target: HostPoints, refits: int) -> list[Regression]:
        """The last fold's maps, refitted on more unpaired rows than every fold could afford."""
        x, y, latest = self.frames[0](source), self.frames[1](target), self.best[-1]
        for _ in range(refits):
            latest = self._refit(latest, -1, x, y)
        return [latest.affine(self.frames, direction) for direction in (0, 1)]

    def candidate(self, direction: int) -> Candidate:
        maps = [one.affine(self.frames, direction) for one in self.best]
        predictions = np.array([one.predict(self.folds.sides[direction]) for one in maps])
        return Candidate((maps[-1],), predictions)
