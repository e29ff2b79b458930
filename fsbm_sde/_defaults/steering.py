"""Whether the gap is measured, and whether steered bridges stand by to close it."""

import dataclasses

from jaxtyping import PRNGKeyArray

from .._bridges.steered import SteeredBridges
from .._coupling.pairs import AbstractPairs, SimulatedPairs
from .._diagnostics.findings import Cause
from .._matching.averaging import AveragedDescent
from .._matching.increments import ControlMatching
from .._matching.matching import Matching
from .._matching.optimiser import soap_for_averaging
from .._methods.steered_matching import SteeredMatching
from .._objective.lagrangian import reads_crowd
from .._reference.population import depends_on_population
from .._sde.networks import ResidualMLP
from .bridges import ChosenBridges
from .case import Case
from .controlled import BATCH_SIZE, PAIRS, STEPS, steering_width
from .matching import input_size
from .options import Choice

_LEAST_STEPS = 1500  # Whoever passes fewer wants a quick fit.


def asks_for_bridge(case: Case, bridges: ChosenBridges) -> bool:
    """Whether the answer is the Schrödinger bridge of particles that each travel alone."""
    control = case.control
    is_led = control.keypoints is not None or case.drift.sees_start or bridges.hold is not None
    if is_led or not control.has_exact_bridges or depends_on_population(control.prior):
        return False
    return not any(reads_crowd(cost, case.dim) for cost in control.costs)


def may_steer(case: Case, bridges: ChosenBridges) -> Choice:
    request = case.request
    if case.control.is_brownian or case.control.diffusion or not asks_for_bridge(case, bridges):
        return Choice(False, "")
    if request.exact_bridges is None and (request.steps or STEPS) < _LEAST_STEPS:
        return Choice(False, "not tried in so few `steps`, unless you pass `exact_bridges=True`")
    is_refused = request.exact_bridges is False
    return Choice(
        not is_refused,
        "" if is_refused else "tried only if the gap is large, with sizes of their own",
    )


def cause_of_gap(case: Case, bridges: ChosenBridges) -> Cause | None:
    """The likeliest cause of a large gap; None where there is no gap to measure."""
    if not asks_for_bridge(case, bridges):
        return None
    needs_no_trial = case.control.is_brownian or case.control.diffusion is not None
    is_unsteered = not needs_no_trial and not may_steer(case, bridges).value
    return Cause.NOT_STEERED if is_unsteered else Cause.OFF_THE_BRIDGE


def steered_matching(
    case: Case, pairs: AbstractPairs, usual: Matching, key: PRNGKeyArray
) -> SteeredMatching:
    """The user's sizes hold here too. The others differ from those of the `usual` matching."""
    request, dim, inputs = case.request, case.dim, input_size(case)
    steps, width = request.steps or STEPS, steering_width(dim)
    count = request.bridges or PAIRS
    if isinstance(pairs, SimulatedPairs):
        pairs = dataclasses.replace(pairs, count=count)
    network = ResidualMLP(inputs, dim, width=width // 2, blocks=1, layers=1, key=key)
    of_prior = ResidualMLP(
        inputs + 2 * dim, 2 * dim, width=max(width, 48), blocks=2, layers=1, key=key
    )
    descent = AveragedDescent(
        optimiser=request.optimiser or soap_for_averaging(steps),
        steps=steps,
        batch_size=request.batch_size or max(usual.batch_size, BATCH_SIZE),
        early_stopping=usual.early_stopping,
        mesh=usual.mesh,
    )
    networks = (network if request.network is None else usual.network, of_prior)
    matching = ControlMatching(networks, descent, request.solver_steps)
    steer = SteeredBridges(case.control, count, steps // 4, case.steps_for_prior, width, usual.mesh)
    return SteeredMatching(pairs, steer, matching)
