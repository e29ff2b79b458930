"""Wraps the user's objective and coupling, so that their own code still sees their own units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._arrays.types import HostPoints, Indices, Point, Scalar, Time, scalar
from .._coupling.base import AbstractCoupling, IndependentCoupling
from .._coupling.entropic import EntropicCoupling, GuidedCoupling
from .._coupling.learned import LearnedCoupling
from .._data.keypoints import Anchor, Keypoints, mapped
from .._objective.costs import AbstractStateCost, Crowd
from .._objective.guidance import CustomGuidance, DistanceGuidance, RelationGuidance
from .._objective.lagrangian import AbstractObjective, Lagrangian, PathPoint
from .._reference.clock import Clock
from .._reference.coordinates import AbstractCoordinates

_BUILT_IN = (IndependentCoupling, EntropicCoupling, GuidedCoupling, LearnedCoupling)


def _crowd(crowd: Crowd, coordinates: AbstractCoordinates) -> Crowd:
    return Crowd(
        coordinates.users(crowd.other),
        coordinates.users(crowd.means),
        coordinates.lengths[None] * crowd.stds,
    )


def _anchor(anchor: Anchor, coordinates: AbstractCoordinates) -> Anchor:
    paths = coordinates.users(anchor.paths)
    return dataclasses.replace(anchor, start=coordinates.users(anchor.start), paths=paths)


class _Cost(AbstractStateCost):
    inner: AbstractStateCost
    coordinates: AbstractCoordinates

    def __call__(self, t: Time, x: Point, crowd: Crowd) -> Scalar:
        return self.inner(t, self.coordinates.users(x), _crowd(crowd, self.coordinates))


class _Guidance(eqx.Module):
    inner: Callable[[Time, Point, Anchor], Scalar]
    coordinates: AbstractCoordinates

    def __call__(self, t: Time, x: Point, anchor: Anchor) -> Scalar:
        return self.inner(t, self.coordinates.users(x), _anchor(anchor, self.coordinates))


class _Objective(AbstractObjective):
    inner: AbstractObjective
    coordinates: AbstractCoordinates
    neighbours: int = eqx.field(static=True)

    def __call__(self, point: PathPoint) -> Scalar:
        x = self.coordinates.users(point.x)
        drift, control = map(self.coordinates.linear.users, (point.drift, point.control))
        anchor = None if point.anchor is None else _anchor(point.anchor, self.coordinates)
        crowd = _crowd(point.crowd, self.coordinates)
        return self.inner(
            PathPoint(point.t, x, drift, control, point.sigma, anchor, crowd, point.key)
        )


class _ClockedCost(AbstractStateCost):
    inner: AbstractStateCost
    clock: Clock

    def __call__(self, t: Time, x: Point, crowd: Crowd) -> Scalar:
        t = self.clock.users(t)
        return self.inner(t, x, crowd) / self.clock.pace(t)


def _with_costs(objective: Lagrangian, costs: list[AbstractStateCost], guidance: Any) -> Lagrangian:
    return Lagrangian(guidance, costs, feedback=objective.feedback, laplacian=objective.laplacian)  # pyright: ignore[reportArgumentType]


def standard_objective(
    objective: AbstractObjective, coordinates: AbstractCoordinates, clock: Clock | None
) -> AbstractObjective:
    if clock is not None and isinstance(objective, Lagrangian):
        costs = [_ClockedCost(cost, clock) for cost in objective.costs]
        objective = _with_costs(objective, list(costs), objective.guidance)
    if coordinates.is_identity:
        return objective
    if type(objective) is not Lagrangian:
        return _Objective(inner=objective, coordinates=coordinates, neighbours=objective.neighbours)
    guidance = objective.guidance
    # The built-in kinds measure distance in units of the noise, as the control's energy does.
    if guidance is not None and type(guidance) not in (DistanceGuidance, RelationGuidance):
        guidance = CustomGuidance(_Guidance(guidance, coordinates), guidance.neighbours)
    return _with_costs(objective, [_Cost(cost, coordinates) for cost in objective.costs], guidance)


class _PairCost(eqx.Module):
    function: Callable[[Point, Point], Scalar]
    coordinates: AbstractCoordinates

    def __call__(self, x0: Point, x1: Point) -> Scalar:
        return self.function(self.coordinates.users(x0), self.coordinates.users(x1))


class _Coupling(AbstractCoupling):
    inner: AbstractCoupling
    coordinates: AbstractCoordinates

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
        known = None if keypoints is None else mapped(keypoints, self.coordinates.users)
        sides = (self.coordinates.users(source), self.coordinates.users(target))
        return self.inner(*sides, known, sigma=sigma, count=count, key=key)


def standard_coupling(
    coupling: AbstractCoupling, coordinates: AbstractCoordinates
) -> AbstractCoupling:
    """The built-in costs measure distance in units of the noise, and so stay as they are."""
    if coordinates.is_identity:
        return coupling
    if type(coupling) is EntropicCoupling and coupling.cost is not None:
        return dataclasses.replace(coupling, cost=_PairCost(coupling.cost, coordinates))
    return coupling if type(coupling) in _BUILT_IN else _Coupling(coupling, coordinates)


class _LegCost(AbstractStateCost):
    """In a leg's own time, the control's energy grows by the square of the leg's length."""

    inner: AbstractStateCost
    start: Scalar
    length: Scalar

    @property
    def function(self) -> Any:
        return getattr(self.inner, "function", self.inner)

    def __call__(self, t: Time, x: Point, crowd: Crowd) -> Scalar:
        return self.length**2 * self.inner(self.start + self.length * t, x, crowd)


def costs_on_leg(costs: Any, start: float, end: float) -> list[AbstractStateCost]:
    """The user's costs, in a leg's own time from 0 to 1."""
    return [_LegCost(c, scalar(start), scalar(end - start)) for c in Lagrangian(costs=costs).costs]


def objective_on_leg(objective: AbstractObjective, duration: float) -> AbstractObjective:
    """The user's objective, in a time from 0 to 1. The built-in guidance knows only that time."""
    guidance = getattr(objective, "guidance", None)
    is_built_in = guidance is None or type(guidance) in (DistanceGuidance, RelationGuidance)
    if type(objective) is not Lagrangian or not is_built_in:
        raise ValueError(
            "`duration` cannot serve an `objective` or a `guidance` of your own, which see a time "
            "from 0 to 1. Leave `duration` out, and write the prior, `sigma` and the costs in "
            "that time."
        )
    return _with_costs(objective, costs_on_leg(objective.costs, 0, duration), guidance)
