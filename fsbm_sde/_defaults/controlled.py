"""The parts for a prior that is simulated as it is: guided bridges, and a control on its noise."""

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import as_float32
from .._bridges.guide import Goal
from .._bridges.guided import GuidedBridges
from .._matching.averaging import AveragedDescent
from .._matching.control import FeedbackMatching
from .._matching.optimiser import check_optimiser, soap_for_averaging
from .._objective.guidance import DistanceGuidance
from .._reference.diffusion import Diffusion, FreeEnds
from .._sde.networks import ResidualMLP, build_network
from .case import Case
from .options import Choice, Choices

STEPS, BATCH_SIZE, PAIRS = 4000, 1024, 2048
_MISS, _LEAST_MISS = 0.05, 0.005  # Of the end's spread; and of the noise.
_ROWS, _REPEATS = 512, 3


def steering_width(dim: int) -> int:
    return int(np.clip(16 * round(2 + dim / 8), 32, 128))


def _goal(case: Case, diffusion: Diffusion) -> Goal:
    """A bridge may miss its end by a little of the target's spread, or of the noise's reach."""
    (source, target), sigma = case.samples, float(diffusion.sigma)
    starts = random.spread_out(source, _ROWS)
    key = random.fold_in(case.key, "goal")
    free = FreeEnds.of(diffusion, starts, case.steps_for_prior, key).covariance
    least = (_LEAST_MISS * sigma) ** 2 * np.eye(case.dim)
    spreads = (np.cov(target.T, ddof=0).reshape(free.shape), free)
    precision = sum(np.linalg.inv(_MISS**2 * spread + least) for spread in spreads)
    guidance, attraction = getattr(case.control.objective, "guidance", None), np.zeros(case.dim)
    if isinstance(guidance, DistanceGuidance):
        # The cost 2G draws a Brownian path back at this rate. Each column's distance counts in the
        # noise that reaches it so soon, which gives a column without noise the same rate.
        rate = max(2 * float(guidance._strength(case.dim)) ** 0.5, 1.0)
        soon = np.diag(
            FreeEnds.of(diffusion, starts, case.steps_for_prior, key, 1 / rate).covariance
        )
        pull = 4 * float(guidance._strength(case.dim)) / rate
        attraction = np.where(soon > 0, pull / (soon + (_LEAST_MISS * sigma) ** 2), 0)
    return Goal(as_float32(precision), as_float32(attraction))


def guided_bridges(case: Case, diffusion: Diffusion, mesh: Mesh | None) -> GuidedBridges:
    control = case.control
    return GuidedBridges(
        diffusion=diffusion,
        costs=control.costs,
        goal=_goal(case, diffusion),
        routes=control.keypoints if control.objective.neighbours else None,
        steps=(case.request.steps or STEPS) // 4,
        solver_steps=case.steps_for_prior,
        width=steering_width(case.dim),
        mesh=mesh,
    )


def network_sizes(case: Case, diffusion: Diffusion) -> tuple[int, int]:
    """The lengths of the network's input and output. See `ControlledDrift`."""
    conditioning, place = case.inputs.conditioning, case.dim + len(diffusion.space.angles)
    memory = case.drift.sees_start * case.dim + (conditioning.width if conditioning else 0)
    seen = place + 2 * case.dim + (2 * place + memory) * bool(memory)
    channels = len(diffusion.channels)
    return place + seen + 2 * channels, 3 * channels


def feedback_matching(
    choices: Choices, case: Case, diffusion: Diffusion, mesh: Mesh | None, key: PRNGKeyArray
) -> FeedbackMatching:
    request, sizes = case.request, network_sizes(case, diffusion)
    steps = choices.count("steps", Choice(STEPS, "the noise's increments are nearly all chance"))
    width = max(steering_width(case.dim), 48)
    usual = ResidualMLP(*sizes, width=width, blocks=2, layers=1, key=key)
    network = choices.take("network", Choice(usual, f"2 blocks of width {width}"))
    network = build_network(network, *sizes, key)
    optimiser = choices.take("optimiser", Choice(soap_for_averaging(steps), "SOAP, averaged"))
    check_optimiser(request.optimiser, network)
    batch_size = choices.count("batch_size", Choice(BATCH_SIZE, "large, for so noisy a target"))
    early_stopping = request.early_stopping is not False
    descent = AveragedDescent(optimiser, steps, batch_size, early_stopping, mesh)
    return FeedbackMatching(
        network, descent, request.solver_steps, 1 if request.steps else _REPEATS
    )
