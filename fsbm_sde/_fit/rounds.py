"""A fit, one round at a time. Here the method's standard coordinates meet the user's units."""

import dataclasses
import functools
import time
from typing import Unpack

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_key
from .._arrays.columns import are_names
from .._arrays.devices import map_in_order, training_settings
from .._arrays.types import DIRECTIONS, Data, Direction, Sampler
from .._data.keypoints import Keypoints
from .._data.routes import COPYING_FADES, SCORED_TIMES, at_scored_times, copies, path_energies
from .._defaults.dataset import Dataset, read_dataset
from .._defaults.options import Choices, Options, Request
from .._defaults.plan import Plan, choose
from .._diagnostics.arrival import Trial, measure_arrival
from .._diagnostics.findings import Sign, Symptom, diagnose
from .._diagnostics.gap import measure_gap
from .._diagnostics.history import Arrival, History, Round
from .._diagnostics.symptoms import (
    arrival_symptoms,
    copying_wins,
    long_moves,
    misplaced_keypoints,
    too_few_rows,
)
from .._model.model import Model
from .._reference.coordinates import Periodic
from .._reference.transform import Transform
from .._sde.guided import GuidedSDE
from .._stats.distances import root_mean_square

_SCORED_ROUTES, _DRAWS = 512, 16
_KEPT_COLUMNS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A fit between two rounds. `init` makes one, and `step` makes the next.

    Attributes:
        model: The model so far.
        history: The record so far.
    """

    model: Model
    history: History
    _plan: Plan = dataclasses.field(repr=False)

    def _sdes(self) -> dict[Direction, GuidedSDE | None]:
        """Each direction's latest SDE, as the method sees it."""
        sdes = zip(DIRECTIONS, (self.model.forward, self.model.backward), strict=True)
        return {direction: sde and sde._in_standard_coordinates() for direction, sde in sdes}

    def _after(self, sde: GuidedSDE, record: Round) -> "State":
        if record.energy is None and self.history.rounds:
            record = dataclasses.replace(record, energy=self.history.rounds[-1].energy)
        steps = max(self.model.solver_steps, self._plan.fitting.simulator.steps_for(sde))
        model = dataclasses.replace(self.model, solver_steps=steps, **{sde.direction: sde})
        return self._with(model, (*self.history.rounds, record))

    def _with(self, model: Model, rounds: tuple[Round, ...]) -> "State":
        settings = self.history.settings | {"solver_steps": model.solver_steps}
        history = dataclasses.replace(self.history, rounds=rounds, settings=settings)
        return State(model, history, self._plan)


def first_state(data: Dataset, choices: Choices, series_rows: int | None = None) -> State:
    with training_settings():
        plan, model, history = choose(data, choices, series_rows)
    return State(model, history, plan)


def init(
    source: Data | Sampler,
    target: Data | Sampler,
    keypoints: Keypoints | None = None,
    *,
    key: PRNGKeyArray,
    **options: Unpack[Options],
) -> State:
    """Checks the input, fills in the defaults and draws the static coupling.

    Arguments are as for `fit`. The result depends on them alone.
    """
    data, request = read_dataset(source, target, keypoints, Request.of(options), key := as_key(key))
    return first_state(data, Choices(request, key))


def run_round(state: State, index: int) -> tuple[GuidedSDE, Round]:
    """The round of this number. Its SDE and its scores are in the user's units."""
    plan, keys = state._plan, random.stream(random.fold_in(state._plan.key, index))
    with training_settings():
        sde, record = plan.fitting.step(plan.problem, state._sdes(), index, next(keys))
        record = dataclasses.replace(record, **_held_out_scores(plan, sde, next(keys)))
    if (duration := state.model.duration) is not None and record.energy is not None:
        record = dataclasses.replace(record, energy=record.energy / duration)
    sde = sde._in_users_units(plan.transforms[sde.direction], duration, plan.units.noise)
    return dataclasses.replace(sde, subspace=plan.subspace), record


def step(state: State) -> tuple[State, Round]:
    """Runs one round: forward first, then backward and forward in turn.

    It changes nothing that it is given, and the same state always leads to the same model. It
    calls the compiled loops itself, so do not wrap it in `jit`.

    Returns:
        The next state, and the round's record.
    """
    sde, record = run_round(state, len(state.history.rounds))
    return state._after(sde, record), record


def _held_out_scores(plan: Plan, sde: GuidedSDE, key: PRNGKeyArray) -> dict[str, float]:
    """The fields of a `Round` that `held_out` decides."""
    keys = random.stream(key)
    if (held_out := plan.held_out) is None:
        return {}
    simulator, known = plan.fitting.simulator, plan.problem.control.keypoints
    order = plan.problem.towards(sde.direction).order
    transform = plan.transforms[sde.direction] or Transform.identity(held_out.paths.shape[2])
    space = plan.problem.space

    def outward(paths: np.ndarray) -> np.ndarray:
        """In the user's units, but with no jump where an angle wraps."""
        if isinstance(transform.terminal, Periodic):
            return transform.outward_moves(space.unwrapped(paths))
        return transform.outward(paths)

    starts, partners = (np.asarray(held_out.source), np.asarray(held_out.target))[::order]
    misses = np.diff(
        outward(np.stack([partners, simulator.ends(sde, starts, next(keys))], 1)), axis=1
    )
    scores = {"pair_error": root_mean_square(misses[:, 0])}
    if not held_out.are_routes:
        return scores
    truth = at_scored_times(held_out)[
        random.permutation(next(keys), len(held_out))[:_SCORED_ROUTES], ::order
    ]
    starts, truth = truth[:, 0].astype(np.float32), outward(truth)
    paths = outward(simulator.paths(sde, starts.repeat(_DRAWS, axis=0), SCORED_TIMES, next(keys)))
    ours = path_energies(paths.reshape(len(truth), _DRAWS, *truth.shape[1:]), truth)
    scores["path_score"] = float(ours.mean())
    if known is None or not known.are_routes:
        return scores
    routes = at_scored_times(known)[:, ::order]
    rivals = (outward(copies(routes, starts, _DRAWS, next(keys), fade)) for fade in COPYING_FADES)
    copied = min((path_energies(rival, truth) for rival in rivals), key=np.mean)
    if len(truth) > 1:
        scores["score_error"] = float(np.std(ours - copied, ddof=1) / np.sqrt(len(truth)))
    return scores | {"copying_score": float(copied.mean())}


def _inspect(state: State, direction: Direction) -> tuple[Arrival, list[Symptom]]:
    plan, model = state._plan, state.model
    sde = model._sde(direction)._in_standard_coordinates()
    transform = model._transform(direction)
    problem = plan.problem.towards(direction)
    keys = random.stream(random.fold_in(plan.key, f"check {direction}"))
    trial = Trial(problem, sde, plan.fitting.simulator, plan.expectations[direction], next(keys))
    measured = measure_arrival(trial, transform.widths[1])
    terminal_first = model.columns[:: -problem.order]
    named = next(filter(are_names, terminal_first[:1] if model.scales else terminal_first), None)
    if plan.subspace is not None:
        named = tuple(f"component {k + 1}" for k in range(transform.widths[1]))
    names = [repr(name) for name in named] if named else list(map(str, range(transform.widths[1])))
    kept, geometry = measured.columns.worst_first()[:_KEPT_COLUMNS], measured.geometry
    symptoms, gap = [*arrival_symptoms(trial, measured, names), *long_moves(trial)], None
    if plan.cause_of_gap is not None:
        gap = measure_gap(problem, sde, trial.simulator, next(keys))
        values, cause = {"nats": gap.nats}, trial.expected.if_off_bridge or plan.cause_of_gap
        symptoms += [Symptom(Sign.LARGE_GAP, cause, values, direction)] * gap.is_large
    arrival = Arrival(
        direction=direction,
        columns=tuple(named[j] if named else f"column {j}" for j in kept),
        outputs=transform.terminal.users(measured.outputs)[:, kept],
        goal=transform.terminal.users(measured.goal)[:, kept],
        rows=min(len(measured.outputs), len(measured.goal)),
        auc=None if geometry is None else geometry.separations[0].auc,
        gap=gap and gap.nats,
    )
    return arrival, symptoms


def check(state: State) -> History:
    """Checks both directions of a fit, as `fit` does after its last round. It does not warn.

    Returns:
        The state's history, with its `problems` and `arrivals`.
    """
    began, plan, history = time.perf_counter(), state._plan, state.history
    with training_settings():
        seen = map_in_order(functools.partial(_inspect, state), DIRECTIONS, plan.mesh)
    arrivals, (forward, backward) = zip(*seen, strict=True)
    symptoms = [*plan.symptoms, *too_few_rows(plan.problem), *forward, *backward]
    if plan.held_out is not None:
        routes = state.model._transform("forward").outward_moves(np.asarray(plan.held_out.paths))
        symptoms += copying_wins(history.rounds, routes)
    symptoms += filter(None, [history._movement, misplaced_keypoints(history.uncovered)])
    seconds = time.perf_counter() - began
    history = dataclasses.replace(history, arrivals=arrivals, check_seconds=seconds)
    return history._with_findings(diagnose(symptoms))
