"""Runs a trained SDE during a fit, and scores where it ends."""

import numpy as np

from .._arrays.checks import check_finite
from .._arrays.devices import block_rows
from .._arrays.distances import energy_distance
from .._arrays.types import HostPoints
from .._sde.guided import GuidedSDE
from .._sde.simulation import SIMULATION_BLOCK, simulate_guided
from .settings import Settings
from .state import SCORED_ROWS, Setup, Side


def carry(
    sde: GuidedSDE, x: HostPoints, settings: Settings, rng: np.random.Generator
) -> HostPoints:
    """Where the SDE takes each row. Whole blocks, so that one compilation serves the fit."""
    padded = x[np.arange(max(len(x), block_rows(SIMULATION_BLOCK))) % len(x)]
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


def score(
    sde: GuidedSDE, leaving: Side, arriving: Side, setup: Setup, rng: np.random.Generator
) -> tuple[float, float | None]:
    """The distance to the other side, and the error on held-out pairs."""
    x, y = (s.samples[rng.permutation(len(s.samples))[:SCORED_ROWS]] for s in (leaving, arriving))
    distance = energy_distance(carry(sde, x, setup.settings, rng), y)
    if setup.held_out is None:
        return distance, None
    ends = (np.asarray(setup.held_out.source), np.asarray(setup.held_out.target))
    x, y = ends if sde.direction == "forward" else ends[::-1]
    misses = carry(sde, x, setup.settings, rng) - y
    return distance, float(np.sqrt(np.mean(np.sum(misses**2, axis=1))))
