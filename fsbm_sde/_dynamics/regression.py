"""Corrects a prior by the steps of tracks, in closed form. It is quick enough to run in any fit."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import block_diag

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.types import HostPoints, HostTimes, Indices, as_float32, scalar
from .._data.tracks import Sightings
from .._reference.learned import CorrectedPrior, KernelPrior
from .._reference.priors import AbstractPrior, Brownian
from .._reference.space import StateSpace
from .._stats.distances import kmeans_seeds, squared_distances
from .._stats.paired import is_clearly_above
from .._stats.ridge import Ridge, nystrom
from .observations import MOST_DIM_FOR_COVARIANCES, Steps

FOLDS = 8
_MOST_STEPS, _CENTRES = 4096, 64
_WIDTHS = (2.0, 1.0, 0.5)  # Of a bump, in units of the data's radius.
_RIDGES = 10.0 ** np.arange(3, -4.5, -0.5)
_LEAST_NOISE = 0.01  # Of the moves.

Weights = Float[np.ndarray, "folds features dim"]


@compiled
def _drifts(prior: AbstractPrior, t: HostTimes, x: HostPoints) -> Float[Array, "n dim"]:
    return jax.vmap(lambda t, x: jnp.asarray(prior(t, x), jnp.float32))(t, x)


class LeftOutDrift(NamedTuple):
    """A corrected prior on the host. Each row is given a fold, and meets no step of that fold."""

    prior: AbstractPrior
    factor: float = 1.0
    kernel: KernelPrior | None = None
    weights: Weights | None = None

    def given(self, t: HostTimes, x: HostPoints) -> HostPoints:
        if type(self.prior) is Brownian:
            return np.zeros_like(x)
        return np.asarray(_drifts(self.prior, as_float32(t), as_float32(x)), np.float64)

    def correction(self, t: HostTimes, x: HostPoints, folds: Indices) -> HostPoints:
        found = np.zeros(x.shape)
        if self.kernel is not None and self.weights is not None:
            features = self.kernel.features(t, x)
            for fold, weights in enumerate(self.weights):
                found[folds == fold] = features[folds == fold] @ weights
        return found

    def step(self, t: HostTimes, x: HostPoints, h: HostTimes, folds: Indices) -> HostPoints:
        """One of the midpoint rule."""

        def drift(t: HostTimes, x: HostPoints) -> HostPoints:
            return self.factor * self.given(t, x) + self.correction(t, x, folds)

        with np.errstate(all="ignore"):
            return x + h[:, None] * drift(t + h / 2, x + h[:, None] / 2 * drift(t, x))


class Regressed(NamedTuple):
    """A drift, and how it does on the steps that it has not seen.

    Attributes:
        noise: The root of its residuals' covariance, for each unit of time.
        errors: Each track's mean squared residual.
    """

    prior: AbstractPrior
    left_out: LeftOutDrift
    noise: Float[np.ndarray, "dim ..."]
    errors: Float[np.ndarray, " tracks"]


@dataclasses.dataclass(frozen=True, eq=False)
class TrackRegression:
    """`substeps` of the midpoint rule follow the prior through half a step."""

    steps: Steps
    tracks: Indices
    space: StateSpace
    substeps: int
    key: PRNGKeyArray

    @classmethod
    def of(
        cls, seen: Sightings, space: StateSpace, longest: float, key: PRNGKeyArray
    ) -> "TrackRegression":
        """`longest` is the longest step that the prior allows."""
        steps, tracks = Steps.of(seen), seen.tracks[1:][np.diff(seen.tracks) == 0]
        kept = np.sort(random.permutation(key, len(tracks))[:_MOST_STEPS])
        steps = jax.tree.map(lambda values: values[kept].astype(np.float64), steps)
        if len(np.unique(tracks)) < 3:  # Stretches of them must then be left out instead.
            tracks = np.arange(len(tracks)) * FOLDS // len(tracks)
        substeps = int(np.clip(np.ceil(steps.lengths.max() / 2 / longest), 1, 256))
        return cls(steps, tracks[kept], space, substeps, random.fold_in(key, 0))

    @property
    def folds(self) -> Indices:
        return self.tracks % FOLDS

    @property
    def units(self) -> Float[np.ndarray, " dim"]:
        """Each column's move, for each root of a unit of time."""
        moves = self.space.shortest(self.steps.ends - self.steps.starts)
        sizes = np.sqrt(np.mean(moves**2 / self.steps.lengths[:, None], axis=0))
        return np.where(sizes > 0, sizes, sizes.max() or 1)

    def _followed(self, drift: LeftOutDrift) -> tuple[HostPoints, HostPoints]:
        """The middle of each step under the drift alone, and the velocity that its end lacks.

        The true middle would share its noise with the step, and bias the regression.
        """
        steps, count = self.steps, 2 * self.substeps
        x, h = steps.starts, steps.lengths / count
        places = [x := drift.step(steps.times + k * h, x, h, self.folds) for k in range(count)]
        misses = self.space.shortest(steps.ends - places[-1]) / steps.lengths[:, None]
        is_lost = ~(np.abs(misses) < 1e15).all(1, keepdims=True)
        return np.where(is_lost, steps.starts, places[count // 2 - 1]), np.where(
            is_lost, 1e15, misses
        )

    def _judged(self, prior: AbstractPrior, drift: LeftOutDrift) -> Regressed:
        units, dim = self.units, len(self.units)
        residuals = self._followed(drift)[1] * np.sqrt(self.steps.lengths)[:, None] / units
        covariance = residuals.T @ residuals / len(residuals) + _LEAST_NOISE**2 * np.eye(dim)
        noise = units * np.sqrt(np.diag(covariance))
        if 1 < dim <= min(MOST_DIM_FOR_COVARIANCES, len(residuals) // 10) and noise.max() < 1e10:
            noise = units[:, None] * np.linalg.cholesky(covariance)
        _, tracks, counts = np.unique(self.tracks, return_inverse=True, return_counts=True)
        return Regressed(prior, drift, noise, np.bincount(tracks, (residuals**2).sum(1)) / counts)

    def as_given(self, prior: AbstractPrior) -> Regressed:
        return self._judged(prior, LeftOutDrift(prior))

    def _kernels(self, t: HostTimes, x: HostPoints, is_timed: bool) -> Iterator[KernelPrior]:
        seen, dim = np.column_stack([self.space.embedded(x), t]), x.shape[1]
        spreads = seen.std(0) * np.sqrt(dim + is_timed)
        rates = np.divide(1, spreads, out=np.zeros(len(spreads)), where=spreads > 0)
        rates[-1] *= is_timed
        u = (seen - seen.mean(0)) * rates
        centres = u[kmeans_seeds(u, min(_CENTRES, len(u)), first=0, trials=2, key=self.key)]
        span, none = np.array([t.min(), t.max()]), np.zeros((0, dim))
        for width in _WIDTHS:
            yield KernelPrior(self.space, seen.mean(0), rates / width, span, centres / width, none)

    def _ridge(
        self, kernel: KernelPrior, t: HostTimes, x: HostPoints, velocities: HostPoints
    ) -> tuple[float, Weights]:
        """The left-out error, and the weights without each fold; the last are those of all."""
        among = np.exp(-squared_distances(kernel.centres, kernel.centres) / 2)
        whitening = block_diag(np.eye(kernel.centres.shape[1] + 1), nystrom(among, 1e-5))
        roots = np.sqrt(self.steps.lengths / self.steps.lengths.mean())[:, None]
        features, y = roots * kernel.features(t, x) @ whitening, roots * velocities
        solutions, errors = [], 0
        for out in (self.folds == fold for fold in range(FOLDS + 1)):
            solutions.append(Ridge(features[~out], _RIDGES).weights(y[~out]))
            errors = errors + np.sum((features[out] @ solutions[-1] - y[out]) ** 2, axis=1)
        best, columns = np.argmin(errors, axis=0), np.arange(y.shape[1])
        weights = np.array([whitening @ each[best, :, columns].T for each in solutions])
        return float(np.sum(np.min(errors, axis=0) / self.units**2)), weights

    def _corrected(self, prior: AbstractPrior, is_timed: bool) -> Regressed:
        drift, t = LeftOutDrift(prior), self.steps.times + self.steps.lengths / 2
        weights = np.zeros(0)
        for _ in range(2):  # The first pass finds the middles for the second.
            x, lacking = self._followed(drift)
            given, scaled = drift.given(t, x), self.steps.lengths[:, None] / self.units**2
            wanted = lacking + drift.factor * given + drift.correction(t, x, self.folds)
            squares = np.sum(scaled * given**2)
            factor = float(np.sum(scaled * given * wanted) / squares) if squares else 1.0
            kernels = list(self._kernels(t, x, is_timed))
            fits = [self._ridge(kernel, t, x, wanted - factor * given) for kernel in kernels]
            best = int(np.argmin([error for error, _ in fits]))
            weights = fits[best][1]
            drift = LeftOutDrift(prior, factor, kernels[best], weights[:-1])
        kernel = dataclasses.replace(drift.kernel, weights=weights[-1])  # pyright: ignore[reportArgumentType]
        kernel = jax.tree.map(lambda a: as_float32(a) if a.dtype.kind == "f" else a, kernel)
        return self._judged(CorrectedPrior(prior, scalar(drift.factor), kernel), drift)

    def corrected(self, prior: AbstractPrior) -> Regressed:
        """The correction varies with the time only if the tracks left out clearly ask for that."""
        steady, timed = itertools.starmap(self._corrected, [(prior, False), (prior, True)])
        return timed if is_clearly_above(steady.errors, timed.errors) else steady
