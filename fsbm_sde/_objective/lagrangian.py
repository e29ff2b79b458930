"""The conditional Lagrangian, which scores a pair's path, and the problem that it sets."""

import abc
import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, cast

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays.checks import check_choice, check_returns
from .._arrays.tracing import as_of_now, inputs_read
from .._arrays.types import Point, Scalar, Time, scalar
from .._data.keypoints import Anchor, Keypoints
from .._reference.diffusion import Diffusion
from .._reference.priors import AbstractPrior, Brownian
from .costs import AbstractStateCost, Crowd, FunctionCost
from .guidance import AbstractGuidance, CustomGuidance, GuidanceDerivatives
from .obstacles import AbstractObstacle


class PathPoint(eqx.Module):
    """One point on one bridge: all that an objective may look at.

    Attributes:
        t: The time.
        x: The position.
        drift: The bridge's drift b there, in forward time.
        control: b minus the prior.
        sigma: The diffusion.
        anchor: The sample's start and nearest keypoints; None without keypoints.
        crowd: The other particles.
        key: Seeds any random estimate.
    """

    t: Time
    x: Point
    drift: Point
    control: Point
    sigma: Scalar
    anchor: Anchor | None
    crowd: Crowd
    key: PRNGKeyArray


class AbstractObjective(eqx.Module):
    """A running cost. Each bridge is fitted to minimise its mean over time and noise."""

    neighbours: eqx.AbstractVar[int]
    """How many of the nearest keypoints `point.anchor` holds. With 0 it is None."""

    @abc.abstractmethod
    def __call__(self, point: PathPoint) -> Scalar:
        """The cost per unit time at this point."""


class Lagrangian(AbstractObjective):
    """L = ½|u|² + |vᵀ∇G| + (σ²/2) ΔG + V.

    With guidance this is FSBM; with costs alone, GSBM; with neither, DSBM.

    Args:
        guidance: G, or a function `(t, x, anchor) -> G`.
        costs: The state costs that add up to V: objects, or functions `(t, x) -> cost`.
        feedback: v is the velocity "relative" to the keypoint, as Itô's formula has it, or the
            "control" u, as in the paper.
        laplacian: "absolute" charges |ΔG|. The paper's "signed" ΔG rewards sitting on a keypoint.
    """

    guidance: AbstractGuidance | None
    costs: tuple[AbstractStateCost, ...]
    feedback: str = eqx.field(static=True)
    laplacian: str = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)

    def __init__(
        self,
        guidance: AbstractGuidance | Callable[..., Scalar] | None = None,
        costs: Sequence[Callable[..., Scalar]] | Callable[..., Scalar] = (),
        *,
        feedback: Literal["relative", "control"] = "relative",
        laplacian: Literal["absolute", "signed"] = "absolute",
    ):
        check_choice(feedback, "feedback", ("relative", "control"))
        check_choice(laplacian, "laplacian", ("absolute", "signed"))
        if guidance is not None and not isinstance(guidance, AbstractGuidance):
            guidance = CustomGuidance(guidance)
        self.guidance, self.feedback, self.laplacian = guidance, feedback, laplacian
        self.costs = tuple(map(_as_cost, costs if isinstance(costs, Sequence) else [costs]))
        self.neighbours = 0 if guidance is None else guidance.neighbours

    def _derivatives(self, point: PathPoint) -> GuidanceDerivatives:
        if self.guidance is None:
            zero = jnp.zeros((), point.x.dtype)
            return GuidanceDerivatives(jnp.zeros_like(point.x), zero, zero)
        if point.anchor is None:
            raise ValueError("Guidance needs keypoints. Pass some, or leave the guidance out.")
        return self.guidance.derivatives(point.t, point.x, point.anchor, point.key)

    def _offset(self, point: PathPoint, g: GuidanceDerivatives) -> Scalar | float:
        """vᵀ∇G − uᵀ∇G, which does not depend on the control."""
        if self.feedback == "control":
            return 0.0
        return jnp.sum((point.drift - point.control) * g.gradient) + g.rate

    def _standing_cost(self, point: PathPoint, g: GuidanceDerivatives) -> Scalar:
        laplacian = jnp.abs(g.laplacian) if self.laplacian == "absolute" else g.laplacian
        costs = sum(cost(point.t, point.x, point.crowd) for cost in self.costs)
        return point.sigma**2 / 2 * laplacian + costs

    def __call__(self, point: PathPoint) -> Scalar:
        g = self._derivatives(point)
        cost = jnp.sum(point.control**2) / 2 + self._standing_cost(point, g)
        if self.guidance is None:
            return cost
        return cost + jnp.abs(jnp.sum(point.control * g.gradient) + self._offset(point, g))

    def optimal_control(self, momentum: Point, point: PathPoint) -> Point:
        """The control u(a) that attains the Hamiltonian's supremum for the momentum a."""
        g = self._derivatives(point)
        alignment = jnp.sum(momentum * g.gradient) + self._offset(point, g)
        size = jnp.sum(g.gradient**2)
        return momentum - jnp.clip(alignment / jnp.where(size > 0, size, 1), -1, 1) * g.gradient

    def hamiltonian(self, momentum: Point, point: PathPoint) -> Scalar:
        """H(a) = sup over u of aᵀu − L(u), at the point's time, position and prior."""
        control = self.optimal_control(momentum, point)
        drift = point.drift - point.control + control
        best = eqx.tree_at(lambda p: (p.control, p.drift), point, (control, drift))
        return jnp.sum(momentum * control) - self(best)

    def bregman_gap(self, momentum: Point, point: PathPoint) -> Scalar:
        """L(u) + H(a) − aᵀu, with u the point's control. It is zero where u(a) = u."""
        return self(point) + self.hamiltonian(momentum, point) - jnp.sum(momentum * point.control)


def _as_cost(cost: Callable[..., Scalar]) -> AbstractStateCost:
    if isinstance(cost, AbstractStateCost):
        return cost
    if isinstance(cost, AbstractObstacle):
        raise ValueError("`costs` holds a bare shape. Wrap it, as in `ObstacleCost(shape)`.")
    if isinstance(cost, type) or not callable(cost):
        raise ValueError(
            f"`costs` holds {cost!r}. Pass functions (t, x) -> cost, or instances such as "
            "`CongestionCost(1.0)`."
        )
    return FunctionCost(cost)


class ControlProblem(eqx.Module):
    """All that decides the best bridge between a pair.

    Attributes:
        diffusion: The whole SDE, unless its noise is `sigma` in every direction of a flat space.
    """

    objective: AbstractObjective
    prior: AbstractPrior
    keypoints: Keypoints | None
    sigma: Scalar
    diffusion: Diffusion | None = None

    @property
    def has_routes(self) -> bool:
        return self.keypoints is not None and self.keypoints.are_routes

    @property
    def costs(self) -> tuple[AbstractStateCost, ...]:
        return self.objective.costs if isinstance(self.objective, Lagrangian) else ()

    @property
    def has_exact_bridges(self) -> bool:
        """Whether the objective is energy and state costs, whose best bridge has a known law."""
        objective = self.objective  # A subclass may add terms of its own.
        return type(objective) is Lagrangian and not objective.guidance

    @property
    def is_kinetic(self) -> bool:
        """Whether the objective is the control's energy alone."""
        return self.has_exact_bridges and not self.costs

    @property
    def is_brownian(self) -> bool:
        """Whether the Brownian bridge is known to be the optimum."""
        return self.is_kinetic and type(self.prior) is Brownian and self.diffusion is None


def example_point(problem: ControlProblem, dim: int) -> PathPoint:
    """A point of the right shapes, for tracing the objective."""
    t, x = scalar(0.5), cast(Array, np.zeros(dim, np.float32))
    keypoints, neighbours, anchor = problem.keypoints, problem.objective.neighbours, None
    if neighbours > 0:
        if keypoints is None:
            raise ValueError("Guidance needs keypoints. Pass some, or leave the guidance out.")
        anchor = Anchor(x, t, keypoints.paths[:neighbours], keypoints.ts)
    return PathPoint(t, x, x, x, problem.sigma, anchor, Crowd(x, x[None], x[None]), jr.key(0))


def reads_crowd(cost: AbstractStateCost, dim: int) -> bool:
    """Whether a cost depends on the other particles."""
    t, x = scalar(0.5), cast(Array, np.zeros(dim, np.float32))
    return any(inputs_read(cost, t, x, Crowd(x, x[None], x[None]))[2:])


def without_crowd_costs(problem: ControlProblem, dim: int) -> ControlProblem:
    """The problem of a particle that travels alone."""
    costs = [cost for cost in problem.costs if not reads_crowd(cost, dim)]
    return dataclasses.replace(problem, objective=Lagrangian(costs=costs))


def current_costs(costs: Any, dim: int) -> tuple[AbstractStateCost, ...]:
    """The user's costs, checked, and as they compute now."""
    problem = ControlProblem(Lagrangian(costs=costs), Brownian(), None, scalar(1))
    return current_problem(problem, dim).costs


def current_problem(problem: ControlProblem, dim: int) -> ControlProblem:
    """With its objective as that computes now. A part that returns no one number is refused."""
    objective, point = problem.objective, example_point(problem, dim)
    if not isinstance(objective, Lagrangian):
        check_returns("objective", objective, (point,), ())
    elif objective.guidance is not None:
        check_returns("guidance", objective.guidance, (point.t, point.x, point.anchor), ())
    for cost in problem.costs:
        check_returns("costs", cost, (point.t, point.x, point.crowd), ())
    return dataclasses.replace(problem, objective=as_of_now(objective, operator.call, point))
