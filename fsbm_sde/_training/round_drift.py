"""A round's third step: one drift that matches all the bridges."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from .._arrays.types import HostPoints
from .._matching.drift_regression import DriftRegression, Regressed
from .._matching.spread_correction import log_stretch, stretched
from .._paths.bridge import GaussianBridge
from .._paths.spline import KNOTS
from .._sde.drift import Baseline, Drift, Network
from .._sde.guided import GuidedSDE
from .energy import control_energy
from .population_field import with_own_field
from .round_bridges import Bridges
from .round_pairs import Pairs
from .turn import Turn

_MOST_ROWS_FOR_SPREAD = 8192
_AFTER_ANY_HOLD = 0.85  # An earlier stretch would be wiped out.


def _regression(turn: Turn, pairs: Pairs, paths: GaussianBridge) -> DriftRegression:
    settings = turn.settings
    return DriftRegression.on(
        paths, pairs.frames, pairs.held_back, settings.problem, settings.mixes, settings.structure
    )


def compile_matching(turn: Turn, pairs: Pairs) -> None:
    """For a spare core, while splines are fitted. Brownian bridges have none to wait for."""
    if not turn.settings.problem.is_brownian:
        straight = GaussianBridge.brownian(pairs.starts, pairs.ends, KNOTS)
        _regression(turn, pairs, straight).compile(turn.network, turn.settings.schedule)


def match_drift(
    turn: Turn, pairs: Pairs, bridges: Bridges, wait_for_compilation: Callable[[], None]
) -> tuple[GuidedSDE, Regressed]:
    settings = turn.settings

    def sde_of(network: Network, helps: Bool[np.ndarray, ""], baseline: Baseline) -> GuidedSDE:
        drift = Drift(
            network, helps, baseline, turn.leaving.anchoring, None, turn.leaving.conditioning
        )
        return GuidedSDE(drift, bridges.prior, turn.direction)

    def compile_simulation(turn: Turn) -> None:
        untrained = sde_of(turn.network, np.array(False), regression.examples.baseline)
        turn.carry_rows(untrained, np.zeros(1, int))
        control_energy(untrained, bridges.paths, pairs.frames, settings.problem.sigma)

    with turn.phase("matching"):
        regression = _regression(turn, pairs, bridges.paths)
        with turn.ahead(compile_simulation):
            wait_for_compilation()
            regressed = regression.solve(turn.network, settings.schedule, turn.rng)
    with turn.phase("simulation"):
        sde = _with_right_spread(
            turn, sde_of(regressed.network, regressed.helps, regressed.baseline)
        )
        return with_own_field(turn, sde), regressed


def _found_and_wanted(turn: Turn, sde: GuidedSDE) -> tuple[HostPoints, HostPoints]:
    """Outputs, and the rows that they should be like; both less any condition's mean."""
    leaving, arriving = turn.leaving, turn.arriving
    count = min(turn.settings.bridges, _MOST_ROWS_FOR_SPREAD)
    if leaving.census.groups is None:
        found = turn.carry_rows(sde, leaving.census.draw(turn.rng, count))
        return found, arriving.census.typical(arriving.samples)
    starts, goal = turn.some_rows(count)
    starts = np.tile(starts, count // len(starts))
    found = turn.carry_rows(sde, starts) - turn.far_means(leaving, starts)
    return found, arriving.samples[goal] - turn.far_means(arriving, goal)


def _with_right_spread(turn: Turn, sde: GuidedSDE) -> GuidedSDE:
    """The SDE, stretched so that it carries the near side to the spread of the far one."""
    drift = sde.learned
    is_held = turn.settings.hold is not None
    # The baseline alone is exact, unless it spreads as fast as after a hold. Other kinds of drift
    # treat training starts unlike new ones, and a stretch would push paths off their routes.
    smooths = drift.uses_network and not drift.anchoring.sees_start
    if not (is_held or (smooths and turn.settings.problem.is_kinetic)):
        return sde
    log = log_stretch(*_found_and_wanted(turn, sde), drift.baseline.mean[-1])
    baseline = stretched(drift.baseline, log, _AFTER_ANY_HOLD if is_held else 0.0)
    drift = dataclasses.replace(drift, baseline=baseline)
    return dataclasses.replace(sde, learned=drift)
