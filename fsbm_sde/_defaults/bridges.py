"""Whether bridges stay Gaussian, or are drawn from their exact law."""

import dataclasses
from typing import Any

import numpy as np

from .._arrays.types import HostPoints, scalar
from .._objective.bridge_fit import BridgeFitter
from .._objective.lagrangian import Lagrangian
from .._objective.problem import PathProblem, reads_crowd
from .._objective.secants import STEP, SecantCost, jumps
from .._paths.hold import Hold
from .._sde.linearity import Linearity, probes
from .._sde.population import depends_on_population
from .choices import Choice

_PROBES = 4096
_MOST_DIM_FOR_SECANTS = 8  # Each coordinate takes two more calls.


def exact_bridges(
    given: dict[str, Any], problem: PathProblem, prior: Linearity, hold: Hold | None
) -> Choice:
    asked = given.get("exact_bridges", False)
    if asked not in (True, False):
        raise ValueError(f"`exact_bridges` is {asked!r}. Pass True or False.")
    if not problem.has_exact_bridges:
        if asked:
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


def slopes(
    fitter: BridgeFitter, prior: Linearity, source: HostPoints, target: HostPoints
) -> Choice:
    """The fitter, with secants for each part whose gradient would lead the bridges astray."""
    problem, sigma, dim = fitter.problem, float(fitter.problem.sigma), source.shape[1]
    if dim > _MOST_DIM_FOR_SECANTS:
        return Choice(fitter, "")
    points = probes(source, target, sigma, _PROBES, np.random.default_rng(0))
    may_jump = not (prior.linear or depends_on_population(problem.prior))
    prior_jumps = may_jump and jumps(problem.prior, points, sigma)
    jumping = [not reads_crowd(c, dim) and jumps(c, points, sigma) for c in problem.costs]
    if not (prior_jumps or any(jumping)):
        return Choice(fitter, "")
    costs = [
        SecantCost(cost, scalar(STEP * sigma)) if cost_jumps else cost
        for cost, cost_jumps in zip(problem.costs, jumping, strict=True)
    ]
    problem = dataclasses.replace(problem, objective=Lagrangian(costs=costs))
    fitter = dataclasses.replace(fitter, problem=problem, prior_jumps=prior_jumps)
    return Choice(fitter, "finite differences, since the prior or a cost jumps")
