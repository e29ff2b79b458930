"""Joins the legs' records into one."""

import dataclasses
import itertools
import numbers
from collections.abc import Iterator

from .._diagnostics.findings import Cause, Sign, Symptom, over_legs
from .._diagnostics.history import History
from .._fit.rounds import State
from .._objective.lagrangian import Lagrangian
from .._reference.priors import as_prior
from .._stats.classifier import CHANCE
from .._stats.columns import compare_columns
from .bending import Run
from .inputs import Series
from .legs import Legs


def _settings(series: Series, histories: list[History]) -> dict:
    """Those on which all legs agree, with the user's own names for the prior and the costs."""
    shared = {
        name: value
        for name, value in histories[0].settings.items()
        if all(history.settings.get(name) == value for history in histories)
    }
    shared.pop("sigma", None)  # A leg's is in its own time.
    request = series.request
    if isinstance(request.sigma, numbers.Real) or getattr(request.sigma, "ndim", None) == 0:
        shared = {"sigma": float(request.sigma)} | shared
    names = "+".join(type(cost).__name__ for cost in Lagrangian(costs=request.costs or ()).costs)
    return shared | {"prior": type(as_prior(request.prior)).__name__, "costs": names or None}


def _about_fates(legs: Legs) -> dict[str, str]:
    if lacking := sum(not len(used) for used in legs.tracks):
        where = "" if lacking == len(legs.tracks) else f" on {lacking} of the legs"
        return {"fates": f"they rest on `sigma`, since no lineages show how sure they are{where}"}
    relatives = [state.model.fates and state.model.fates[0].relatives for state in legs.states]
    return {"fates": "clones that were left out chose their noise"} if any(relatives) else {}


def joined_history(series: Series, legs: Legs, histories: list[History]) -> History:
    rounds = [record for history in histories for record in history.rounds]
    reasons = {
        name: reason
        for name, reason in histories[0].reasons.items()
        if all(history.reasons.get(name) == reason for history in histories)
    }
    suspects = {
        int(t)
        for h, used in zip(histories, legs.tracks, strict=True)
        for t in used[h.suspect_pairs]
    }
    if series.growth is not None:  # It is what gave the weights.
        reasons.pop("weights", None)
    by_leg = dict(zip(itertools.pairwise(series.times), histories, strict=True))
    joined = History(
        settings=_settings(series, histories),
        rounds=tuple(dataclasses.replace(record, index=k) for k, record in enumerate(rounds)),
        initial_distance=max(history.initial_distance for history in histories),
        distance_floor=max(history.distance_floor for history in histories),
        leave_one_out_error=None,
        uncovered=None,
        setup_seconds=sum(history.setup_seconds for history in histories),
        reasons=reasons | dict(series.reasons) | _about_fates(legs),
        arrivals=tuple(
            dataclasses.replace(arrival, time=series.times[leg + (arrival.direction == "forward")])
            for leg, history in enumerate(histories)
            for arrival in history.arrivals
        ),
        check_seconds=sum(history.check_seconds for history in histories),
        suspect_pairs=sorted(suspects),
        legs=by_leg,
    )
    return joined._with_findings(over_legs({leg: h.findings for leg, h in by_leg.items()}))


def errors_that_add_up(series: Series, states: list[State], runs: list[Run]) -> Iterator[Symptom]:
    """Each leg's check starts from real rows, and so misses what many legs add up to."""
    plans = [state._plan for state in states]
    junctions = zip(series.weights, series.weights[1:], strict=False)
    if any(plan.keeps_shares for plan in plans) or any(
        before[1] is not after[0] for before, after in junctions
    ):
        return  # Then the particles are not meant to match every snapshot.
    distinct = len(plans[0].problem.initial.own)
    for leg, (plan, run) in list(enumerate(zip(plans, runs, strict=True)))[1:]:
        ends = plan.units.coordinates.standard(run.ends[:distinct])
        columns, chance = compare_columns(ends, plan.problem.terminal.own_rows), CHANCE / len(runs)
        if (wrong := columns.are_off(chance)).any():
            j = next(int(j) for j in columns.worst_first() if wrong[j])
            column = repr(series.names[j]) if series.names and not series.subspace else j
            values = {"time": series.times[leg + 1], "column": column}
            values |= {"ratio": columns.ratio[j], "share": columns.misplaced[j]}
            yield Symptom(Sign.DRIFTS_OVER_LEGS, Cause.LEGS_ADD_UP, values)
            return
