"""From the user's data and options to a problem, a method made of parts, and the reasons."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, PRNGKeyArray

from .._arrays import random
from .._arrays.devices import as_mesh
from .._arrays.types import DIRECTIONS, Direction, Indices
from .._bridges.guided import GuidedBridges
from .._coupling.pairs import AbstractPairs, CoupledPairs, MappedPairs, RoutedPairs, SimulatedPairs
from .._data.keypoints import Keypoints
from .._data.marginal import Marginal
from .._diagnostics.arrival import SCORED_ROWS, Expectations
from .._diagnostics.findings import Cause, Symptom
from .._diagnostics.history import History
from .._matching.averaging import AveragedDescent
from .._matching.control import FeedbackMatching
from .._matching.matching import Matching
from .._methods.bridge_matching import BridgeMatching, MarkovianFitting
from .._methods.mixture_first import FittedMixture, MixtureFirst
from .._methods.steered_matching import GaussianFirst, SteeredMatching
from .._methods.stopping import AbstractStopping
from .._model.model import Model
from .._model.support import Support
from .._problem import Problem
from .._reference.subspace import Subspace
from .._reference.transform import Transform
from .._sde.anchoring import Remainder
from .._sde.drift import Network
from .._sde.router import AbstractRouter
from .._sde.simulation import Simulator
from .._sde.solve import solver_fields
from .._stats.distances import energy_distance, energy_noise, root_mean_square
from .._stats.neighbours import originals
from .._stats.regression import MOST_ROWS
from .bridges import ChosenBridges, choose_bridges
from .case import Case, choose_case
from .clones import with_transport_pairs
from .controlled import network_sizes
from .coupling import ChosenCoupling, choose_coupling, coupled_pairs, draw_coupling, routed_pairs
from .dataset import Dataset
from .fates import choose_fates
from .matching import (
    choose_corrections,
    choose_matching,
    choose_simulator,
    choose_stopping,
    input_size,
)
from .mixture import fit_mixtures, tries_closed_form
from .options import Choices
from .pairs import Known, study_pairs
from .prior_trial import weigh
from .reduction import in_subspace
from .standardise import standardise
from .steering import cause_of_gap, may_steer, steered_matching
from .units import Standardisation
from .warm_start import first_sdes

_MANY_PAIRS_A_COLUMN = 128
_FEW_VALIDATION_ROWS = 10  # A small set gives up a fifth of its rows, to come near this many.


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """All that stays fixed through a fit.

    Attributes:
        transforms: For each direction, the way to the user's units; None if it changes nothing.
        coupling: The rows of the static coupling, if one was drawn.
        symptoms: Those that were known from the start.
        subspace: That in which wide data is fitted. Its components then pass for the user's units.
        units: The lengths of standard coordinates, and the columns without noise.
        network: The untrained one; and `sizes`, the lengths of its input and its output.
        shapes_paths: Whether costs, a hold or the noise decide the way between.
        cause_of_gap: The likeliest cause of a large gap; None if the fit is no bridge.
        keeps_shares: Whether outputs may rightly have other shares than their goal.
        key: Each round folds its own number into it.
    """

    problem: Problem
    fitting: MarkovianFitting
    expectations: dict[Direction, Expectations]
    transforms: dict[Direction, Transform | None]
    coupling: tuple[Indices, Indices] | None
    held_out: Keypoints | None
    symptoms: tuple[Symptom, ...]
    subspace: Subspace | None
    units: Standardisation
    network: Network
    sizes: tuple[int, int]
    shapes_paths: bool
    cause_of_gap: Cause | None
    keeps_shares: bool
    key: PRNGKeyArray

    @property
    def mesh(self) -> Mesh | None:
        return self.fitting.simulator.mesh


def _validation_rows(side: Marginal, key: PRNGKeyArray) -> Bool[np.ndarray, " n"]:
    rows, first = len(side.rows), originals(side.rows)
    chosen = random.permutation(key, rows) < max(
        rows // 10, min(-(-(rows - 1) // 5), _FEW_VALIDATION_ROWS)
    )
    if len(side.known) < rows / 2:  # Scarce pairs are too precious to leave out.
        chosen[first[side.known]] = False
    return chosen[first]  # Or a row's repeats would vouch for it.


def _problem_and_routes(
    case: Case, coupling: ChosenCoupling, validates: bool, key: PRNGKeyArray
) -> tuple[Problem, list[RoutedPairs]]:
    """The problem with its validation rows; and for a routed drift, each direction's pairs."""
    keys = random.stream(key)
    inputs, routed, masks = case.inputs, [], []
    for k, side in enumerate(inputs.sides):
        routed += [routed_pairs(case, coupling, k, next(keys))] if coupling.part is None else []
        masks.append(_validation_rows(side, next(keys)) & validates)
    sides, widths_differ = inputs.with_sides(is_validation=masks).sides, inputs.scales is not None
    return Problem(
        *sides, case.control, inputs.conditioning, inputs.constants, widths_differ
    ), routed


def _pairs(
    case: Case,
    coupling: ChosenCoupling,
    coupled: CoupledPairs,
    simulator: Simulator,
    opposite: FittedMixture | None,
) -> AbstractPairs:
    """Each round simulates its pairs anew, as in DSBM, unless the drift keeps the first ones."""
    if coupling.ends_on_map:
        return MappedPairs(coupled)
    if case.drift.sees_start:  # Such a drift keeps its coupling: simulating would only add error.
        return coupled
    closed_form = opposite.sde if opposite and opposite.verdict.suffices else None
    return SimulatedPairs(coupled, simulator, coupling.size, closed_form)


def _expectations(case: Case, ends_on_map: bool, coupled: CoupledPairs | None) -> Expectations:
    request, control, keeps_pairs = case.request, case.control, case.drift.sees_start
    # Routes, priors and costs need both sides in one space.
    may_rescale = control.is_brownian and not control.has_routes
    if_drowned = Cause.SCALES_DIFFER if may_rescale else Cause.DEFAULT_SIGMA_DROWNS
    return Expectations(
        coupling=coupled.rows if coupled and keeps_pairs else None,
        predictions=coupled.predictions if coupled and case.drift is Remainder else None,
        may_repeat_rows=case.drift is AbstractRouter,
        reports_shares=request.shares is None,
        if_unreached=Cause.MISSING_CLUSTER if keeps_pairs and request.shares != "target" else None,
        if_drowned=if_drowned if request.sigma is None else Cause.GIVEN_SIGMA_DROWNS,
        if_missed=Cause.ENDS_ON_MAP if ends_on_map else None,
        if_undertrained=Cause.UNDERTRAINED if control.is_brownian else Cause.COARSE_STEPS,
    )


class Parts(NamedTuple):
    """Those that both directions share. With a `steering_key`, steered bridges stand by."""

    bridges: ChosenBridges
    coupling: ChosenCoupling
    matching: Matching | FeedbackMatching
    simulator: Simulator
    stopping: AbstractStopping
    steering_key: PRNGKeyArray | None

    @classmethod
    def chosen(cls, choices: Choices, case: Case, key: PRNGKeyArray) -> "Parts":
        bridges = choose_bridges(choices, case, as_mesh(case.request.devices))
        coupling = choose_coupling(choices, case, bridges)
        matching = choose_matching(choices, case, bridges, coupling.ends_on_map, key)
        simulator = choose_simulator(choices, case, bridges, coupling.size)
        return cls(
            bridges,
            coupling,
            matching,
            simulator,
            choose_stopping(choices, case, bridges.hold),
            key if choices.note("steered bridges", may_steer(case, bridges)) else None,
        )

    @property
    def descent(self) -> Matching | AveragedDescent:
        """What holds the sizes of the training."""
        return self.matching if isinstance(self.matching, Matching) else self.matching.descent

    def fitting(
        self, case: Case, pairs: Sequence[AbstractPairs], mixtures: Sequence[FittedMixture | None]
    ) -> MarkovianFitting:
        bridges, coupling, matching, simulator, stopping, key = self
        part = bridges.part
        if isinstance(part, GuidedBridges) or isinstance(matching, FeedbackMatching):
            steered = (SteeredMatching(each, part, matching) for each in pairs)  # pyright: ignore[reportArgumentType]
            return MarkovianFitting(
                dict(zip(DIRECTIONS, steered, strict=True)), stopping, simulator
            )
        corrections, methods = choose_corrections(case, bridges.hold, simulator, coupling.size), {}
        for direction, draw_pairs, mixture in zip(DIRECTIONS, pairs, mixtures, strict=True):
            method = BridgeMatching(draw_pairs, part, matching, corrections)
            if mixture is not None:
                method = MixtureFirst(mixture, method, simulator)
            if key is not None:
                steered = steered_matching(case, draw_pairs, matching, key)
                method = GaussianFirst(method, steered, simulator)
            methods[direction] = method
        return MarkovianFitting(methods, stopping, simulator)

    def settings(self, case: Case) -> dict[str, Any]:
        """For the report."""
        sigmas = case.inputs.units.sigmas(sigma := case.sigma)
        noise = (
            {"sigma by column": f"{sigmas.min():.3g} to {sigmas.max():.3g}"} if sigmas.ndim else {}
        )
        solver, scan_kind, reuses_drift = solver_fields(self.simulator.solver)
        plain = {
            "duration": case.request.duration,
            "drift": case.drift.kind,
            "shares": case.request.shares,
            "solver": solver,
            "scan_kind": scan_kind,
            "reuses_drift": reuses_drift,
            "solver_steps": self.simulator.steps,
            "rounds": self.stopping.rounds,
            "steps": self.descent.steps,
            "batch_size": self.descent.batch_size,
            "bridges": self.coupling.size,  # One for each pair.
            "exact_bridges": self.bridges.are_sampled,
            "early_stopping": self.descent.early_stopping,
        }
        plain = {name: value for name, value in plain.items() if value is not None}
        return (
            {"sigma": sigma}
            | noise
            | case.names
            | self.coupling.settings
            | plain
            | self.bridges.settings
        )


def _untrained_model(data: Dataset, case: Case, parts: Parts) -> Model:
    inputs, paired, sigma = case.inputs, parts.coupling.paired, float(case.control.sigma)
    (rows, dim), known = inputs.sides[0].rows.shape, len(inputs.sides[0].known)
    # Trained on many true pairs and next to nothing else, the SDE knows a partner's law best.
    if known > max(0.9 * rows, min(_MANY_PAIRS_A_COLUMN * dim, MOST_ROWS)):
        paired = None
    # A Markov drift with feedback is meant for unseen starts, which it draws onto its routes.
    draws_strays_in = case.control.objective.neighbours and not case.drift.sees_start
    initial, terminal = (
        None
        if draws_strays_in
        else Support.of(x[side.own], sigma, random.fold_in(case.key, "support"))
        for x, side in zip(inputs.centred, inputs.sides, strict=True)
    )
    solver, scan_kind, reuses_drift = solver_fields(parts.simulator.solver)
    sigmas = inputs.units.sigmas(case.sigma)
    return Model(
        forward=None,
        backward=None,
        sigma=sigmas if case.series_rows is None else np.full(dim, sigmas),
        solver=solver,
        solver_steps=parts.simulator.steps,
        columns=data.columns,
        scan_kind=scan_kind,
        reuses_drift=reuses_drift,
        laws=paired and (paired.directions[0].law, paired.directions[1].law),
        scales=inputs.scales,
        always_steps=parts.simulator.always_steps,
        supports=(initial, terminal),
        duration=case.request.duration,
    )


def _first_history(
    case: Case, known: Known, scores: dict[str, float], key: PRNGKeyArray
) -> History:
    keys = random.stream(key)
    inputs, transform = case.inputs, case.inputs.transforms[0]
    scored = [
        side.own_rows[random.permutation(next(keys), len(side.own))[:SCORED_ROWS]]
        for side in inputs.sides
    ]
    residuals = None if case.pair_trial is None else case.pair_trial.residuals
    if residuals is not None and transform is not None:
        is_embedded = residuals.shape[1] > case.dim  # Its angles then lie on circles.
        residuals = residuals if is_embedded else transform.outward_moves(residuals)
    return History(
        settings={},
        rounds=(),
        initial_distance=energy_distance(*scored),
        distance_floor=3 * max(energy_noise(x, min(map(len, scored))) for x in scored),
        leave_one_out_error=None if residuals is None else root_mean_square(residuals),
        uncovered=inputs.uncovered,
        setup_seconds=0.0,
        route_trial=scores or None,
        suspect_pairs=list(known.suspects),
    )


def _standardised_and_studied(data: Dataset, choices: Choices, is_leg: bool) -> Known:
    key = random.fold_in(choices.key, "pairs")
    known = study_pairs(standardise(data, choices, is_leg), choices, key)
    if not known.are_dropped:
        return known
    return known._replace(inputs=standardise(data._replace(keypoints=None), choices, is_leg))


def _weighed(
    data: Dataset, choices: Choices, series_rows: int | None
) -> tuple[Choices, Known, Case, dict[str, float]]:
    """The case once the prior is weighed against any keypoints, and the routes' scores."""

    def chosen(data: Dataset, choices: Choices) -> tuple[Known, Case]:
        known = _standardised_and_studied(data, choices, series_rows is not None)
        return known, choose_case(choices, known.inputs, known.trial, series_rows)

    # A checkpoint's choices belong to the fit that ran, which may be the verdict's.
    was_weighed = "keypoints" in choices.kept
    first = Choices(choices.request, choices.key) if was_weighed else choices
    known, case = chosen(data, first)
    scores = case.route_trial.scores if case.route_trial else {}
    verdict = weigh(case, data) if was_weighed or not choices.kept else None
    if verdict is None:
        return first, known, case, scores
    second = Choices(verdict.request, choices.key, choices.kept)
    known, case = chosen(verdict.data, second)
    second.reasons |= verdict.reasons
    return second, known, case, scores | (verdict.scores or {})


def choose(
    data: Dataset, choices: Choices, series_rows: int | None = None
) -> tuple[Plan, Model, History]:
    """Fills in every default. Also returns the model and the history before the first round.

    A leg of a series gets the most rows of any snapshot, to which it sizes its loops.
    """
    began, keys = time.perf_counter(), random.stream(choices.key)
    data, reduction = in_subspace(data, choices)
    given, data = len(data.keypoints or ()), with_transport_pairs(data, choices.request, next(keys))
    choices, known, case, scores = _weighed(data, choices, series_rows)
    known = known._replace(suspects=tuple(pair for pair in known.suspects if pair < given))
    subspace = choices.note("components", reduction)
    tries_mixtures = choices.note("closed_form", tries_closed_form(case))
    parts = Parts.chosen(choices, case, next(keys))
    coupling, matching, simulator = parts.coupling, parts.matching, parts.simulator

    # A mixture that suffices gives exact pairs, so the coupling waits for its verdict.
    rows = (
        None
        if tries_mixtures or coupling.part is None
        else draw_coupling(case, coupling, next(keys))
    )
    problem, routed = _problem_and_routes(
        case, coupling, parts.descent.early_stopping or tries_mixtures, next(keys)
    )
    history = _first_history(case, known, scores, next(keys))
    mixtures = [None, None]
    if tries_mixtures:
        mixtures = choices.note(
            "closed_form",
            fit_mixtures(
                problem,
                matching.network,
                simulator,
                random.fold_in(choices.key, "closed form"),
                series_rows is not None,
            ),
        )
        if series_rows is None and any(mixture.verdict.suffices for mixture in mixtures):
            choices.reasons["coupling"] = "not drawn, since a closed form gives the pairs"
        else:
            rows = draw_coupling(case, coupling, next(keys))

    none = np.zeros(0, int)
    coupled = (
        [] if routed else [coupled_pairs(case, coupling, rows or (none, none), k) for k in (0, 1)]
    )
    pairs = routed or [
        _pairs(case, coupling, coupled[k], simulator, mixtures[1 - k]) for k in (0, 1)
    ]
    expectations = [
        _expectations(case, coupling.ends_on_map, each) for each in coupled or [None, None]
    ]
    if case.control.diffusion is not None:
        cause = Cause.UNSTABLE_BACKWARDS
        expectations[1] = expectations[1]._replace(if_undertrained=cause, if_off_bridge=cause)
    sizes = (
        network_sizes(case, d) if (d := case.control.diffusion) else (input_size(case), case.dim)
    )
    fitting = parts.fitting(case, pairs, mixtures)
    fitting = dataclasses.replace(fitting, warm_start=first_sdes(case, sizes))
    plan = Plan(
        problem=problem,
        fitting=fitting,
        expectations=dict(zip(DIRECTIONS, expectations, strict=True)),
        transforms=dict(zip(DIRECTIONS, case.inputs.transforms, strict=True)),
        coupling=rows,
        held_out=case.inputs.held_out,
        symptoms=case.inputs.symptoms + known.symptoms,
        subspace=subspace,
        units=case.inputs.units,
        network=next((s.learned.network for s in fitting.warm_start.values()), matching.network),
        sizes=sizes,
        shapes_paths=bool(
            case.control.costs or parts.bridges.hold or case.inputs.units.shapes_paths
        ),
        cause_of_gap=cause_of_gap(case, parts.bridges),
        keeps_shares=case.drift.sees_start or case.has_groups,
        key=random.fold_in(choices.key, "rounds"),
    )
    fates = choices.note("label_shares", choose_fates(case, data.clones))
    model = dataclasses.replace(_untrained_model(data, case, parts), fates=fates)
    reasons = choices.reasons | case.inputs.notes
    seconds = time.perf_counter() - began
    return (
        plan,
        model,
        dataclasses.replace(
            history, settings=parts.settings(case), reasons=reasons, setup_seconds=seconds
        ),
    )
