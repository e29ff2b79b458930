"""Runs a trained SDE during a fit, and scores where it goes."""

import numpy as np

from .._arrays.checks import check_finite
from .._arrays.devices import block_rows
from .._arrays.distances import energy_distance
from .._arrays.types import HostPaths, HostPoints, HostTimes
from .._paths.prediction import SCORED_TIMES, at_scored_times, copies, path_energies
from .._sde.guided import GuidedSDE
from .._sde.simulation import SIMULATION_BLOCK, simulate_guided
from .settings import Settings
from .state import SCORED_ROWS, Setup, Side

_SCORED_ROUTES, _DRAWS = 512, 16


def carry(
    sde: GuidedSDE, x: HostPoints, settings: Settings, rng: np.random.Generator
) -> HostPoints:
    """Where the SDE takes each row."""
    return _paths(sde, x, np.ones(1), settings, rng)[:, 0]


def _paths(
    sde: GuidedSDE,
    x: HostPoints,
    own_times: HostTimes,
    settings: Settings,
    rng: np.random.Generator,
) -> HostPaths:
    """Simulates whole blocks, so that one compilation serves the fit."""
    padded = x[np.arange(max(len(x), block_rows(SIMULATION_BLOCK))) % len(x)]
    paths = simulate_guided(
        sde,
        settings.problem.sigma,
        padded,
        own_times.astype(np.float32),
        rng,
        solver=settings.solver,
        steps=settings.solver_steps,
        mesh=settings.mesh,
    )
    remedy = "Raise `solver_steps`, or lower the guidance's strength or the learning rate."
    check_finite(paths, f"The {sde.direction} simulation", remedy)
    return paths[: len(x)]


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


def score_paths(
    sde: GuidedSDE, setup: Setup, rng: np.random.Generator
) -> tuple[float | None, float | None, float | None]:
    """The energy score on held-out routes; that of copying; and the gap's standard error."""
    if setup.held_out is None or not setup.held_out.are_routes:
        return None, None, None
    known = setup.settings.problem.keypoints
    own_order = np.s_[:, :: 1 if sde.direction == "forward" else -1]
    truth = at_scored_times(setup.held_out)[own_order]
    truth = truth[rng.permutation(len(truth))[:_SCORED_ROUTES]]
    starts = truth[:, 0].astype(np.float32)
    paths = _paths(sde, starts.repeat(_DRAWS, axis=0), SCORED_TIMES, setup.settings, rng)
    ours = path_energies(paths.reshape(len(truth), _DRAWS, *truth.shape[1:]), truth)
    if known is None or not known.are_routes:
        return float(ours.mean()), None, None
    copied = path_energies(copies(at_scored_times(known)[own_order], starts, _DRAWS, rng), truth)
    error = float(np.std(ours - copied, ddof=1) / np.sqrt(len(truth))) if len(truth) > 1 else None
    return float(ours.mean()), float(copied.mean()), error
