"""Entropic couplings under a fixed cost."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays.checks import as_count, as_positive, check_returns
from .._arrays.distances import BLOCK, nearest, squared_distances
from .._arrays.random import host_rng
from .._arrays.types import HostPoints, Point, Scalar
from .._paths.keypoints import Keypoints
from .base import AbstractCoupling, IndependentCoupling, Rows
from .sinkhorn import Matrix, draw_from_plans, log_plan

_START_BLOCK = 512


def check_solve(epsilon: float | None, relaxation: float, iterations: int) -> None:
    if epsilon is not None:
        as_positive(epsilon, "epsilon")
    as_count(iterations, "iterations")
    if as_positive(relaxation, "relaxation", or_zero=True) >= 1:
        raise ValueError(f"`relaxation` is {relaxation}. Pass a number from 0 up to, not at, 1.")


def require_keypoints(coupling: AbstractCoupling, keypoints: Keypoints | None) -> Keypoints:
    if keypoints is None:
        raise ValueError(
            f"`coupling` {type(coupling).__name__} needs keypoints. Pass some, or choose "
            "`EntropicCoupling()`."
        )
    return keypoints


@eqx.filter_jit
def _cost_matrix(cost: Callable[[Point, Point], Scalar], x: HostPoints, y: HostPoints) -> Matrix:
    return jax.lax.map(lambda a: jax.vmap(lambda b: cost(a, b))(y), x, batch_size=32)


class EntropicCoupling(AbstractCoupling):
    """Entropic optimal transport. With its defaults, the static Schrödinger bridge.

    Sets of more than `block` rows are split at random, and coupled block by block.

    Args:
        cost: `(x0, x1) -> cost` for one pair. By default ½|x0 − x1|².
        epsilon: The weight of the entropy. By default σ².
        relaxation: 0 keeps both marginals exactly; towards 1, they bind less and less.
        iterations: The most Sinkhorn iterations.
        block: The most rows of each side in one solve. Memory grows with its square.
    """

    cost: Callable[[Point, Point], Scalar] | None = None
    epsilon: float | None = None
    relaxation: float = 0.0
    iterations: int = 2000
    block: int = BLOCK

    def __check_init__(self):
        check_solve(self.epsilon, self.relaxation, self.iterations)
        as_count(self.block, "block", least=2)

    def __call__(
        self,
        source: HostPoints,
        target: HostPoints,
        keypoints: Keypoints | None,
        *,
        sigma: float,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Rows, Rows]:
        if self.cost is not None:
            check_returns("cost", self.cost, (source[0], target[0]), ())

        def plan(rows: Rows, columns: Rows) -> Matrix:
            x, y = source[rows], target[columns]
            if self.cost is None:
                cost = squared_distances(x, y) / 2
            else:
                cost = np.asarray(_cost_matrix(self.cost, x, y), np.float64)
            return log_plan(cost, self.epsilon or sigma**2, self.relaxation, self.iterations)

        return draw_from_plans(plan, (len(source), len(target)), count, host_rng(key), self.block)


def unguided_start(source: HostPoints, target: HostPoints, sigma: float) -> AbstractCoupling:
    """The coupling that the rounds start from, when nothing guides them.

    Any start leads to the same bridge. But with little noise, random pairs make paths that cross
    too much to learn, and the first round's error in the marginals outlives the later rounds.
    """
    x, y = (side[:: -(-len(side) // _START_BLOCK)].astype(np.float64) for side in (source, target))
    if sigma**2 >= 0.5 * np.max(x.std(0) * y.std(0)):
        return IndependentCoupling()
    contrast = float(np.std((x - x.mean(0)) @ (y - y.mean(0)).T))
    # Larger blocks pair better, but each row then costs more: so few large ones, or many small.
    rows = max(len(source), len(target))
    block = min(max(rows // 4, 2 * _START_BLOCK), BLOCK) if rows <= 8 * BLOCK else _START_BLOCK
    return EntropicCoupling(epsilon=max(sigma**2, 0.05 * contrast), block=block)


class GuidedCoupling(AbstractCoupling):
    """The paper's static problem: the cost ½(|x0 − x1|² + α (|x1 − k1| − |x0 − k0|)²).

    (k0, k1) is the keypoint whose source end is nearest to x0.

    Args:
        strength: α.
        epsilon: The weight of the entropy. By default σ², or 1% of the mean cost if that is more.
        relaxation: 0 keeps both marginals exactly; towards 1, they bind less and less.
        iterations: The most Sinkhorn iterations.
    """

    strength: float = 100.0
    epsilon: float | None = None
    relaxation: float = 0.0
    iterations: int = 2000

    def __check_init__(self):
        as_positive(self.strength, "strength")
        check_solve(self.epsilon, self.relaxation, self.iterations)

    def __call__(
        self,
        source: HostPoints,
        target: HostPoints,
        keypoints: Keypoints | None,
        *,
        sigma: float,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Rows, Rows]:
        known = require_keypoints(self, keypoints)

        def plan(rows: Rows, columns: Rows) -> Matrix:
            x, y = source[rows], target[columns]
            index, before = nearest(x, np.asarray(known.source))
            after = np.sqrt(squared_distances(np.asarray(known.target)[index], y))
            cost = (squared_distances(x, y) + self.strength * (after - before[:, None]) ** 2) / 2
            epsilon = self.epsilon or max(sigma**2, 0.01 * float(cost.mean() - cost.min()))
            return log_plan(cost, epsilon, self.relaxation, self.iterations)

        return draw_from_plans(plan, (len(source), len(target)), count, host_rng(key))
