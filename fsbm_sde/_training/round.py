"""One round: draw pairs, fit their bridges, match a drift to them, and score it."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from .._arrays.checks import DivergenceError, check_finite
from .._arrays.devices import to_host
from .._arrays.distances import energy_distance
from .._arrays.random import even_draws, next_key
from .._arrays.types import Direction, HostPoints
from .._objective.problem import PathProblem
from .._objective.spline_fit import fit_splines
from .._paths.bridge import GaussianBridge
from .._sde.drift import Drift, Frame, Network
from .._sde.guided import GuidedSDE
from .._sde.priors import AbstractPrior
from .._sde.simulation import SIMULATION_BLOCK, simulate_guided
from .baseline import measure_baseline
from .fields import first_prior, with_own_field
from .history import Round
from .match import Draws, Examples, match
from .options import Settings
from .state import SCORED_ROWS, Setup, Side, State

_WORSE_THAN_NOTHING = 100.0  # A matching loss of 1 needs no network at all.


def _carry(
    sde: GuidedSDE, x: HostPoints, settings: Settings, rng: np.random.Generator
) -> HostPoints:
    """Where the SDE takes each row. Whole blocks, so that one compilation serves the fit."""
    padded = x[np.arange(max(len(x), SIMULATION_BLOCK)) % len(x)]
    ends = simulate_guided(
        sde,
        settings.problem.sigma,
        padded,
        np.ones(1, np.float32),
        rng,
        solver=settings.solver,
        steps=settings.solver_steps,
        mesh=settings.mesh,
    )
    remedy = "Raise `solver_steps`, or lower the guidance's strength or the learning rate."
    check_finite(ends, f"The {sde.direction} simulation", remedy)
    return ends[: len(x), 0]


def _pairs(
    leaving: Side,
    arriving: Side,
    opposite: GuidedSDE | None,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[HostPoints, HostPoints, Bool[np.ndarray, " n"]]:
    """The round's starts and ends, and which pairs are held back. The ends are always real."""
    if opposite is None:
        rows, starts = arriving.coupled, leaving.samples[leaving.coupled]
    else:
        rows = even_draws(rng, len(arriving.samples), settings.bridges)
        starts = _carry(opposite, arriving.samples[rows], settings, rng)
        partners = np.full(len(arriving.samples), -1)
        order = rng.permutation(len(arriving.known))  # A row with two partners takes each in turn.
        partners[arriving.known[order]] = leaving.known[order]
        starts = np.where(partners[rows, None] < 0, starts, leaving.samples[partners[rows]])
    return starts, arriving.samples[rows], arriving.held_back[rows]


def _bridges(
    x0: HostPoints,
    x1: HostPoints,
    prior: AbstractPrior,
    anchor_time: float,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[GaussianBridge, float | None]:
    """The pairs' bridges in forward time, and their mean objective."""
    bridges, costs = fit_splines(
        dataclasses.replace(settings.problem, prior=prior),
        x0,
        x1,
        anchor_time=anchor_time,
        steps=settings.spline_steps,
        key=next_key(rng),
        mesh=settings.mesh,
    )
    if costs is None:
        return bridges, None
    remedy = "Make the prior, the guidance and the costs, and their gradients, finite on the paths."
    for values in (costs, bridges.bend, bridges.log_width):
        check_finite(values, "The bridges' objective", remedy)
    return bridges, float(costs.mean())


def examples_from(bridges: GaussianBridge, frames: Frame, problem: PathProblem) -> Examples:
    """The bridges as the network sees them."""
    start, end = bridges.start - frames.first, bridges.end - frames.last
    bridges = dataclasses.replace(bridges, start=start, end=end)
    follows_routes = problem.objective.neighbours > 0 and problem.keypoints.are_routes  # pyright: ignore[reportOptionalMemberAccess]
    baseline = measure_baseline(bridges, float(problem.sigma), trim=follows_routes)
    return Examples(bridges, frames.features, baseline, problem.sigma)


def _train(
    network: Network, examples: Examples, held: Any, settings: Settings, rng: np.random.Generator
) -> tuple[Network, np.ndarray, np.ndarray, int]:
    dim = examples.bridges.start.shape[1]
    draws = Draws.make(held, dim, settings.steps, settings.batch_size, rng)
    if settings.problem.objective.neighbours > 0:  # Guidance makes bridges narrow.
        draws = draws.mirrored()
    network, helps, losses, made = to_host(
        match(
            to_host(network),
            examples,
            draws,
            settings.optimiser,
            settings.early_stopping,
            settings.mesh,
        )
    )
    losses = losses[:made]
    if not np.isfinite(losses).all() or losses[-1, 0] > _WORSE_THAN_NOTHING:
        raise DivergenceError(
            f"The matching loss diverged to {losses[-1, 0]:.3g}. Lower the "
            "optimiser's learning rate, and check that the network's outputs are finite."
        )
    return network, helps, losses, int(made) * draws.windows.shape[1]


def _score(
    sde: GuidedSDE, leaving: Side, arriving: Side, setup: Setup, rng: np.random.Generator
) -> tuple[float, float | None]:
    """The distance to the other side, and the error on held-out pairs."""
    x, y = (s.samples[rng.permutation(len(s.samples))[:SCORED_ROWS]] for s in (leaving, arriving))
    distance = energy_distance(_carry(sde, x, setup.settings, rng), y)
    if setup.held_out is None:
        return distance, None
    ends = (np.asarray(setup.held_out.source), np.asarray(setup.held_out.target))
    x, y = ends if sde.direction == "forward" else ends[::-1]
    misses = _carry(sde, x, setup.settings, rng) - y
    return distance, float(np.sqrt(np.mean(np.sum(misses**2, axis=1))))


@contextlib.contextmanager
def _timed(seconds: dict[str, float], phase: str) -> Iterator[None]:
    began = time.perf_counter()
    with jax.enable_x64(False):
        yield
    seconds[phase] = seconds.get(phase, 0.0) + time.perf_counter() - began


def step(state: State) -> tuple[State, Round]:
    """Runs one round: forward first, then backward and forward in turn.

    It changes nothing that it is given, and the same state always leads to the same model. It
    calls the compiled loops itself, so do not wrap it in `jit`.

    Returns:
        The next state, and the round's record.
    """
    setup, model, index = state._setup, state.model, len(state.history.rounds)
    settings, rng, seconds = setup.settings, np.random.default_rng([setup.seed, index]), {}
    forward = index % 2 == 0
    direction: Direction = "forward" if forward else "backward"
    leaving, arriving = (setup.source, setup.target) if forward else (setup.target, setup.source)
    own, opposite = (model.forward, model.backward) if forward else (model.backward, model.forward)
    # A drift that sees its start keeps the coupling that it is given: simulating adds only error.
    simulated = opposite if settings.drift == "markov" else None

    with _timed(seconds, "simulation"):
        starts, ends, held = _pairs(leaving, arriving, simulated, settings, rng)
    with _timed(seconds, "splines"):
        x0, x1 = (starts, ends) if forward else (ends, starts)
        anchor_time = float(forward != (simulated is None))  # The side that the pairs left from.
        prior = first_prior(x0, x1, settings, rng) if opposite is None else opposite.prior
        bridges, lagrangian = _bridges(x0, x1, prior, anchor_time, settings, rng)
    with _timed(seconds, "matching"):
        oriented = bridges if forward else bridges.reversed()
        frames = leaving.anchoring.frames(starts, leaving.guesses)
        examples = examples_from(oriented, frames, settings.problem)
        network = setup.first_network if own is None else own.learned.network
        network, helps, losses, steps = _train(network, examples, held, settings, rng)
        sde = GuidedSDE(
            Drift(network, helps, examples.baseline, leaving.anchoring), prior, direction
        )
    with _timed(seconds, "simulation"):
        sde = with_own_field(sde, leaving.samples, settings, rng)
        distance, pair_error = _score(sde, leaving, arriving, setup, rng)

    record = Round(
        index,
        direction,
        steps,
        bool(helps),
        losses[:, 0],
        losses[:, 1],
        lagrangian,
        distance,
        pair_error,
        seconds,
    )
    history = dataclasses.replace(state.history, rounds=(*state.history.rounds, record))
    return State(dataclasses.replace(model, **{direction: sde}), history, setup), record
