"""Which bridges join the pairs: Brownian ones, Gaussian splines, or draws from their exact law."""

import dataclasses
from typing import NamedTuple

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints, scalar
from .._bridges.guided import GuidedBridges
from .._bridges.kinds import (
    AbstractBridges,
    BrownianBridges,
    HeldBridges,
    Hold,
    SampledBridges,
    ScoutedBridges,
    SplineBridges,
)
from .._bridges.secants import STEP, SecantCost, jumps
from .._bridges.splines import SplineRates
from .._objective.lagrangian import ControlProblem, Lagrangian, reads_crowd, without_crowd_costs
from .._reference.linearity import Linearity, probes
from .._reference.population import depends_on_population
from .case import Case
from .controlled import guided_bridges
from .live_trial import hold_for_live
from .options import Choice, Choices, Request

_PROBES = 4096
_MOST_DIM_FOR_SECANTS = 8  # Each coordinate takes two more calls.


def _exact_bridges(
    request: Request, problem: ControlProblem, prior: Linearity, hold: Hold | None
) -> Choice:
    if not problem.has_exact_bridges:
        if request.exact_bridges:
            raise ValueError(
                "`exact_bridges=True` cannot serve feedback or an objective of your own, which "
                'score a Gaussian bridge. Leave it out, or pass `guidance="none"`.'
            )
        return Choice(False, "feedback, or your own objective, scores a Gaussian bridge")
    if hold is not None:
        return Choice(False, "the hold sets the bridges' shape")
    if problem.is_kinetic and prior.linear and prior.diagonal:
        return Choice(False, "the Gaussian bridge is already exact")
    return Choice(True, "one Gaussian cannot follow this prior or these costs")


def _slopes(
    splines: SplineBridges,
    prior: Linearity,
    source: HostPoints,
    target: HostPoints,
    key: PRNGKeyArray,
) -> Choice:
    """The splines, with secants for each part whose gradient would lead the bridges astray."""
    problem, sigma, dim = splines.control, float(splines.control.sigma), source.shape[1]
    if dim > _MOST_DIM_FOR_SECANTS:
        return Choice(splines, "")
    points = probes(source, target, sigma, _PROBES, random.fold_in(key, 0))
    may_jump = not (prior.linear or depends_on_population(problem.prior))
    prior_jumps = may_jump and jumps(problem.prior, points, sigma, key)
    jumping = [not reads_crowd(c, dim) and jumps(c, points, sigma, key) for c in problem.costs]
    if not (prior_jumps or any(jumping)):
        return Choice(splines, "")
    costs = [
        SecantCost(cost, scalar(STEP * sigma)) if cost_jumps else cost
        for cost, cost_jumps in zip(problem.costs, jumping, strict=True)
    ]
    problem = dataclasses.replace(problem, objective=Lagrangian(costs=costs))
    splines = dataclasses.replace(splines, control=problem, prior_jumps=prior_jumps)
    return Choice(splines, "finite differences, since the prior or a cost jumps")


def _spline_steps(problem: ControlProblem, dim: int) -> Choice:
    if not problem.is_kinetic and not problem.has_routes and dim <= 8:
        return Choice(160, "bridges must find their way with no route to start from")
    return Choice(40, "bridges start near their optimum, or cost much to move")


def _sampling_steps(dim: int) -> Choice:
    if dim <= 8:
        return Choice(120, "enough to pass between a bridge's modes")
    return Choice(24, "few, since each costs much in many dimensions")


def spline_rates(problem: ControlProblem) -> Choice:
    usual = SplineRates()
    if problem.is_kinetic:
        gentle = usual._replace(bend=0.3 * usual.bend, width=0.3 * usual.width)
        return Choice(gentle, "short steps, since energy alone has a smooth optimum")
    if problem.objective.neighbours > 0:
        return Choice(usual._replace(journey=0.2), "short steps, since bridges start on a route")
    return Choice(usual, "steps in proportion to the journeys")


def _sampled(splines: SplineBridges, steps: int, dim: int) -> AbstractBridges:
    alone = without_crowd_costs(splines.control, dim)
    if len(alone.costs) == len(splines.control.costs):
        return SampledBridges(splines, steps)
    return ScoutedBridges(
        SampledBridges(dataclasses.replace(splines, control=alone), steps), splines
    )


class ChosenBridges(NamedTuple):
    """The part, and what the other defaults and the report must know of it."""

    part: AbstractBridges | GuidedBridges
    splines: SplineBridges | None
    mesh: Mesh | None
    are_sampled: bool
    hold: Hold | None
    settings: dict[str, int | str]


def choose_bridges(choices: Choices, case: Case, mesh: Mesh | None) -> ChosenBridges:
    control, request, dim = case.control, case.request, case.dim
    if control.diffusion is not None:
        choices.set_aside("spline_steps", "sampling_steps")
        return ChosenBridges(
            guided_bridges(case, control.diffusion, mesh), None, mesh, True, None, {}
        )
    keys = random.stream(random.fold_in(case.key, "bridges"))
    hold = choices.note(
        "hold", hold_for_live(request, control, case.drift, *case.samples, next(keys))
    )
    is_exact = choices.take("exact_bridges", _exact_bridges(request, control, case.linearity, hold))
    steps = choices.count("spline_steps", _spline_steps(control, dim))
    rates = choices.note("spline rates", spline_rates(control))
    # A chain or a hold gives the bridges their final shape, and needs only a start.
    converges = request.spline_steps is None and hold is None and not is_exact
    splines = SplineBridges(control, steps, rates, mesh, converges=converges)
    sampling_steps = choices.count("sampling_steps", _sampling_steps(dim))
    settings: dict[str, int | str] = {"spline_steps": steps}
    are_sampled = bool(is_exact) and not control.is_brownian
    if are_sampled:
        splines = choices.note(
            "slopes", _slopes(splines, case.linearity, *case.samples, next(keys))
        )
        part, settings["sampling_steps"] = _sampled(splines, sampling_steps, dim), sampling_steps
    elif control.is_brownian:
        part = BrownianBridges()
        choices.set_aside("spline_steps", "sampling_steps", "spline rates", "exact_bridges")
    else:
        part = splines
        choices.set_aside("sampling_steps")
    if "hold" in choices.reasons:
        settings["hold"] = "none" if hold is None else f"until {hold.release}"
    return ChosenBridges(
        part if hold is None else HeldBridges(part, hold),
        splines,
        mesh,
        are_sampled,
        hold,
        settings,
    )
