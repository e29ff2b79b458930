"""A round's third step: one drift that matches all the bridges."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from .._arrays.random import even_draws
from .._matching.drift_regression import DriftRegression, Regressed
from .._matching.spread_correction import log_stretch, stretched
from .._sde.drift import Baseline, Drift, Network
from .._sde.guided import GuidedSDE
from .energy import control_energy
from .population_field import with_own_field
from .round_bridges import Bridges
from .round_pairs import Pairs
from .turn import Turn

_MOST_ROWS_FOR_SPREAD = 8192
_AFTER_ANY_HOLD = 0.85  # An earlier stretch would be wiped out.


def match_drift(turn: Turn, pairs: Pairs, bridges: Bridges) -> tuple[GuidedSDE, Regressed]:
    settings = turn.settings

    def sde_of(network: Network, helps: Bool[np.ndarray, ""], baseline: Baseline) -> GuidedSDE:
        drift = Drift(network, helps, baseline, turn.leaving.anchoring)
        return GuidedSDE(drift, bridges.prior, turn.direction)

    def compile_simulation(turn: Turn) -> None:
        untrained = sde_of(turn.network, np.array(False), regression.examples.baseline)
        turn.carry(untrained, pairs.starts[:1])
        control_energy(untrained, bridges.paths, pairs.frames, settings.problem.sigma)

    with turn.phase("matching"):
        regression = DriftRegression.on(
            bridges.paths,
            pairs.frames,
            pairs.held_back,
            settings.problem,
            settings.mixes,
            settings.structure,
        )
    with turn.phase("matching", compile_simulation):
        regressed = regression.solve(turn.network, settings.schedule, turn.rng)
    with turn.phase("simulation"):
        sde = _with_right_spread(
            turn, sde_of(regressed.network, regressed.helps, regressed.baseline)
        )
        return with_own_field(turn, sde), regressed


def _with_right_spread(turn: Turn, sde: GuidedSDE) -> GuidedSDE:
    """The SDE, stretched so that it carries the near side to the spread of the far one."""
    drift, starts = sde.learned, turn.leaving.samples
    is_held = turn.settings.hold is not None
    # The baseline alone is exact, unless it spreads as fast as after a hold. Other kinds of drift
    # treat training starts unlike new ones, and a stretch would push paths off their routes.
    smooths = drift.uses_network and not drift.anchoring.sees_start
    if not (is_held or (smooths and turn.settings.problem.is_kinetic)):
        return sde
    rows = even_draws(turn.rng, len(starts), min(turn.settings.bridges, _MOST_ROWS_FOR_SPREAD))
    log = log_stretch(turn.carry(sde, starts[rows]), turn.arriving.samples, drift.baseline.mean[-1])
    baseline = stretched(drift.baseline, log, _AFTER_ANY_HOLD if is_held else 0.0)
    drift = dataclasses.replace(drift, baseline=baseline)
    return dataclasses.replace(sde, learned=drift)
