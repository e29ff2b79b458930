"""The first choices, on which all others rest: the objective, the kind of drift, and sigma."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import check_choice
from .._arrays.types import HostPoints, scalar
from .._coupling.route_plan import with_enough_times
from .._data.keypoints import Keypoints
from .._objective.guidance import DistanceGuidance
from .._objective.lagrangian import AbstractObjective, ControlProblem, Lagrangian, current_problem
from .._reference.diffusion import Diffusion
from .._reference.lamperti import Lamperti
from .._reference.linearity import Linearity, linearity
from .._reference.noise import ConstantNoise, StandardNoise
from .._reference.population import depends_on_population
from .._reference.priors import Brownian, as_prior
from .._reference.stiffness import steps_needed
from .._reference.transform import on_leg, standard_prior
from .._sde.anchoring import AbstractAnchoring, Anchored, Markov, Remainder
from .._sde.router import AbstractRouter
from .adapters import objective_on_leg, standard_objective
from .options import Choice, Choices, Request
from .pairs import PairTrial
from .route_trial import RouteTrial, try_routes
from .small_moves import moves_are_small
from .standardise import Inputs
from .units import Standardisation, moves_freely, routed_sigma, usual_sigma

KINDS = {kind.kind: kind for kind in (Markov, Anchored, Remainder, AbstractRouter)}


class DriftChoice(NamedTuple):
    """The kind of drift, its sigma, and any trial on left-out routes.

    Attributes:
        displaces: Whether samples repeat the keypoints' moves, in place of meeting real rows.
    """

    kind: Choice
    sigma: Choice
    route_trial: RouteTrial | None = None
    displaces: bool = False


def _named_kind(request: Request, has_routes: bool) -> type[AbstractAnchoring]:
    """The kind that the user asks for, unless it would ignore their other options."""
    check_choice(request.drift, "drift", tuple(KINDS))
    kind = KINDS[str(request.drift)]
    if kind is AbstractRouter and not has_routes:
        raise ValueError(
            '`drift="routed"` needs routes. Pass `Keypoints.from_paths(paths)`, or '
            "`pairs.as_routes()` to join pairs by straight lines."
        )
    if kind is AbstractRouter and request.coupling is not None:
        raise ValueError(
            '`drift="routed"` draws its pairs from a plan of its own, and would ignore `coupling`. '
            'Leave `coupling` out, or pass `drift="anchored"` to keep it.'
        )
    return kind


def _drift_for_routes(
    request: Request,
    routes: Keypoints,
    samples: tuple[HostPoints, HostPoints],
    sigma: Choice,
    key: PRNGKeyArray,
) -> DriftChoice:
    """`sigma` is the user's, or else the usual one."""
    sigma_is_given = request.sigma is not None
    if request.drift is not None:
        kind = _named_kind(request, has_routes=True)
        if kind is not AbstractRouter:
            return DriftChoice(Choice(kind, ""), sigma)
        routed = sigma if sigma_is_given else routed_sigma(routes, sigma)
        trial = try_routes(routes, samples, routed.value, sigma.value, tune_markov=False, key=key)
        return DriftChoice(Choice(kind, ""), routed, None, bool(trial and trial.displaces))
    if request.coupling is not None:
        return DriftChoice(Choice(Markov, "a routed drift would ignore your coupling"), sigma)
    if request.shares is not None:
        return DriftChoice(Choice(Markov, "a routed drift would not hold to the shares"), sigma)
    if len(routes.ts) == 2:
        return DriftChoice(Choice(Markov, "straight routes record no way to predict"), sigma)
    routed = sigma if sigma_is_given else routed_sigma(routes, sigma)
    trial = try_routes(
        routes, samples, routed.value, sigma.value, tune_markov=not sigma_is_given, key=key
    )
    if trial is None:
        return DriftChoice(Choice(Markov, "too few distinct routes to leave some out"), sigma)
    # The Markov drift is the simpler model, so memory must gain more than the noise drowns.
    gain = trial.scores["markov"] - trial.scores["routed"]
    if gain > routed.value * (routes.paths.shape[2] / 6) ** 0.5:
        kind = Choice(AbstractRouter, "it predicts left-out routes better than a Markov drift")
        return DriftChoice(kind, routed, trial, trial.displaces)
    reason = "memory would gain less than sigma scatters a path"
    kind = Choice(Markov, reason if gain > 0 else "it predicts left-out routes best")
    tuned = Choice(trial.markov_sigma, "the best of three on left-out routes")
    return DriftChoice(kind, tuned, trial)


def _kind_for_pairs(
    pairs: PairTrial, sigma: float, is_left_to_map: bool, plain_bridge_may_do: bool
) -> Choice:
    if pairs.complete:
        return Choice(Anchored, "every sample is paired")
    if pairs.error is None:
        return Choice(Remainder, "fewer than three distinct pairs teach only a shift")
    luck = 1 + 1 / pairs.x0.size**0.5  # The regression is the best of many tried.
    if plain_bridge_may_do and pairs.bridge_error(sigma) <= luck * pairs.error:
        return Choice(Markov, "the plain bridge predicts the pairs as well as regression does")
    if pairs.paired is not None and is_left_to_map:
        return Choice(Remainder, "the map carries the pairing, and the network mends the rest")
    # A remainder drift adds noise of about σ; an anchored one, of about the pairs' own scatter.
    if sigma < 0.75 * pairs.error:
        return Choice(Remainder, "regression carries the pairing, and sigma is below its scatter")
    return Choice(Anchored, "sigma is as large as the pairs' scatter")


def _drift_for_pairs(
    request: Request,
    pairs: PairTrial,
    samples: tuple[HostPoints, HostPoints],
    sigma: Choice,
    is_brownian: bool,
    share_space: bool,
) -> DriftChoice:
    has_sigma, noise = request.sigma is not None, float(scalar(sigma.value))
    is_free = request.coupling is None and request.shares != "target"
    may_displace = is_free and is_brownian and share_space and pairs.paired and not pairs.complete
    moves = pairs.x1 - pairs.x0
    if may_displace and moves_are_small(
        moves, *samples, random.fold_in(pairs.key, 0), noise * has_sigma
    ):
        kind = Choice(Remainder, "the pairs' moves are too small for the samples to show")
        scatter = Choice(pairs.error or sigma.value, "the scatter of the pairs' moves")
        return DriftChoice(kind, sigma if has_sigma else scatter, displaces=True)
    plain_bridge_may_do = is_brownian and has_sigma and share_space and request.shares != "source"
    kind = _kind_for_pairs(pairs, noise, is_free and not has_sigma, plain_bridge_may_do)
    return DriftChoice(kind, sigma)


def _controlled_kind(request: Request, has_pairs: bool) -> Choice:
    """For a prior that is simulated as it is. Other kinds would move a particle without noise."""
    if request.drift is not None:
        return Choice(_named_kind(request, has_routes=False), "")
    if has_pairs:
        return Choice(Anchored, "it keeps the pairing, and acts through the noise alone")
    return Choice(Markov, "the Schrödinger bridge is Markov")


def _objective(choices: Choices, has_routes: bool) -> AbstractObjective:
    request = choices.request
    if request.objective is not None:
        if request.guidance is not None or request.costs is not None:
            raise ValueError(
                "`objective` would override `guidance` and `costs`. Put those inside it: "
                "`objective=Lagrangian(guidance, costs)`."
            )
        return request.objective
    default = Choice("none", "there are no routes to keep beside")
    if has_routes:
        default = Choice(DistanceGuidance(), "keeps each bridge beside a route")
    guidance = choices.take("guidance", default)
    return Lagrangian(None if guidance == "none" else guidance, request.given.get("costs", ()))


def _first_sigma(
    units: Standardisation,
    samples: tuple[HostPoints, HostPoints],
    pairs: PairTrial | None,
    is_leg: bool,
    request: Request,
) -> Choice:
    if units.sigma is None:
        sigma = usual_sigma(*samples, None if pairs is None else pairs.error)
    else:
        sigma = Choice(units.sigma, "the root mean square over the columns")
    if is_leg and pairs is None and request.sigma is None:
        # A bridge's noise blurs the times between snapshots, which are what a series is for.
        return Choice(sigma.value / 2, "about a quarter of the snapshots' spread, in each leg")
    return sigma


class Case(NamedTuple):
    """The data and the first choices. The other defaults follow from these.

    Attributes:
        samples: Rows of the two sides that need no weights.
        series_rows: The most rows of any snapshot; None unless this is a leg of a series.
        names: Those of the classes of the prior and the objective's parts, for the report.
        steps_for_prior: The solver's steps that the prior needs near the samples.
        key: Each trial folds its own name into it.
    """

    request: Request
    inputs: Inputs
    samples: tuple[HostPoints, HostPoints]
    pair_trial: PairTrial | None
    series_rows: int | None
    control: ControlProblem
    names: dict[str, str | None]
    drift: type[AbstractAnchoring]
    displaces: bool
    route_trial: RouteTrial | None
    linearity: Linearity
    steps_for_prior: int
    key: PRNGKeyArray

    @property
    def sigma(self) -> float:
        """In standard coordinates, but in the user's time."""
        return float(self.control.sigma) / (self.request.duration or 1) ** 0.5

    @property
    def dim(self) -> int:
        return self.samples[0].shape[1]

    @property
    def rows(self) -> int:
        """Those to which the loops are sized, and so the same for all legs."""
        return self.series_rows or max(map(len, self.samples))

    @property
    def has_groups(self) -> bool:
        return self.inputs.sides[0].groups is not None

    @property
    def has_many_sets(self) -> bool:
        return self.series_rows is not None or self.has_groups

    @property
    def follows_pairs(self) -> bool:
        """Pairs for which a Markov drift was chosen ask for nothing but the plain bridge."""
        is_asked = self.drift.sees_start or self.request.drift is not None
        return self.pair_trial is not None and is_asked

    @property
    def is_plain(self) -> bool:
        """Whether the answer is the Schrödinger bridge of the Brownian prior."""
        is_led = self.control.has_routes or self.follows_pairs or self.request.coupling is not None
        return self.control.is_brownian and self.drift is Markov and not is_led


def _names(control: ControlProblem) -> dict[str, str | None]:
    guidance = getattr(control.objective, "guidance", None)
    return {
        "prior": type(control.prior).__name__,
        "objective": type(control.objective).__name__,
        "guidance": None if guidance is None else type(guidance).__name__,
        "coupling": None,
        "costs": "+".join(type(cost).__name__ for cost in control.costs) or None,
    }


def choose_case(
    choices: Choices, inputs: Inputs, pairs: PairTrial | None, series_rows: int | None
) -> Case:
    request, keypoints = choices.request, inputs.keypoints
    # Only a prior or a cost cares where each condition lies.
    rows = inputs.centred if moves_freely(request, keypoints) else (None, None)
    samples = inputs.sides[0].unweighted(rows[0]), inputs.sides[1].unweighted(rows[1])
    has_routes, dim = keypoints is not None and keypoints.are_routes, samples[0].shape[1]
    check_shares(request, pairs is not None, has_routes)
    sigma = _first_sigma(inputs.units, samples, pairs, series_rows is not None, request)
    prior, units = as_prior(request.prior), inputs.units
    control = ControlProblem(_objective(choices, has_routes), prior, keypoints, scalar(sigma.value))
    control = current_problem(control, dim)

    if units.space is not None:
        chosen = DriftChoice(_controlled_kind(request, pairs is not None), sigma)
    elif keypoints is not None and has_routes:
        chosen = _drift_for_routes(
            request, keypoints, samples, sigma, random.fold_in(choices.key, "routes")
        )
    elif request.drift is not None:
        chosen = DriftChoice(Choice(_named_kind(request, has_routes=False), ""), sigma)
    elif pairs is not None:
        share_space = inputs.scales is None
        is_brownian = control.is_brownian and not isinstance(units.curved, Lamperti)
        chosen = _drift_for_pairs(request, pairs, samples, sigma, is_brownian, share_space)
    else:
        chosen = DriftChoice(Choice(Markov, "the Schrödinger bridge is Markov"), sigma)
    sigma = choices.as_kept("sigma", Choice(float(scalar(chosen.sigma.value)), chosen.sigma.reason))
    choices.take("sigma", sigma)
    choices.note("sigma by column", Choice(None, inputs.units.reason))
    kind = choices.as_kept("drift", Choice(chosen.kind.value.kind, chosen.kind.reason))
    drift = KINDS[choices.take("drift", kind)]
    if drift is AbstractRouter and keypoints is not None:
        keypoints = with_enough_times(keypoints)

    names, coordinates = _names(control), inputs.units.coordinates
    objective = control.objective
    if request.duration is not None:
        prior = on_leg(prior, 0, request.duration)
        objective = objective_on_leg(objective, request.duration)
    prior = standard_prior(prior, coordinates, units.clock)
    objective, diffusion = standard_objective(objective, coordinates, units.clock), None
    if units.space is not None:
        noise = units.noise or ConstantNoise(np.float32(sigma.value * units.lengths))
        inputs = inputs._replace(units=units._replace(noise=noise))
        noise = StandardNoise(noise, coordinates)
        diffusion = Diffusion.of(prior, noise, units.space, sigma.value, np.vstack(samples))
    control = ControlProblem(objective, prior, keypoints, scalar(sigma.value), diffusion)
    displaces = chosen.displaces and drift.sees_start
    form = linearity(prior, *samples, sigma.value, random.fold_in(choices.key, "linearity"))
    is_fixed = (type(prior) is not Brownian or diffusion) and not depends_on_population(prior)
    return Case(
        request,
        inputs,
        samples,
        pairs,
        series_rows,
        control,
        names,
        drift,
        displaces,
        chosen.route_trial,
        form,
        steps_needed(prior, np.vstack(samples), control.sigma) if is_fixed else 0,
        choices.key,
    )


def check_shares(request: Request, has_pairs: bool, has_routes: bool) -> None:
    """Refuses `shares` where the other options would make it an empty word."""
    if request.shares is None:
        return
    check_choice(shares := request.shares, "shares", ("source", "target"))
    if shares == "source" and (has_routes or (has_pairs and request.drift == "markov")):
        raise ValueError(
            '`shares="source"` cannot serve routes, and with pairs it needs a drift that remembers '
            "them. Pass `Keypoints.from_pairs(x0, x1)`, and leave `drift` out."
        )
    remembers_routes = has_routes and request.drift not in (None, "markov")
    if remembers_routes or (has_pairs and request.coupling is not None):
        raise ValueError(
            "Your `drift` for routes, or your `coupling` for pairs, would ignore `shares`. Leave "
            "one of them out; a coupling's `relaxation=0` meets the target's shares."
        )
