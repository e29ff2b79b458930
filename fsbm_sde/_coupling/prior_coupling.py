"""The static Schrödinger bridge under a prior and state costs."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import entr

from .._arrays import random
from .._arrays.threads import map_in_threads
from .._arrays.types import HostPoints, Indices
from .._bridges.kinds import Ends, SplineBridges
from .._data.keypoints import Keypoints
from .._reference.bridge import KNOTS
from .._reference.population import frozen_between
from .._stats.distances import BLOCK
from .._stats.sinkhorn import Matrix, conditionals, log_plan
from .base import AbstractCoupling, draw_from_plans, partners, random_blocks
from .prior_cost import FactoredCost, Transition, interpolated, landmarks

_BLUR = 0.05  # Of the cost's contrast. A sharper plan takes Sinkhorn's iteration too long.
_ROWS_FOR_FIELD = 8192
_JUDGED_PAIRS = 1024

_Objectives = Callable[[Indices, Indices], Float[np.ndarray, " pairs"]]


def _plan(cost: FactoredCost, sigma: float, rows: Indices, columns: Indices) -> Matrix:
    matrix = cost.between(rows, columns)
    epsilon = max(sigma**2, _BLUR * float(matrix.std()))
    return log_plan(matrix, epsilon)


class PriorCoupling(AbstractCoupling):
    """Entropic transport under the cost −σ² log p(x1 | x0), with p the prior's transition law.

    Attributes:
        landmarks: Between this many rows of each side, the fitted bridges' own objective is
            measured, as a rival to the linearised prior. It may be 0.
        steps: Those that a stiff prior needs.
    """

    splines: SplineBridges
    landmarks: int
    block: int = BLOCK
    steps: int = 0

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
        keys = random.stream(key)
        used = [
            random.permutation(next(keys), len(x))[: max(count, self.block)]
            for x in (source, target)
        ]
        x, y = source[used[0]], target[used[1]]
        x0, x1 = (
            side[random.even_draws(next(keys), len(side), _ROWS_FOR_FIELD)] for side in (x, y)
        )
        prior = frozen_between(
            self.splines.control.prior, x0, x1, self.splines.control.sigma, next(keys)
        )
        transition = Transition.of(prior, x, self.steps)
        cost, luck = transition.cost(y), next(keys)

        def objectives(rows: Indices, columns: Indices) -> Float[np.ndarray, " pairs"]:
            # The same draws each time, so that their noise cancels between rivals.
            straight = np.zeros((len(rows), KNOTS, x.shape[1]), np.float32)
            fitted = self.splines(Ends(x[rows], y[columns]), prior, luck, straight)
            return np.asarray(fitted.objectives, np.float64)

        if self.landmarks:
            rows, columns = (landmarks(side, self.landmarks, next(keys)) for side in (x, y))
            block = next(random_blocks((len(x), len(y)), 1, next(keys), self.block))
            measured = objectives(rows.repeat(len(columns)), np.tile(columns, len(rows)))
            # The objective may be smooth in the start, or in where the prior takes that.
            views = (x, transition.means)
            rivals = interpolated(measured.reshape(len(rows), -1), rows, columns, views, y)
            cost = _best([cost, *rivals], objectives, sigma, *block, next(keys))
        i, j = draw_from_plans(
            functools.partial(_plan, cost, sigma),
            (x, y),
            count,
            next(keys),
            self.block,
        )
        return used[0][i], used[1][j]


def _best(
    costs: list[FactoredCost],
    objectives: _Objectives,
    sigma: float,
    rows: Indices,
    columns: Indices,
    key: PRNGKeyArray,
) -> FactoredCost:
    """The cost whose plan has the lowest objective, entropy included."""
    judged = np.arange(_JUDGED_PAIRS) % len(rows)
    lots = random.uniform(key, len(judged))

    def judge(cost: FactoredCost) -> float:
        log = _plan(cost, sigma, rows, columns)[: len(judged)]
        entropies = entr(conditionals(log)).sum(1)[judged]
        drawn = columns[partners(log, judged, lots)]
        return float(np.mean(objectives(rows[judged], drawn) - sigma**2 * entropies))

    return costs[np.argmin(map_in_threads(judge, costs))]
