"""Static couplings for a prior that is simulated as it is."""

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints, Indices, as_float32
from .._data.keypoints import Keypoints, mapped
from .._reference.diffusion import Diffusion, FreeEnds
from .._reference.space import StateSpace
from .._stats.sinkhorn import Matrix, log_plan
from .base import AbstractCoupling, draw_from_plans

_BLUR = 0.05  # Of the cost's contrast. A sharper plan takes Sinkhorn's iteration too long.
_LEAST_SPREAD = 0.01  # Of the noise. Some directions may have none.


def gaussian_plan(free: FreeEnds, y: HostPoints, space: StateSpace, sigma: float) -> Matrix:
    """The log of the entropic plan from the starts of these `free` ends to the rows `y`."""
    covariance = free.covariance + (_LEAST_SPREAD * sigma) ** 2 * np.eye(y.shape[1])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T.astype(np.float32)
    misses = (space.shortest(y - mean[None]) for mean in as_float32(free.means))
    cost = np.array([np.sum((miss @ whitening) ** 2, axis=1) / 2 for miss in misses], float)
    cost -= cost.mean(0) + cost.mean(1, keepdims=True) - cost.mean()
    return log_plan(cost, max(1.0, _BLUR * float(cost.std())))


class TransitionCoupling(AbstractCoupling):
    """Entropic transport under a Gaussian with the moments of the prior's own paths.

    Attributes:
        steps: Those that the prior needs.
    """

    diffusion: Diffusion
    steps: int
    block: int

    def __call__(
        self,
        source: HostPoints,
        target: HostPoints,
        keypoints: Keypoints | None,
        *,
        sigma: float,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Indices, Indices]:
        keys, space = random.stream(key), self.diffusion.space
        used = [
            random.permutation(next(keys), len(x))[: max(count, self.block)]
            for x in (source, target)
        ]
        free = FreeEnds.of(self.diffusion, source[used[0]], self.steps, next(keys))
        y = target[used[1]]

        def plan(rows: Indices, columns: Indices) -> Matrix:
            return gaussian_plan(free._replace(means=free.means[rows]), y[columns], space, sigma)

        i, j = draw_from_plans(plan, (source[used[0]], y), count, next(keys), self.block)
        return used[0][i], used[1][j]


class EmbeddedCoupling(AbstractCoupling):
    """Shows another coupling each angle as a point on its circle."""

    inner: AbstractCoupling
    space: StateSpace

    def __call__(
        self,
        source: HostPoints,
        target: HostPoints,
        keypoints: Keypoints | None,
        *,
        sigma: float,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Indices, Indices]:
        embedded = self.space.embedded
        known = None if keypoints is None else mapped(keypoints, embedded)
        return self.inner(
            embedded(source), embedded(target), known, sigma=sigma, count=count, key=key
        )
