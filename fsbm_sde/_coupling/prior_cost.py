"""The cost −σ² log p(x1 | x0) under a prior: linearised, or measured between a few landmarks."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.compilation import compiled
from .._arrays.devices import block_rows, map_blocks
from .._arrays.types import HostPoints, Indices, Point, Points, Time
from .._reference.priors import AbstractPrior
from .._stats.distances import kmeans_seeds
from .._stats.regression import fit_regression
from .._stats.sinkhorn import Matrix

_LEAST_STEPS = 64
_MOST_DIM_FOR_OWN_COVARIANCES = 8  # Beyond it, all rows share the mean of a few rows'.
_NUMBERS_FOR_SHARED_COVARIANCE = 2**16

Covariance = Float[Array, "dim dim"]
_RANK = 16
_CANDIDATES = 2048


class FactoredCost(NamedTuple):
    """The cost `left @ right.T` between source and target rows, less terms of one side alone."""

    left: Float[np.ndarray, "rows rank"]
    right: Float[np.ndarray, "columns rank"]

    def between(self, rows: Indices, columns: Indices) -> Matrix:
        left, right = self.left[rows], self.right[columns]
        return (left - left.mean(0)) @ (right - right.mean(0)).T


def _step(prior: AbstractPrior, t: Time, x: Point, steps: int) -> Point:
    halfway = x + prior(t, x) / (2 * steps)
    return (x + prior(t + 0.5 / steps, halfway) / steps).astype(x.dtype)


@compiled
def _carry(
    prior: AbstractPrior, x: Points, with_covariance: bool, steps: int
) -> tuple[Points, Float[Array, "n dim dim"] | None]:
    """Where the prior takes each row, and the covariance there of unit noise on the way."""
    half_noise = np.eye(x.shape[1], dtype=np.float32) / (2 * steps)

    def advance(
        state: tuple[Point, Covariance | None], t: Time
    ) -> tuple[tuple[Point, Covariance | None], None]:
        point, covariance = state
        if covariance is not None:
            flow = jax.jacrev(_step, argnums=2)(prior, t, point, steps)
            covariance = flow @ (covariance + half_noise) @ flow.T + half_noise
        return (_step(prior, t, point, steps), covariance), None

    def one(point: Point) -> tuple[Point, Covariance | None]:
        first = (point, jnp.zeros_like(half_noise) if with_covariance else None)
        return jax.lax.scan(advance, first, np.arange(steps, dtype=np.float32) / steps)[0]

    return jax.vmap(one)(x)


class Transition(NamedTuple):
    """Each row's Gaussian end under the linearised prior, at unit noise."""

    means: HostPoints
    covariances: Float[np.ndarray, "_rows_or_one dim dim"]
    steps: int

    @classmethod
    def of(cls, prior: AbstractPrior, source: HostPoints, steps: int = 0) -> "Transition":
        """A stiff prior needs `steps`."""
        steps = max(steps, _LEAST_STEPS)
        dim = source.shape[1]
        own = dim <= _MOST_DIM_FOR_OWN_COVARIANCES
        means, covariances = map_blocks(
            lambda block, _: _carry(prior, block, own, steps),
            source,
            block_rows(1024),
            None,
            threads=True,
        )
        if not own:
            few = source[: max(_NUMBERS_FOR_SHARED_COVARIANCE // dim**2, 1)]
            covariances = np.asarray(_carry(prior, few, True, steps)[1]).mean(0, keepdims=True)
        if np.isfinite(means).all() and np.isfinite(covariances).all():
            return cls(means, covariances, steps)
        # Left alone, this prior runs off to infinity. The survey and the rounds must do the work.
        return cls(source, np.eye(dim)[None], steps)

    def cost(self, target: HostPoints) -> FactoredCost:
        """Half the squared Mahalanobis distance."""
        variances, axes = np.linalg.eigh(self.covariances.astype(np.float64))
        # No direction has less than the last half step's noise, whatever rounding says.
        precisions = axes / variances.clip(0.5 / self.steps)[:, None] @ axes.transpose(0, 2, 1)
        centre = target.mean(0, dtype=np.float64)
        means, y = self.means - centre, target - centre
        if len(precisions) == 1:
            return FactoredCost(-means @ precisions[0], y)
        squares = (y[:, :, None] * y[:, None]).reshape(len(y), -1)
        left = [-np.einsum("nab,nb->na", precisions, means), precisions.reshape(len(means), -1) / 2]
        return FactoredCost(np.hstack(left), np.hstack([y, squares]))


def landmarks(x: HostPoints, count: int, key: PRNGKeyArray) -> Indices:
    """Rows that cover the samples, which must be in random order."""
    return kmeans_seeds(x[:_CANDIDATES], min(count, len(x)), first=0, trials=4, key=key)


def _extend(
    values: Float[np.ndarray, "known rank"], known: Indices, x: HostPoints
) -> Float[np.ndarray, "rows rank"]:
    """Values at all rows. The regression maps a space to itself, so both are padded alike."""
    width = max(x.shape[1], values.shape[1])
    padded, wanted = (np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in (x, values))
    regression, _ = fit_regression(padded[known], wanted)
    return regression.predict(padded)[:, : values.shape[1]].astype(np.float64)


def interpolated(
    measured: Matrix,
    rows: Indices,
    columns: Indices,
    sources: Sequence[HostPoints],
    target: HostPoints,
) -> list[FactoredCost]:
    """For each view of the source, a cost that is about `measured` at these rows and columns."""
    centred = measured - measured.mean(0)
    u, sizes, vh = np.linalg.svd(centred - centred.mean(1, keepdims=True), full_matrices=False)
    kept = slice(_RANK)
    roots = np.sqrt(sizes[kept])
    right = _extend(vh[kept].T * roots, columns, target)
    return [FactoredCost(_extend(u[:, kept] * roots, rows, x), right) for x in sources]
