"""One round: draw pairs, fit their bridges, match a drift to them, and score it."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool

from .._arrays.checks import check_finite
from .._arrays.random import even_draws, next_key
from .._arrays.threads import meanwhile
from .._arrays.types import Direction, HostPaths, HostPoints
from .._objective.spline_fit import fit_splines
from .._paths.bridge import GaussianBridge
from .._paths.spline import KNOTS
from .._sde.drift import Drift, Frame, Network
from .._sde.guided import GuidedSDE
from .._sde.priors import AbstractPrior
from .._sde.router import Itinerary, Router, draw_itineraries
from .calibration import calibrated
from .fields import first_prior, with_own_field
from .history import Round
from .scoring import carry, score, score_paths
from .settings import Settings
from .state import Side, State
from .train import compile_training, examples_from, train


def _pairs(
    leaving: Side,
    arriving: Side,
    opposite: GuidedSDE | None,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[HostPoints, HostPoints, Frame | Itinerary, Bool[np.ndarray, " n"]]:
    """The round's starts, their ends and frames, and which pairs are held back."""
    if isinstance(leaving.anchoring, Router):
        rows = even_draws(rng, len(leaving.samples), settings.bridges)
        drawn = draw_itineraries(leaving.anchoring, leaving.samples[rows], rng)
        return drawn.first, drawn.last, drawn, leaving.held_back[rows]
    if opposite is None:
        rows, starts = arriving.coupled, leaving.samples[leaving.coupled]
    else:
        rows = even_draws(rng, len(arriving.samples), settings.bridges)
        starts = carry(opposite, arriving.samples[rows], settings, rng)
        partners = np.full(len(arriving.samples), -1)
        order = rng.permutation(len(arriving.known))  # A row with two partners takes each in turn.
        partners[arriving.known[order]] = leaving.known[order]
        starts = np.where(partners[rows, None] < 0, starts, leaving.samples[partners[rows]])
    frames = leaving.anchoring.frames(starts, leaving.guesses)
    return starts, arriving.samples[rows], frames, arriving.held_back[rows]


def _bridges(
    x0: HostPoints,
    x1: HostPoints,
    guides: HostPaths | None,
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
        guides=guides,
    )
    if costs is None:
        return bridges, None
    remedy = "Make the prior, the guidance and the costs, and their gradients, finite on the paths."
    for values in (costs, bridges.bend, bridges.log_width):
        check_finite(values, "The bridges' objective", remedy)
    return bridges, float(costs.mean())


@contextlib.contextmanager
def _timed(seconds: dict[str, float], phase: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[phase] = seconds.get(phase, 0.0) + time.perf_counter() - began


def step(state: State) -> tuple[State, Round]:
    """Runs one round: forward first, then backward and forward in turn.

    It changes nothing that it is given, and the same state always leads to the same model. It
    calls the compiled loops itself, so do not wrap it in `jit`.

    Returns:
        The next state, and the round's record.
    """
    with jax.enable_x64(False):
        return _step(state)


def _step(state: State) -> tuple[State, Round]:
    setup, model, index = state._setup, state.model, len(state.history.rounds)
    settings, rng, seconds = setup.settings, np.random.default_rng([setup.seed, index]), {}
    forward = index % 2 == 0
    direction: Direction = "forward" if forward else "backward"
    leaving, arriving = (setup.source, setup.target) if forward else (setup.target, setup.source)
    own, opposite = (model.forward, model.backward) if forward else (model.backward, model.forward)
    # A drift that sees its start keeps the coupling that it is given: simulating adds only error.
    simulated = opposite if settings.drift == "markov" else None

    network = setup.first_network if own is None else own.learned.network
    # Each loop compiles while the one before it runs. Several hosts must keep to one order.
    compiles_ahead = index == 0 and settings.mesh is None

    with _timed(seconds, "simulation"):
        starts, ends, frames, held = _pairs(leaving, arriving, simulated, settings, rng)

    def compile_matching() -> None:
        straight = GaussianBridge.brownian(starts, ends, KNOTS)
        compile_training(network, examples_from(straight, frames, settings.problem), held, settings)

    fits_splines = not settings.problem.is_brownian
    with _timed(seconds, "splines"), meanwhile(compile_matching, compiles_ahead and fits_splines):
        x0, x1 = (starts, ends) if forward else (ends, starts)
        anchor_time = float(forward != (simulated is None))  # The side that the pairs left from.
        prior = first_prior(x0, x1, settings, rng) if opposite is None else opposite.prior
        guides = frames.path[:, :: 1 if forward else -1] if isinstance(frames, Itinerary) else None
        bridges, lagrangian = _bridges(x0, x1, guides, prior, anchor_time, settings, rng)

    def sde_of(network: Network, helps: Bool[np.ndarray, ""]) -> GuidedSDE:
        drift = Drift(network, helps, examples.baseline, leaving.anchoring)
        return GuidedSDE(drift, prior, direction)

    def compile_simulation() -> None:
        carry(sde_of(network, np.array(False)), starts[:1], settings, np.random.default_rng(0))

    with _timed(seconds, "matching"):
        oriented = bridges if forward else bridges.reversed()
        examples = examples_from(oriented, frames, settings.problem)
        with meanwhile(compile_simulation, compiles_ahead):
            trained = train(network, examples, held, settings, rng)
    with _timed(seconds, "simulation"):
        sde = sde_of(trained.network, trained.helps)
        sde = calibrated(sde, leaving.samples, arriving.samples, settings, rng)
        sde = with_own_field(sde, leaving.samples, settings, rng)
        distance, pair_error = score(sde, leaving, arriving, setup, rng)
        path_scores = score_paths(sde, setup, rng)

    record = Round(
        index,
        direction,
        trained.steps,
        bool(trained.helps),
        trained.losses[:, 0],
        trained.losses[:, 1],
        lagrangian,
        distance,
        pair_error,
        seconds,
        *path_scores,
    )
    history = dataclasses.replace(state.history, rounds=(*state.history.rounds, record))
    return State(dataclasses.replace(model, **{direction: sde}), history, setup), record
