"""A round's second step: the bridge of least Lagrangian between each pair."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays.checks import check_finite
from .._arrays.random import next_key
from .._arrays.types import HostPoints
from .._matching.drift_regression import DriftRegression
from .._objective.path_sampling import sample_paths
from .._objective.problem import PathProblem, without_crowd_costs
from .._objective.spline_fit import FINITE_ON_PATHS, fit_splines, random_detours
from .._paths.bridge import GaussianBridge
from .._paths.spline import KNOTS
from .._sde.population import frozen_between
from .._sde.priors import AbstractPrior
from .._sde.router import Itinerary
from .round_pairs import Pairs
from .turn import Turn

Bends = Float[np.ndarray, "n knots dim"]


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

    def splines(first_bend: Bends | None) -> tuple[GaussianBridge, float | None]:
        paths, costs = fit_splines(
            problem,
            x0,
            x1,
            anchor_time=anchor_time,
            steps=settings.spline_steps,
            rates=settings.spline_rates,
            key=next_key(turn.rng),
            mesh=settings.mesh,
            first_bend=first_bend,
            guides=guides,
        )
        for values in () if costs is None else (costs, paths.bend, paths.log_width):
            check_finite(values, "The bridges' objective", FINITE_ON_PATHS)
        return paths, None if costs is None else float(costs.mean())

    with turn.phase("splines", None if settings.problem.is_brownian else compile_matching):
        problem = dataclasses.replace(settings.problem, prior=_prior(turn, x0, x1))
        if settings.exact_bridges:
            paths, lagrangian = _exact(turn, problem, splines, random_detours(x0, x1, turn.rng))
        else:
            paths, lagrangian = splines(None)
    return Bridges(paths if is_forward else paths.reversed(), problem.prior, lagrangian)


def _prior(turn: Turn, x0: HostPoints, x1: HostPoints) -> AbstractPrior:
    """The prior, with any field frozen: by the last round, or else on these pairs."""
    if turn.opposite is not None:
        return turn.opposite.prior
    problem = turn.settings.problem
    return frozen_between(problem.prior, x0, x1, problem.sigma, turn.rng)


def _exact(
    turn: Turn,
    problem: PathProblem,
    splines: Callable[[Bends], tuple[GaussianBridge, float | None]],
    detours: Bends,
) -> tuple[GaussianBridge, float | None]:
    """Splines, half of them from detours to find other ways; then a draw from each exact bridge."""
    settings, alone = turn.settings, without_crowd_costs(problem, detours.shape[2])
    detours[::2] = 0
    fitted, lagrangian = splines(detours)
    drawn = sample_paths(
        alone, fitted, steps=settings.sampling_steps, key=next_key(turn.rng), mesh=settings.mesh
    )
    # Costs between particles tie all bridges together. The draw then only picks each one's way.
    return (drawn, lagrangian) if len(alone.costs) == len(problem.costs) else splines(drawn.bend)
