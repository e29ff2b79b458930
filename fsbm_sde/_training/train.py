"""Trains one direction's drift on a round's bridges."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._arrays.checks import DivergenceError
from .._arrays.devices import to_host
from .._objective.problem import PathProblem
from .._paths.bridge import GaussianBridge
from .._sde.drift import Frame, Network
from .._sde.router import Itinerary
from .baseline import measure_baseline
from .draws import Draws
from .match import Examples, match
from .settings import Settings

_WORSE_THAN_NOTHING = 100.0  # A matching loss of 1 needs no network at all.


class Trained(NamedTuple):
    """The network, whether it beats the baseline alone, its two losses, and the steps taken."""

    network: Network
    helps: Bool[np.ndarray, ""]
    losses: Float[np.ndarray, "checks 2"]
    steps: int


def examples_from(
    bridges: GaussianBridge, frames: Frame | Itinerary, problem: PathProblem
) -> Examples:
    """The bridges as the network sees them."""
    start, end = bridges.start - frames.first, bridges.end - frames.last
    bridges = dataclasses.replace(bridges, start=start, end=end)
    trim = problem.objective.neighbours > 0 and problem.keypoints.are_routes  # pyright: ignore[reportOptionalMemberAccess]
    if isinstance(frames, Itinerary):  # No start is a stray in a frame of its own.
        trim, bent = False, bridges.bend.shape[1] > 0
        bridges = dataclasses.replace(bridges, bend=bridges.bend - frames.bend) if bent else bridges
    baseline = measure_baseline(bridges, float(problem.sigma), trim)
    return Examples(bridges, frames.features, baseline, problem.sigma)


def _draws(
    examples: Examples, held: Bool[np.ndarray, " n"], settings: Settings, rng: np.random.Generator
) -> Draws:
    dim = examples.bridges.start.shape[1]
    draws = Draws.make(held, dim, settings.steps, settings.batch_size, rng)
    # Guidance makes bridges narrow.
    return draws.mirrored() if settings.problem.objective.neighbours > 0 else draws


def _arguments(network: Network, examples: Examples, draws: Draws, settings: Settings) -> Any:
    options = (settings.optimiser, settings.early_stopping, settings.mesh)
    return to_host(network), examples, draws, *options


def compile_training(
    network: Network, examples: Examples, held: Bool[np.ndarray, " n"], settings: Settings
) -> None:
    """Prepares `train` for examples of these shapes."""
    draws = _draws(examples, held, settings, np.random.default_rng(0))
    match.compile(*_arguments(network, examples, draws, settings))


def train(
    network: Network,
    examples: Examples,
    held: Bool[np.ndarray, " n"],
    settings: Settings,
    rng: np.random.Generator,
) -> Trained:
    """Matches the network to the examples that are not `held` back."""
    draws = _draws(examples, held, settings, rng)
    network, helps, losses, made = to_host(match(*_arguments(network, examples, draws, settings)))
    losses = losses[:made]
    if not np.isfinite(losses).all() or losses[-1, 0] > _WORSE_THAN_NOTHING:
        raise DivergenceError(
            f"The matching loss diverged to {losses[-1, 0]:.3g}. Lower the "
            "optimiser's learning rate, and check that the network's outputs are finite."
        )
    return Trained(network, helps, losses, int(draws.counts[:made].sum()))
