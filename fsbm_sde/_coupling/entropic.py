"""Entropic couplings under a fixed cost, and keypoints made by optimal transport."""

import operator
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.optimize import linear_sum_assignment

from .._arrays import random
from .._arrays.checks import DivergenceError, as_count, as_key, as_positive, check_returns
from .._arrays.columns import matched_names
from .._arrays.compilation import compiled
from .._arrays.tracing import as_of_now
from .._arrays.types import Data, HostPoints, Indices, Point, Sampler, Scalar
from .._data.keypoints import Keypoints, named
from .._data.samples import read_sides
from .._stats.distances import BLOCK, nearest, squared_distances
from .._stats.sinkhorn import Matrix, log_plan, padded
from .base import AbstractCoupling, check_solve, draw_from_plans, require_keypoints


@compiled
def _cost_matrix(cost: Callable[[Point, Point], Scalar], x: HostPoints, y: HostPoints) -> Matrix:
    return jax.lax.map(lambda a: jax.vmap(lambda b: cost(a, b))(y), x, batch_size=32)


class EntropicCoupling(AbstractCoupling):
    """Entropic optimal transport. With its defaults, the static Schrödinger bridge.

    Sets of more than `block` rows are split into stratified samples, which are coupled in turn.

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
    iterations: int = 4000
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
    ) -> tuple[Indices, Indices]:
        if (function := self.cost) is not None:
            check_returns("cost", function, (source[0], target[0]), ())
            function = as_of_now(function, operator.call, source[0], target[0])

        def plan(rows: Indices, columns: Indices) -> Matrix:
            x, y = source[rows], target[columns]
            if function is None:
                cost = squared_distances(x, y) / 2
            else:
                cost = np.asarray(_cost_matrix(function, padded(x), padded(y)))[: len(x), : len(y)]
            return log_plan(cost, self.epsilon or sigma**2, self.relaxation, self.iterations)

        return draw_from_plans(plan, (source, target), count, key, self.block)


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
    ) -> tuple[Indices, Indices]:
        known = require_keypoints(self, keypoints)

        def plan(rows: Indices, columns: Indices) -> Matrix:
            x, y = source[rows], target[columns]
            index, before = nearest(x, np.asarray(known.source))
            after = np.sqrt(squared_distances(np.asarray(known.target)[index], y))
            cost = (squared_distances(x, y) + self.strength * (after - before[:, None]) ** 2) / 2
            epsilon = self.epsilon or max(sigma**2, 0.01 * float(cost.mean() - cost.min()))
            return log_plan(cost, epsilon, self.relaxation, self.iterations)

        return draw_from_plans(plan, (source, target), count, key)


def transport_pairs(
    source: Data | Sampler, target: Data | Sampler, count: int, *, key: PRNGKeyArray
) -> Keypoints:
    """Pairs `count` random source samples with partners under optimal transport.

    The plan is entropic, between up to 2,048 rows of each side, and rounded to a matching.
    Call `.as_routes()` on the result to join the pairs by straight lines.
    """
    keys, count = random.stream(as_key(key)), as_count(count, "count")
    names, rows = matched_names(source, target), min(max(4 * count, 256), BLOCK)
    source, target = read_sides(source, target, max(rows, count), next(keys))
    if count > len(source):
        raise ValueError(f"`count` is {count}, but `source` has {len(source)} rows. Ask for fewer.")
    x0, x1 = source[random.permutation(next(keys), len(source))[: max(rows, count)]], []
    for start in range(0, count, rows):
        x = np.take(x0, np.arange(start, start + min(rows, len(x0))), axis=0, mode="wrap")
        y = random.subset(next(keys), target, rows)
        # Centring changes no balanced plan, and leaves a cost whose spread sets ε.
        cost = squared_distances(x - x.mean(0), y - y.mean(0))
        epsilon = 0.03 * float(cost.std()) or 1.0
        try:
            log = log_plan(cost, epsilon, 0.0, 5000)
        except DivergenceError:  # Its advice names a coupling's arguments, and there is none here.
            raise DivergenceError(
                "The transport plan did not converge. Drop any far outliers, or draw from a "
                "smoother plan between two NumPy arrays of shape (n, dim): `i, j = "
                f"EntropicCoupling(epsilon={5 * epsilon:.3g})(source, target, None, sigma=1.0, "
                "count=count, key=key)`, then `Keypoints.from_indices(source, target, i, j)`."
            ) from None
        partners = log.argmax(1)
        matched, distinct = linear_sum_assignment(-log)  # No target twice, while there are enough.
        partners[matched] = distinct
        x1.append(y[partners])
    return named(Keypoints.from_pairs(x0[:count], np.vstack(x1)[:count]), names)
