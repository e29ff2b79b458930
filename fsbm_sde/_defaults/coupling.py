"""Who goes where: the static coupling, and each direction's pairs."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints, Indices
from .._bridges.kinds import SplineBridges
from .._coupling.along_prior import AlongPrior, left_out_errors
from .._coupling.base import AbstractCoupling, IndependentCoupling
from .._coupling.entropic import EntropicCoupling, GuidedCoupling
from .._coupling.known_pairs import couple_with_known, regress_ends
from .._coupling.learned import LearnedCoupling, MappedCoupling
from .._coupling.pairs import CoupledPairs, RoutedPairs
from .._coupling.prior_coupling import PriorCoupling
from .._coupling.route_plan import fit_displacements, fit_router
from .._coupling.transition import EmbeddedCoupling, TransitionCoupling
from .._data.keypoints import Keypoints, reversed_in_time
from .._objective.lagrangian import without_crowd_costs
from .._pairing.paired_regression import PairedRegression
from .._reference.population import depends_on_population
from .._reference.priors import Brownian
from .._reference.space import StateSpace
from .._sde.anchoring import Anchored, Markov, Remainder
from .._sde.router import AbstractRouter
from .._stats.distances import spread
from .._stats.paired import is_clearly_above
from .._stats.pca import principal_axes
from . import sizes
from .adapters import standard_coupling
from .bridges import ChosenBridges
from .case import Case
from .options import Choice, Choices
from .pairs import kind_of_map, map_suffices

_SMALL_BLOCK = 512
_BLOCK = 1024  # Larger blocks pair better, but each row then costs more.
_MOST_DIM_FOR_SURVEY = 16  # Its landmarks must outnumber the dimensions several times.


def _widest_spread(x: HostPoints) -> float:
    """The spread along the widest direction. Half the rows choose it, lest chance inflate it."""
    centred = x - x.mean(0)
    choosing, measured = centred[::2], centred[1::2]
    direction = principal_axes(choosing, 1)[:, 0]
    return float(np.sqrt(np.sum((measured @ direction) ** 2) / max(len(measured), 1)))


def thinned(x: HostPoints) -> HostPoints:
    return random.spread_out(x, _SMALL_BLOCK).astype(np.float64)


def contrast(x: HostPoints, y: HostPoints) -> float:
    """The spread of the part of the cost that decides the pairing."""
    return float(np.std((x - x.mean(0)) @ (y - y.mean(0)).T))


def _unguided_coupling(source: HostPoints, target: HostPoints, sigma: float) -> Choice:
    """The coupling that the rounds start from, when nothing guides them.

    Any start leads to the same bridge. But with little noise, random pairs make paths that cross
    too much to learn, and the first round's error in the marginals outlives the later rounds.
    """
    x, y = thinned(source), thinned(target)
    widest = max(np.max(x.std(0) * y.std(0)), _widest_spread(x) * _widest_spread(y))
    if sigma**2 >= 0.5 * widest:
        return Choice(IndependentCoupling(), "sigma mixes the samples anyway")
    coupling = EntropicCoupling(epsilon=max(sigma**2, 0.05 * contrast(x, y)), block=_BLOCK)
    return Choice(coupling, "at this sigma, random pairs would cross too much to learn")


def _coupling_for_many_sets(source: HostPoints, target: HostPoints, sigma: float) -> Choice:
    epsilon = max(sigma**2, 0.02 * contrast(thinned(source), thinned(target)))
    return Choice(
        EntropicCoupling(epsilon=epsilon, block=_BLOCK),
        "the static Schrödinger bridge",
    )


def _coupling_for_prior(case: Case, splines: SplineBridges) -> Choice:
    problem, prior, dim = splines.control, case.linearity, case.dim
    if problem.has_exact_bridges:  # A pair's cost cannot depend on pairs yet to be drawn.
        problem = without_crowd_costs(problem, dim)
    splines, landmarks = dataclasses.replace(splines, control=problem, mesh=None), 0
    if prior.linear and problem.is_kinetic:
        reason = "the prior's own transition law"
    elif dim > _MOST_DIM_FOR_SURVEY:
        reason = "the linearised prior's transition law; in so many dimensions, costs act later"
    else:
        # Splines under costs take far longer, and a series needs them on every leg.
        landmarks = 128 if problem.is_kinetic and case.series_rows is None else 64
        reason = "the linearised prior or the bridges' objective, whichever pairs better"
    coupling = PriorCoupling(splines, landmarks, _BLOCK, case.steps_for_prior)
    return Choice(coupling, reason)


def _coupling_for_routes(routes: Keypoints, sigma: float) -> Choice:
    if spread(np.asarray(routes.source), np.asarray(routes.target)) <= sigma:
        return Choice(IndependentCoupling(), "sigma mixes the routes' ends anyway")
    return Choice(LearnedCoupling(refits=0), "the routes' ends show who goes where")


def _coupling_for_pairs(shares: str | None, paired: PairedRegression | None) -> Choice:
    if shares == "target":
        return Choice(LearnedCoupling(relaxation=0.0), "the pairs lead, within the target's shares")
    coupling = LearnedCoupling() if paired is None else MappedCoupling.of(paired)
    return Choice(coupling, "the pairs show who goes where")


def _usual_coupling(case: Case, bridges: ChosenBridges) -> Choice:
    control, sigma = case.control, float(case.control.sigma)
    if control.keypoints is not None and control.has_routes:
        return _coupling_for_routes(control.keypoints, sigma)
    if case.pair_trial is not None and case.follows_pairs:
        return _coupling_for_pairs(case.request.shares, case.pair_trial.paired)
    if control.is_brownian:
        usual = _coupling_for_many_sets if case.has_many_sets else _unguided_coupling
        return usual(*case.samples, sigma)
    if control.diffusion is not None:
        coupling = TransitionCoupling(control.diffusion, case.steps_for_prior, _BLOCK)
        return Choice(coupling, "the mean and the spread of the prior's own paths")
    if bridges.hold is not None or bridges.splines is None:
        return Choice(IndependentCoupling(), "a hold forgets the pairing anyway")
    return _coupling_for_prior(case, bridges.splines)


class ChosenCoupling(NamedTuple):
    """The static coupling, and what follows from it.

    Attributes:
        part: None for a routed drift, which has a plan of its own.
        paired: The pairs' own maps and laws, unless the user asked for another pairing.
        ends_on_map: Whether paths end where the keypoints lead, and not on the terminal samples.
        size: The pairs of a round.
    """

    part: AbstractCoupling | None
    paired: PairedRegression | None
    ends_on_map: bool
    size: int
    settings: dict[str, str | None]


def _ends_on_map(choices: Choices, case: Case) -> bool:
    paired = case.pair_trial and case.request.coupling is None and case.pair_trial.paired
    if case.displaces:
        reason = "samples move as nearby keypoints do, which already takes them to the other side"
        return choices.note("ends", Choice(True, reason))
    is_free = (
        case.drift is Remainder and case.control.is_brownian and case.request.shares != "target"
    )
    return bool(paired and is_free and choices.note("ends", map_suffices(paired, *case.samples)))


def _on_circles(coupling: AbstractCoupling, space: StateSpace) -> AbstractCoupling:
    """The built-in couplings measure distances, which must not jump where a circle was cut."""
    measures = isinstance(
        coupling, EntropicCoupling | GuidedCoupling | LearnedCoupling | MappedCoupling
    )
    is_ours = measures and getattr(coupling, "cost", None) is None
    return EmbeddedCoupling(coupling, space) if space.angles and is_ours else coupling


def _along_prior(case: Case) -> AlongPrior | None:
    """If the keypoints' ends are better foretold from where the prior takes their starts."""
    control, known = case.control, case.control.keypoints
    is_free = case.request.coupling is None and case.request.shares is None and not case.has_groups
    has_flow = type(control.prior) is not Brownian and not depends_on_population(control.prior)
    if known is None or not (is_free and has_flow and (control.has_routes or case.follows_pairs)):
        return None
    space = case.inputs.units.space or StateSpace.euclidean(case.dim)
    learned = _on_circles(LearnedCoupling(refits=int(not control.has_routes)), space)
    coupling = AlongPrior(learned, control.prior, case.steps_for_prior)
    x0, x1 = (np.asarray(ends)[:_SMALL_BLOCK] for ends in (known.source, known.target))
    plain, along = (left_out_errors(space, x, x1) for x in (x0, coupling.carried(x0)))
    return coupling if is_clearly_above(plain, along) else None


def choose_coupling(choices: Choices, case: Case, bridges: ChosenBridges) -> ChosenCoupling:
    is_leg = case.series_rows is not None
    usual_count = sizes.bridges(case.control, case.rows, case.dim, bridges.are_sampled, is_leg)
    count, ends_on_map = choices.count("bridges", usual_count, least=2), _ends_on_map(choices, case)
    if case.drift is AbstractRouter:
        return ChosenCoupling(None, None, ends_on_map, count, {})
    usual = _usual_coupling(case, bridges)
    if along := _along_prior(case):
        usual = Choice(along, "the keypoints show who goes where, from where the prior takes them")
    part, paired = choices.take("coupling", usual), None
    settings: dict[str, str | None] = {"coupling": type(part).__name__}
    if case.request.coupling is not None:
        part = standard_coupling(part, case.inputs.units.coordinates)
    elif isinstance(part, MappedCoupling) and case.pair_trial and case.pair_trial.paired:
        settings["map"] = choices.note("map", kind_of_map(case.pair_trial.paired))
        paired = case.pair_trial.paired if case.drift.sees_start else None
    if (diffusion := case.control.diffusion) is not None:  # The pairs' maps know no such SDE.
        part, paired = _on_circles(part, diffusion.space), None
    return ChosenCoupling(part, paired, ends_on_map, count, settings)


def _at_group_mean(centred: HostPoints, samples: HostPoints) -> HostPoints:
    """As if all had one condition, so that neighbouring values do not decide who goes where."""
    return centred + (samples - centred).mean(0)


def draw_coupling(case: Case, chosen: ChosenCoupling, key: PRNGKeyArray) -> tuple[Indices, Indices]:
    """Pairs of row numbers, in random order: by the rows' weights, and within their groups."""
    keys = random.stream(key)
    keypoints = case.control.keypoints
    sides = case.inputs.sides
    coupling = cast(AbstractCoupling, chosen.part)
    known, weights = (sides[0].known, sides[1].known), [side.weights for side in sides]

    def couple(
        rows: list[HostPoints], known: tuple[Indices, Indices], weights: list, count: int
    ) -> tuple[Indices, Indices]:
        options = {"sigma": float(case.control.sigma), "key": next(keys), "weights": weights}
        return couple_with_known(
            coupling, rows[0], rows[1], known, keypoints, count=count, **options
        )

    if sides[0].groups is None or sides[1].groups is None:
        return couple([side.rows for side in sides], known, weights, chosen.size)
    groups = sides[0].groups, sides[1].groups
    shares = sum(np.bincount(g, w) / len(g) for g, w in zip(groups, weights, strict=True)) / 2
    edges = np.round(np.r_[0, np.cumsum(shares)] * chosen.size).astype(int)
    # A pair whose ends lie in two groups joins none, and its ends count as unpaired.
    known_groups = np.where(groups[0][known[0]] == groups[1][known[1]], groups[0][known[0]], -1)
    pairs = []
    for group in np.flatnonzero(np.diff(edges)):
        rows = [np.flatnonzero(side == group) for side in groups]
        members = [x[some] for x, some in zip(case.inputs.centred, rows, strict=True)]
        if keypoints is None:  # A prior needs real places, but the pairs' maps are centred.
            members = [_at_group_mean(members[k], sides[k].rows[rows[k]]) for k in (0, 1)]
        i, j = (rows[k].searchsorted(known[k][known_groups == group]) for k in (0, 1))
        masses = [
            None if w is None else w[r] / w[r].mean() for w, r in zip(weights, rows, strict=True)
        ]
        i, j = couple(members, (i, j), masses, int(edges[group + 1] - edges[group]))
        pairs.append([rows[0][i], rows[1][j]])
    i, j = np.hstack(pairs)[:, random.permutation(next(keys), chosen.size)]
    return i, j


def routed_pairs(case: Case, chosen: ChosenCoupling, side: int, key: PRNGKeyArray) -> RoutedPairs:
    """Those of the direction that leaves this side."""
    routes = cast(Keypoints, case.control.keypoints)
    starts, ends = (case.inputs.sides[k].unweighted() for k in (side, 1 - side))
    plan = fit_displacements if chosen.ends_on_map else fit_router
    router = plan(reversed_in_time(routes) if side else routes, starts, ends, key)
    # Only feedback heeds the way between.
    return RoutedPairs(
        router if case.control.objective.neighbours else router.straightened(), chosen.size
    )


def coupled_pairs(
    case: Case, chosen: ChosenCoupling, rows: tuple[Indices, Indices], side: int
) -> CoupledPairs:
    """Those of the direction that leaves this side, with the anchoring that its drift needs."""
    starts, ends = rows[side], rows[1 - side]
    if not case.drift.sees_start:
        return CoupledPairs((starts, ends), Markov())
    x, y = case.inputs.centred[side], case.inputs.centred[1 - side]
    if chosen.paired is None or case.drift is Anchored:  # That wants a mean, and no stretch.
        known, partners = case.inputs.sides[side].known, y[case.inputs.sides[1 - side].known]
        regressions, predictions = regress_ends(x, starts, y[ends], known, partners)
    else:
        directed = chosen.paired.directions[side]
        regressions, predictions = directed.sharp, directed.predictions_for(x, starts)
    return CoupledPairs(
        (starts, ends), cast(type[Anchored | Remainder], case.drift)(regressions), predictions
    )
