"""Whether to try a closed form in place of the network."""

from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.devices import map_in_order
from .._arrays.threads import map_in_threads
from .._arrays.types import DIRECTIONS
from .._methods.mixture_first import FittedMixture, best_mixture
from .._problem import Problem
from .._sde.closed_form import ClosedForm
from .._sde.drift import Network
from .._sde.simulation import Simulator
from .._stats.neighbours import originals
from .case import Case
from .options import Choice

_LEAST_ROWS = 500  # With fewer, the check could not tell that a closed form falls short.
MOST_DIM = 128  # Each component holds dim² numbers.
_FOR_THE_NETWORK = ("network", "warm_start", "optimiser", "steps", "early_stopping")


def tries_closed_form(case: Case) -> Choice:
    request, (source, target) = case.request, case.samples
    asked, is_plain = request.closed_form, case.is_plain and not case.has_groups
    if asked is False or not (asked or is_plain):
        return Choice(False, "")
    obstacle = None
    if not is_plain:
        obstacle = "it knows no prior, costs, guidance, coupling, conditions or drift with memory"
    elif source.shape[1] > MOST_DIM:
        obstacle = f"it takes at most {MOST_DIM} columns"
    elif min(len(source), len(target)) < _LEAST_ROWS:
        obstacle = f"it takes at least {_LEAST_ROWS} rows on each side"
    elif (distinct := min(len(set(originals(x))) for x in (source, target))) < _LEAST_ROWS:
        obstacle = (
            f"it takes at least {_LEAST_ROWS} distinct rows on each side, and one has {distinct}"
        )
    if asked and obstacle:
        raise ValueError(f"`closed_form=True` cannot be met: {obstacle}. Leave it out.")
    if not (asked or obstacle):
        obstacle = next(
            (f"you passed `{name}`" for name in _FOR_THE_NETWORK if name in request.given), None
        )
    return Choice(obstacle is None, f"not tried, since {obstacle}" if obstacle else "")


def _describe(form: ClosedForm, mixture: FittedMixture) -> str:
    count, kind = len(form.slopes), "diagonal" if form.axes is None else "full"
    fate = "suffice" + "s" * (count == 1) if mixture.verdict.suffices else "must beat a network"
    return f"{mixture.sde.direction}, {count} {kind} Gaussian{'s' * (count > 1)} {fate}"


def fit_mixtures(
    problem: Problem,
    network: Network,
    simulator: Simulator,
    key: PRNGKeyArray,
    is_leg: bool,
) -> Choice:
    """The best closed form of each direction, and what was found."""
    problems = [problem.towards(direction) for direction in DIRECTIONS]
    keys = [random.fold_in(key, way) for way in range(4)]
    forms = map_in_threads(lambda way: best_mixture(problems[way], keys[way]), [0, 1])

    def judged(way: int) -> FittedMixture:
        return FittedMixture.of(
            problems[way], forms[way], network, simulator, keys[2 + way], is_leg
        )

    both = map_in_order(judged, [0, 1], simulator.mesh)
    return Choice(both, "; ".join(map(_describe, forms, both)))
