"""How the drift is regressed, simulated and corrected, and when the rounds stop."""

import functools

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays.devices import block_rows
from .._arrays.types import DIRECTIONS
from .._bridges.kinds import GATHERING, Hold
from .._bridges.steered import whole_readings
from .._matching.control import FeedbackMatching
from .._matching.corrections import AbstractCorrection, FrozenField, SpreadCorrection
from .._matching.matching import Matching
from .._matching.optimiser import adamw_with_cosine_decay, check_optimiser
from .._matching.structure import MOST_DIM_FOR_MIXING
from .._methods.stopping import AbstractStopping, FixedRounds, UntilConverged, UntilUnchanged
from .._reference.population import depends_on_population
from .._reference.priors import Brownian
from .._reference.transform import Transform
from .._sde.networks import ResidualMLP, SpanNetwork, build_network, usual_shape
from .._sde.router import AbstractRouter
from .._sde.simulation import SIMULATION_BLOCK, Simulator
from .._sde.solve import PEC, build_solver, check_solver, solver_fields, usual_solver
from . import sizes
from .bridges import ChosenBridges
from .case import Case
from .controlled import feedback_matching
from .options import Choice, Choices
from .structure import span_of_rows, structure

_MOST_DIM_FOR_SMALL_NETWORK = 4
_NARROW, _MOST_ROWS_FOR_NARROW_NETWORK = 64, 1024
_MOST_DIM_FOR_WHOLE_BLOCKS = 64
_MOST_ROWS_FOR_SPREAD = 8192
_AFTER_ANY_HOLD = 0.85  # An earlier stretch would be wiped out.


def _optimiser(steps: int, dim: int, is_lean: bool) -> Choice:
    is_small = dim <= _MOST_DIM_FOR_SMALL_NETWORK
    rate, why = (6e-3, "a small network bears") if is_small else (2e-3, "a wide network needs")
    rate = 1e-2 if is_lean else rate
    return Choice(adamw_with_cosine_decay(steps, rate), f"AdamW at {rate:g}, the rate that {why}")


def _network(case: Case, span: Float[np.ndarray, "dim rank"] | None, is_lean: bool) -> Choice:
    """A lean one has one layer in each block, which in few dimensions is quicker and sharper."""
    if span is not None:
        factory = functools.partial(SpanNetwork.build, basis=span)
        return Choice(factory, f"it works in the {span.shape[1]} directions that the rows span")
    (width, blocks), why = usual_shape(case.dim), f"dimension {case.dim}"
    is_small_leg = case.series_rows is not None and case.rows <= _MOST_ROWS_FOR_NARROW_NETWORK
    if is_small_leg and case.is_plain and case.dim <= _NARROW < width:
        width, why = _NARROW, "snapshots of so few rows"
    factory = functools.partial(ResidualMLP, width=width, blocks=blocks, layers=1 if is_lean else 2)
    return Choice(factory, f"{blocks} blocks of width {width}, to suit {why}")


def input_size(case: Case) -> int:
    conditioning = case.inputs.conditioning
    return case.drift.input_vectors * case.dim + (conditioning.width if conditioning else 0)


def _structure(case: Case, bridges: ChosenBridges, has_nothing_to_learn: bool) -> Choice:
    """The baseline's structure. It has none where the samples say little of the way between."""
    control, is_shaped = case.control, bridges.are_sampled or bridges.hold
    if not control.is_kinetic or is_shaped or control.has_routes or has_nothing_to_learn:
        return Choice(None, "")
    return structure(*case.samples, control.is_brownian)


def choose_matching(
    choices: Choices, case: Case, bridges: ChosenBridges, ends_on_map: bool, key: PRNGKeyArray
) -> Matching | FeedbackMatching:
    control, dim, mesh = case.control, case.dim, bridges.mesh
    if control.diffusion is not None:
        return feedback_matching(choices, case, control.diffusion, mesh, key)
    has_prior, is_guided = type(control.prior) is not Brownian, control.objective.neighbours > 0
    has_nothing_to_learn = ends_on_map and not (has_prior or control.costs)
    rows = case.rows if control.is_brownian else None
    steps = choices.count(
        "steps", sizes.steps(bridges.are_sampled, dim, rows, has_nothing_to_learn)
    )
    span = span_of_rows(*case.samples) if control.is_brownian and not case.has_many_sets else None
    is_lean = dim <= _MOST_DIM_FOR_SMALL_NETWORK and span is None and case.request.network is None
    network = build_network(
        choices.take("network", _network(case, span, is_lean)), input_size(case), dim, key
    )
    check_optimiser(case.request.optimiser, network)
    # A prior may mix the coordinates, which a network is slow to learn.
    may_mix = has_prior and control.has_exact_bridges and bridges.hold is None
    return Matching(
        network=network,
        optimiser=choices.take("optimiser", _optimiser(steps, dim, is_lean)),
        steps=steps,
        batch_size=choices.count("batch_size", sizes.batch_size(mesh)),
        early_stopping=case.request.early_stopping is not False,
        mesh=mesh,
        mixes=may_mix and 1 < dim <= MOST_DIM_FOR_MIXING,
        structure=choices.note("baseline", _structure(case, bridges, has_nothing_to_learn)),
        # No start is a stray in a frame of its own.
        trims=is_guided and control.has_routes and case.drift is not AbstractRouter,
        is_noisy=is_guided or bridges.are_sampled,
        # A gain that the hold wipes out must not earn a network its place.
        judged_from=0.0 if bridges.hold is None else 1 - GATHERING,
    )


def _solver_steps(case: Case, bridges: ChosenBridges) -> Choice:
    if case.control.diffusion is not None:
        return Choice(whole_readings(case.steps_for_prior), "those of the steered bridges")
    usual = sizes.solver_steps(case.control, bridges.hold, bridges.are_sampled)
    is_enough = case.steps_for_prior <= usual.value
    return usual if is_enough else Choice(case.steps_for_prior, "as many as this stiff prior needs")


def choose_simulator(choices: Choices, case: Case, bridges: ChosenBridges, count: int) -> Simulator:
    """`count` is the number of pairs in a round."""
    request, inputs, mesh = case.request, case.inputs, bridges.mesh
    block = block_rows(SIMULATION_BLOCK, mesh)
    if case.dim > _MOST_DIM_FOR_WHOLE_BLOCKS:
        block = min(block, 1 << (min(count, case.rows) - 1).bit_length())
    transforms = (transform or Transform.identity(case.dim) for transform in inputs.transforms)
    # No drift between Brownian bridges pulls harder than 1/(1 − t), under which PEC is stable.
    reuses_drift = choices.kept.get("reuses_drift", case.control.is_brownian)
    usual = PEC() if reuses_drift else usual_solver(case.control.diffusion)
    solver = request.given.get("solver", usual)
    check_solver(solver, case.control.diffusion)
    return Simulator(
        solver=build_solver(*solver_fields(solver)),
        steps=choices.count("solver_steps", _solver_steps(case, bridges)),
        always_steps=request.solver is not None or request.solver_steps is not None,
        sigma=np.float32(inputs.units.noisy_shares * case.control.sigma),
        block=block,
        mesh=mesh,
        projections={way: each.projected for way, each in zip(DIRECTIONS, transforms, strict=True)},
    )


def choose_corrections(
    case: Case, hold: Hold | None, simulator: Simulator, count: int
) -> tuple[AbstractCorrection, ...]:
    corrections: list[AbstractCorrection] = []
    count = min(count, _MOST_ROWS_FOR_SPREAD)
    if hold is not None:  # The baseline alone is exact, but not where it spreads as fast as this.
        corrections.append(
            SpreadCorrection(simulator, count, _AFTER_ANY_HOLD, trusts_baseline=False)
        )
    # Other drifts treat training starts unlike new ones, and a stretch would push paths off routes.
    elif case.control.is_kinetic and not case.drift.sees_start:
        corrections.append(SpreadCorrection(simulator, count))
    if depends_on_population(case.control.prior):
        corrections.append(FrozenField(simulator))
    return tuple(corrections)


def _reason_for_two_rounds(case: Case, hold: Hold | None) -> str | None:
    if case.drift.sees_start:
        return "this drift keeps its pairing, so one round each way is enough"
    if case.control.has_routes:
        return "the routes set the paths from the first round"
    return None if hold is None else "a hold leaves no pairing to refine"


def choose_stopping(choices: Choices, case: Case, hold: Hold | None) -> AbstractStopping:
    is_given = case.request.rounds is not None
    if reason := _reason_for_two_rounds(case, hold):
        return FixedRounds(choices.count("rounds", Choice(2, reason), least=2))
    if not case.control.is_brownian:
        rounds = choices.count(
            "rounds", Choice(10, "the most, unless the pairing converges sooner"), least=2
        )
        return UntilConverged(rounds, rounds if is_given else 2, case.sigma)
    usual = Choice(4, "the most; each round refines the last one's pairing")
    if case.series_rows is not None and case.is_plain:
        usual = Choice(2, "the first pairs are the bridge's own, so one round each way is enough")
    rounds = choices.count("rounds", usual, least=2)
    may_end_sooner = case.is_plain and not is_given and rounds > 2
    return UntilUnchanged(rounds) if may_end_sooner else FixedRounds(rounds)
