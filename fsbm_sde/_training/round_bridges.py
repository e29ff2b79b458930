"""A round's second step: the bridge of least Lagrangian between each pair."""

from typing import NamedTuple

from .._arrays.types import HostPoints
from .._paths.bridge import GaussianBridge
from .._sde.population import frozen_between
from .._sde.priors import AbstractPrior
from .._sde.router import Itinerary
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

    with turn.phase("splines"):
        prior = _prior(turn, x0, x1)
        fitter = settings.bridge_fitter.under(prior)
        if settings.exact_bridges:
            paths, objectives = fitter.exact(x0, x1, turn.rng)
        else:
            paths, objectives = fitter.gaussian(
                x0, x1, turn.rng, anchor_time=anchor_time, guides=guides
            )
        paths = paths if settings.hold is None else settings.hold(paths)
    lagrangian = None if objectives is None else float(objectives.mean())
    return Bridges(paths if is_forward else paths.reversed(), prior, lagrangian)


def _prior(turn: Turn, x0: HostPoints, x1: HostPoints) -> AbstractPrior:
    """The prior, with any field frozen: by the last round, or else on these pairs."""
    if turn.opposite is not None:
        return turn.opposite.prior
    problem = turn.settings.problem
    return frozen_between(problem.prior, x0, x1, problem.sigma, turn.rng)
