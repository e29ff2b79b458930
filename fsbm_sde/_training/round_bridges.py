"""A round's second step: the bridge of least Lagrangian between each pair."""

import dataclasses
from typing import NamedTuple

from .._arrays.checks import check_finite
from .._arrays.random import next_key
from .._matching.drift_regression import DriftRegression
from .._objective.spline_fit import fit_splines
from .._paths.bridge import GaussianBridge
from .._paths.spline import KNOTS
from .._sde.priors import AbstractPrior
from .._sde.router import Itinerary
from .population_field import first_prior
from .round_pairs import Pairs
from .turn import Turn


class Bridges(NamedTuple):
    """The bridges in the round's own time, their prior, and their mean objective if fitted."""

    paths: GaussianBridge
    prior: AbstractPrior
    lagrangian: float | None


def fit_bridges(turn: Turn, pairs: Pairs) -> Bridges:
    settings, is_forward = turn.settings, turn.direction == "forward"
    x0, x1 = (pairs.starts, pairs.ends)[:: turn.order]  # Bridges are fitted in forward time.
    guides = pairs.frames.path[:, :: turn.order] if isinstance(pairs.frames, Itinerary) else None
    # Guidance is measured from the side that the pairs left from: the far one, if simulated.
    anchor_time = float(is_forward == pairs.simulated)

    def compile_matching(turn: Turn) -> None:
        straight = GaussianBridge.brownian(pairs.starts, pairs.ends, KNOTS)
        regression = DriftRegression.on(straight, pairs.frames, pairs.held_back, settings.problem)
        regression.compile(turn.network, settings.schedule)

    with turn.phase("splines", None if settings.problem.is_brownian else compile_matching):
        prior = first_prior(turn, x0, x1) if turn.opposite is None else turn.opposite.prior
        paths, costs = fit_splines(
            dataclasses.replace(settings.problem, prior=prior),
            x0,
            x1,
            anchor_time=anchor_time,
            steps=settings.spline_steps,
            rates=settings.spline_rates,
            key=next_key(turn.rng),
            mesh=settings.mesh,
            guides=guides,
        )
    remedy = "Make the prior, the guidance and the costs, and their gradients, finite on the paths."
    for values in () if costs is None else (costs, paths.bend, paths.log_width):
        check_finite(values, "The bridges' objective", remedy)
    lagrangian = None if costs is None else float(costs.mean())
    return Bridges(paths if is_forward else paths.reversed(), prior, lagrangian)
