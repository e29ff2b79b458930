"""The problem that each pair's bridge solves, and its checks."""

from typing import cast

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._arrays.checks import check_returns
from .._arrays.types import Scalar, scalar
from .._paths.keypoints import Anchor, Keypoints
from .._sde.priors import AbstractPrior, Brownian
from .costs import Crowd
from .lagrangian import AbstractObjective, Lagrangian, PathPoint


class PathProblem(eqx.Module):
    """All that decides the best bridge between a pair."""

    objective: AbstractObjective
    prior: AbstractPrior
    keypoints: Keypoints | None
    sigma: Scalar

    @property
    def has_routes(self) -> bool:
        return self.keypoints is not None and self.keypoints.are_routes

    @property
    def is_kinetic(self) -> bool:
        """Whether the objective is the control's energy alone."""
        objective = self.objective  # A subclass may add terms of its own.
        return type(objective) is Lagrangian and not objective.guidance and not objective.costs

    @property
    def is_brownian(self) -> bool:
        """Whether the Brownian bridge is known to be the optimum."""
        return self.is_kinetic and type(self.prior) is Brownian


def example_point(problem: PathProblem, dim: int) -> PathPoint:
    """A point of the right shapes, for tracing the objective."""
    t, x = scalar(0.5), cast(Array, np.zeros(dim, np.float32))
    keypoints, neighbours, anchor = problem.keypoints, problem.objective.neighbours, None
    if neighbours > 0:
        if keypoints is None:
            raise ValueError("Guidance needs keypoints. Pass some, or leave the guidance out.")
        anchor = Anchor(x, t, keypoints.paths[:neighbours], keypoints.ts)
    return PathPoint(t, x, x, x, problem.sigma, anchor, Crowd(x, x[None], x[None]), jr.key(0))


def check_problem(problem: PathProblem, dim: int) -> None:
    """Refuses, by name, a part of the objective that does not return one number."""
    objective, point = problem.objective, example_point(problem, dim)
    if not isinstance(objective, Lagrangian):
        return check_returns("objective", objective, (point,), ())
    if objective.guidance is not None:
        check_returns("guidance", objective.guidance, (point.t, point.x, point.anchor), ())
    for cost in objective.costs:
        check_returns("costs", cost, (point.t, point.x, point.crowd), ())
