"""Entropic couplings whose cost is learned from the known pairs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_count
from .._arrays.types import HostPoints, Indices
from .._data.keypoints import Keypoints
from .._pairing.maps import predict
from .._pairing.matches import RELAXATION, cost_both_ways, usual_epsilon, whitening
from .._pairing.paired_regression import PairedRegression
from .._stats.distances import BLOCK, spread, squared_distances
from .._stats.regression import Regression, fit_regression
from .._stats.sinkhorn import Matrix, conditionals, log_plan, potentials
from .base import (
    AbstractCoupling,
    check_solve,
    draw_from_plans,
    random_blocks,
    require_keypoints,
    with_soft_tail,
)

_SWEEPS = 100


class _Predictor(NamedTuple):
    """A regression of one side on the other, with the units in which its errors are of size one."""

    regression: Regression
    whitening: Float[np.ndarray, "dim dim"]

    @classmethod
    def fit(cls, x: HostPoints, y: HostPoints, arrivals: HostPoints, blur: float) -> "_Predictor":
        regression, residuals = fit_regression(x, y)
        variance = float(np.vstack([arrivals, y]).var(0, dtype=np.float64).mean()) or 1.0
        if residuals is None:
            return cls(regression, np.eye(x.shape[1]) / np.sqrt(0.1 * variance + blur))
        return cls(regression, whitening(residuals, variance, blur))

    def cost(self, x: HostPoints, y: HostPoints) -> Matrix:
        return (
            squared_distances(self.regression.predict(x) @ self.whitening, y @ self.whitening) / 2
        )


class LearnedCoupling(AbstractCoupling):
    """Pairs x0 with the x1 that lie near T(x0), T a kernel ridge regression on the known pairs.

    The cost is ½|T(x0) − x1|² in units of T's leave-one-out error, averaged with the same cost
    the other way round. This is the default with routes, and with under four pairs.

    Args:
        refits: How often T is refitted on the known pairs and the plan's own matches.
        epsilon: The weight of the entropy. By default 0.5, or more where samples are sparse.
        relaxation: 0 keeps both marginals exactly. Two samples never hold the same count of each
            cluster, so exact marginals force wrong matches.
        iterations: The most Sinkhorn iterations.
    """

    refits: int = 1
    epsilon: float | None = None
    relaxation: float = 0.025
    iterations: int = 2000

    def __check_init__(self):
        as_count(self.refits, "refits", least=0)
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
        keys, sizes = random.stream(key), (len(source), len(target))
        order = random.permutation(next(keys), len(known))
        x0, x1 = np.asarray(known.source)[order], np.asarray(known.target)[order]
        # Routes say which way to go; within one, diffusion may mix the followers as it will.
        blur = 2 * sigma**2 if known.are_routes else 0.0
        # The first predictions keep half the say: only they rest on true pairs alone.
        first = latest = (
            _Predictor.fit(x0, x1, target, blur),
            _Predictor.fit(x1, x0, source, blur),
        )
        # Below three distinct pairs T is a mere shift, whose error would bend relaxed marginals.
        relaxation = self.relaxation if len(np.unique(np.hstack([x0, x1]), axis=0)) >= 3 else 0.0

        def plan(rows: Indices, columns: Indices) -> Matrix:
            x, y = source[rows], target[columns]
            predictions = [first] if latest is first else [first, latest]
            cost = sum(there.cost(x, y) + back.cost(y, x).T for there, back in predictions)
            cost = np.asarray(cost) / (2 * len(predictions))
            epsilon = self.epsilon or usual_epsilon(cost)
            if self.relaxation == 0:
                cost = with_soft_tail(cost, epsilon)
            return log_plan(cost, epsilon, relaxation, self.iterations)

        for _ in range(self.refits):
            rows, columns = next(random_blocks(sizes, 1, next(keys)))
            log, x, y = plan(rows, columns), source[rows], target[columns]
            there, _ = fit_regression(np.vstack([x0, x]), np.vstack([x1, conditionals(log) @ y]))
            back, _ = fit_regression(np.vstack([x1, y]), np.vstack([x0, conditionals(log.T) @ x]))
            latest = (first[0]._replace(regression=there), first[1]._replace(regression=back))
        # A blurred plan needs few rows to choose among, and small blocks cost far less.
        return draw_from_plans(
            plan, (source, target), count, next(keys), BLOCK // 2 if blur else BLOCK
        )


class MappedCoupling(AbstractCoupling):
    """Pairs rows that lie near each other's predictions, in units of the maps' residuals."""

    maps: tuple[tuple[Regression, ...], ...]
    whitenings: tuple[Float[np.ndarray, "dim dim"], ...]

    @classmethod
    def of(cls, paired: PairedRegression) -> "MappedCoupling":
        whitenings = tuple(
            whitening(way.residuals, spread(way.law.rows) ** 2) for way in paired.directions
        )
        return cls(tuple(way.sharp for way in paired.directions), whitenings)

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
        def plan(rows: Indices, columns: Indices) -> Matrix:
            sides = (source[rows], target[columns])
            predictions = [predict(parts, x) for parts, x in zip(self.maps, sides, strict=True)]
            cost = cost_both_ways(sides, predictions, self.whitenings)
            f, g, _ = potentials(cost := cost / usual_epsilon(cost), RELAXATION, _SWEEPS)
            return f[:, None] + g - cost

        return draw_from_plans(plan, (source, target), count, key)
