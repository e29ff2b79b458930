"""The cost −σ² log p(x1 | x0), with p the transition law of the prior, linearised."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.devices import block_rows, map_blocks
from .._arrays.types import HostPoints, Point, Points, Time
from .._sde.priors import AbstractPrior
from .base import Rows
from .sinkhorn import Matrix

_STEPS = 64
_MOST_DIM_FOR_OWN_COVARIANCES = 8  # Beyond it, all rows share the mean of a few rows'.
_NUMBERS_FOR_SHARED_COVARIANCE = 2**16

Covariance = Float[Array, "dim dim"]


class FactoredCost(NamedTuple):
    """The cost `left @ right.T` between source and target rows, less terms of one side alone."""

    left: Float[np.ndarray, "rows rank"]
    right: Float[np.ndarray, "columns rank"]

    def between(self, rows: Rows, columns: Rows) -> Matrix:
        left, right = self.left[rows], self.right[columns]
        return (left - left.mean(0)) @ (right - right.mean(0)).T

    def plus(self, other: "FactoredCost") -> "FactoredCost":
        return FactoredCost(
            np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        )


def _step(prior: AbstractPrior, t: Time, x: Point) -> Point:
    halfway = x + prior(t, x) / (2 * _STEPS)
    return (x + prior(t + 0.5 / _STEPS, halfway) / _STEPS).astype(x.dtype)


@eqx.filter_jit
def _carry(
    prior: AbstractPrior, x: Points, with_covariance: bool
) -> tuple[Points, Float[Array, "n dim dim"] | None]:
    """Where the prior takes each row, and the covariance there of unit noise on the way."""
    half_noise = np.eye(x.shape[1], dtype=np.float32) / (2 * _STEPS)

    def advance(
        state: tuple[Point, Covariance | None], t: Time
    ) -> tuple[tuple[Point, Covariance | None], None]:
        point, covariance = state
        if covariance is not None:
            flow = jax.jacrev(_step, argnums=2)(prior, t, point)
            covariance = flow @ (covariance + half_noise) @ flow.T + half_noise
        return (_step(prior, t, point), covariance), None

    def one(point: Point) -> tuple[Point, Covariance | None]:
        first = (point, jnp.zeros_like(half_noise) if with_covariance else None)
        return jax.lax.scan(advance, first, np.arange(_STEPS, dtype=np.float32) / _STEPS)[0]

    return jax.vmap(one)(x)


def linearised_cost(
    prior: AbstractPrior, source: HostPoints, target: HostPoints
) -> FactoredCost | None:
    """Exact for a linear prior. None if the prior, left alone, runs off to infinity."""
    dim = source.shape[1]
    own = dim <= _MOST_DIM_FOR_OWN_COVARIANCES
    means, covariances = map_blocks(
        lambda block, _: _carry(prior, block, own),
        source,
        block_rows(1024),
        np.random.default_rng(0),
        threads=True,
    )
    if not own:
        few = source[: max(_NUMBERS_FOR_SHARED_COVARIANCE // dim**2, 1)]
        covariances = np.asarray(_carry(prior, few, True)[1]).mean(0, keepdims=True)
    if not (np.isfinite(means).all() and np.isfinite(covariances).all()):
        return None
    variances, axes = np.linalg.eigh(covariances.astype(np.float64))
    # No direction has less than the last half step's noise, whatever rounding says.
    precisions = axes / variances.clip(0.5 / _STEPS)[:, None] @ axes.transpose(0, 2, 1)
    centre = target.mean(0, dtype=np.float64)
    means, y = means - centre, target - centre
    if not own:
        return FactoredCost(-means @ precisions[0], y)
    squares = (y[:, :, None] * y[:, None]).reshape(len(y), -1)
    cross = FactoredCost(-np.einsum("nab,nb->na", precisions, means), y)
    return cross.plus(FactoredCost(precisions.reshape(len(means), -1) / 2, squares))
