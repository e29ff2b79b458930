"""The static Schrödinger bridge under a prior and state costs."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import entr

from .._arrays.checks import check_finite
from .._arrays.distances import BLOCK
from .._arrays.random import even_draws, host_rng, next_key
from .._arrays.types import HostPoints
from .._objective.problem import PathProblem
from .._objective.spline_fit import FINITE_ON_PATHS, SplineRates, fit_splines
from .._paths.keypoints import Keypoints
from .._paths.spline import KNOTS
from .._sde.population import frozen_between
from .base import AbstractCoupling, Rows
from .linearised_cost import FactoredCost, linearised_cost
from .sinkhorn import Matrix, conditionals, draw_from_plans, log_plan, partners, random_blocks
from .surveyed_cost import interpolated, landmarks

_BLUR = 0.05  # Of the cost's contrast. A sharper plan takes Sinkhorn's iteration too long.
_ITERATIONS = 2000
_ROWS_FOR_FIELD = 8192

_Objectives = Callable[[Rows, Rows], Float[np.ndarray, " pairs"]]


def _plan(cost: FactoredCost, sigma: float, rows: Rows, columns: Rows) -> Matrix:
    matrix = cost.between(rows, columns)
    return log_plan(matrix, max(sigma**2, _BLUR * float(matrix.std())), 0.0, _ITERATIONS)


class PriorCoupling(AbstractCoupling):
    """Entropic transport under the cost −σ² log p(x1 | x0), with p the prior's transition law.

    Attributes:
        surveys: Whether to try the fitted bridges' own objective, beside the linearised prior.
    """

    problem: PathProblem
    surveys: bool
    spline_steps: int
    spline_rates: SplineRates
    block: int = BLOCK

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
        rng = host_rng(key)
        used = [rng.permutation(len(x))[: max(count, self.block)] for x in (source, target)]
        x, y = source[used[0]], target[used[1]]
        ends = (side[even_draws(rng, len(side), _ROWS_FOR_FIELD)] for side in (x, y))
        prior = frozen_between(self.problem.prior, *ends, self.problem.sigma, rng)
        cost = linearised_cost(prior, x, y) or FactoredCost(-np.float64(x), np.float64(y))

        def objectives(rows: Rows, columns: Rows) -> Float[np.ndarray, " pairs"]:
            _, values = fit_splines(
                dataclasses.replace(self.problem, prior=prior),
                x[rows],
                y[columns],
                anchor_time=0,
                steps=self.spline_steps,
                rates=self.spline_rates,
                key=next_key(rng),
                first_bend=np.zeros((len(rows), KNOTS, x.shape[1]), np.float32),
            )
            check_finite(values, "The bridges' objective", FINITE_ON_PATHS)
            return np.asarray(values, np.float64)

        if self.surveys:
            rivals = _surveyed(cost, objectives, x, y, rng)
            block = next(random_blocks((len(x), len(y)), 1, rng, self.block))
            cost = _best([cost, *rivals], objectives, sigma, *block, rng)
        i, j = draw_from_plans(
            lambda *block: _plan(cost, sigma, *block), (len(x), len(y)), count, rng, self.block
        )
        return used[0][i], used[1][j]


def _surveyed(
    linearised: FactoredCost,
    objectives: _Objectives,
    x: HostPoints,
    y: HostPoints,
    rng: np.random.Generator,
) -> list[FactoredCost]:
    """The objective between landmarks, interpolated: as a correction, and on its own."""
    rows, columns = landmarks(x, rng), landmarks(y, rng)
    measured = objectives(rows.repeat(len(columns)), np.tile(columns, len(rows)))
    measured = measured.reshape(len(rows), len(columns))
    correction = interpolated(measured - linearised.between(rows, columns), x, y, rows, columns)
    return [linearised.plus(correction), interpolated(measured, x, y, rows, columns)]


def _best(
    costs: list[FactoredCost],
    objectives: _Objectives,
    sigma: float,
    rows: Rows,
    columns: Rows,
    rng: np.random.Generator,
) -> FactoredCost:
    """The first cost, unless another's plan has a clearly lower objective, entropy included."""
    lots, values = rng.random(len(rows)), []
    for cost in costs:
        log = _plan(cost, sigma, rows, columns)
        entropies = entr(conditionals(log)).sum(1)
        drawn = columns[partners(log, np.arange(len(rows)), lots)]
        values.append(objectives(rows, drawn) - sigma**2 * entropies)
    gaps = np.array(values) - values[0]
    print("gaps", gaps.mean(1) / sigma**2, gaps.std(1) / np.sqrt(len(rows)) / sigma**2)
    return costs[np.argmin(gaps.mean(1) + 2 * gaps.std(1) / np.sqrt(len(rows)))]
