"""Carries a problem into the space of training. The user's own code still sees their units."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._arrays.types import AnyArray, Point, Scalar, Time
from .._paths.keypoints import Anchor
from .._sde.layout import PriorInUnits
from .._sde.priors import AbstractPrior, Brownian
from .costs import AbstractStateCost, Crowd
from .guidance import CustomGuidance, DistanceGuidance, RelationGuidance
from .lagrangian import AbstractObjective, Lagrangian, PathPoint
from .problem import PathProblem

Units = Float[AnyArray, " dim"]


def _crowd(crowd: Crowd, units: Units) -> Crowd:
    return Crowd(units * crowd.other, units[None] * crowd.means, units[None] * crowd.stds)


def _anchor(anchor: Anchor, units: Units) -> Anchor:
    paths = units[None, None] * anchor.paths
    return dataclasses.replace(anchor, start=units * anchor.start, paths=paths)


class _Cost(AbstractStateCost):
    inner: AbstractStateCost
    units: Units

    def __call__(self, t: Time, x: Point, crowd: Crowd) -> Scalar:
        return self.inner(t, self.units * x, _crowd(crowd, self.units))


class _Guidance(eqx.Module):
    inner: Callable[[Time, Point, Anchor], Scalar]
    units: Units

    def __call__(self, t: Time, x: Point, anchor: Anchor) -> Scalar:
        return self.inner(t, self.units * x, _anchor(anchor, self.units))


class _Objective(AbstractObjective):
    inner: AbstractObjective
    units: Units
    neighbours: int = eqx.field(static=True)

    def __call__(self, point: PathPoint) -> Scalar:
        x, drift, control = (self.units * v for v in (point.x, point.drift, point.control))
        anchor = None if point.anchor is None else _anchor(point.anchor, self.units)
        crowd = _crowd(point.crowd, self.units)
        return self.inner(
            PathPoint(point.t, x, drift, control, point.sigma, anchor, crowd, point.key)
        )


def _objective(objective: AbstractObjective, units: Units) -> AbstractObjective:
    if type(objective) is not Lagrangian:
        return _Objective(inner=objective, units=units, neighbours=objective.neighbours)
    guidance = objective.guidance
    # The built-in kinds measure distance in units of the noise, as the control's energy does.
    if guidance is not None and type(guidance) not in (DistanceGuidance, RelationGuidance):
        guidance = CustomGuidance(_Guidance(guidance, units), guidance.neighbours)
    return Lagrangian(
        guidance,
        [_Cost(cost, units) for cost in objective.costs],
        feedback=objective.feedback,  # pyright: ignore[reportArgumentType]
        laplacian=objective.laplacian,  # pyright: ignore[reportArgumentType]
    )


def prior_in_units(prior: AbstractPrior, units: Units) -> AbstractPrior:
    is_unchanged = type(prior) is Brownian or np.all(units == 1)
    return prior if is_unchanged else PriorInUnits(prior, units)


def problem_in_units(problem: PathProblem, units: Units) -> PathProblem:
    """The keypoints and sigma must be in those units already."""
    if np.all(units == 1):
        return problem
    objective, prior = _objective(problem.objective, units), prior_in_units(problem.prior, units)
    return dataclasses.replace(problem, objective=objective, prior=prior)
