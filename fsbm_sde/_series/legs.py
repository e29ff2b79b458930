"""Sets up each leg as a fit of its own, all of one shape."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints, Indices
from .._data.keypoints import Keypoints, with_clones
from .._defaults.plan import Plan
from .._defaults.structure import of_one_shape
from .._diagnostics.findings import name_of_leg
from .._fit.checkpoint import Checkpoint
from .._fit.fingerprints import digest
from .._fit.rounds import State
from .._matching.matching import Matching
from .._matching.structure import Structure
from .._problem import Problem
from .._reference.subspace import reduced
from .._stats.distances import nearest
from .._stats.regression import fit_regression
from .inputs import Series
from .lineages import Tracks

_REGRESSED_PAIRS = 1024


class Legs(NamedTuple):
    """The state of each leg, and the tracks that gave it its pairs."""

    states: list[State]
    tracks: list[Indices]


def _centred(problem: Problem, rows: Indices) -> HostPoints:
    x, conditioning = problem.initial.rows[rows], problem.conditioning
    return (
        x if conditioning is None else conditioning.centred(x, problem.initial.conditions_of(rows))
    )


def _stand_ins(plan: Plan, x: HostPoints, snapshot: HostPoints) -> HostPoints:
    """The rows of the next snapshot to which this leg would take tracks that skip it."""
    there, back = plan.problem, plan.problem.towards("backward")
    x, standard = (
        plan.units.coordinates.standard(reduced(plan.subspace, z)) for z in (x, snapshot)
    )
    i, j = (rows[:_REGRESSED_PAIRS] for rows in plan.coupling or ())
    mean = fit_regression(_centred(there, i), _centred(back, j))[0]
    twins = nearest(x, there.initial.rows)[0]
    predictions = mean.predict(x - (there.initial.rows[twins] - _centred(there, twins)))
    groups = [
        np.zeros(len(side.rows), int) if side.groups is None else side.groups
        for side in (there.initial, there.terminal)
    ]
    ends = np.zeros(len(x), int)
    for group in np.unique(groups[0][twins]):
        rows, members = np.flatnonzero(groups[1] == group), groups[0][twins] == group
        ends[members] = rows[nearest(predictions[members], _centred(back, rows))[0]]
    return snapshot[nearest(there.terminal.rows[ends], standard)[0]]


def _is_matching(part: object) -> bool:
    return isinstance(part, Matching)


def _with_one_shape(states: list[State]) -> list[State]:
    """With baselines that share one compilation."""

    def old(state: State) -> Structure | None:
        parts = jax.tree.leaves(state._plan.fitting, is_leaf=_is_matching)
        return next((part.structure for part in parts if _is_matching(part)), None)

    def with_structure(state: State, new: Structure | None) -> State:
        fitting = jax.tree.map(
            lambda part: dataclasses.replace(part, structure=new) if _is_matching(part) else part,
            state._plan.fitting,
            is_leaf=_is_matching,
        )
        return dataclasses.replace(state, _plan=dataclasses.replace(state._plan, fitting=fitting))

    return list(map(with_structure, states, of_one_shape(list(map(old, states)))))


def first_legs(
    series: Series, tracks: Tracks, file: Checkpoint, growth: str | None, key: PRNGKeyArray
) -> Legs:
    """A track that skips snapshots goes with the crowd, up to the leg at whose end it is seen.

    `growth` is the digest of that option. The weights that it gives vary with the processor.
    """
    keys = random.stream(key)
    seen = {"keypoints": digest(tracks)}  # A leg's pairs are not the user's alone.
    seen |= {"weights": growth} if growth else {}
    tracks, is_seen = tracks.copy(), np.isfinite(tracks[:, :, 0])
    most_rows, legs = max(map(len, series.samples)), Legs([], [])
    for leg in range(len(series.times) - 1):
        is_under_way = np.isfinite(tracks[:, leg, 0])
        used, request = np.flatnonzero(is_under_way & is_seen[:, leg + 1]), series.request_of(leg)
        pairs = (
            Keypoints.from_pairs(tracks[used, leg], tracks[used, leg + 1]) if len(used) else None
        )
        if pairs is not None and series.clones is not None:
            pairs = with_clones(pairs, series.clones.of_leg(leg))
        if pairs is None and len(tracks):
            request = request._replace(trust_pairs=None)
        (source, target), key = series.sides(leg), next(keys)
        try:
            state = file.begin((source, target, pairs), request, key, most_rows, **seen)
        except ValueError as error:
            raise ValueError(f"{name_of_leg(*series.times[leg : leg + 2])}: {error}") from error
        skips = is_under_way & ~is_seen[:, leg + 1] & is_seen[:, leg + 1 :].any(1)
        if skips.any():
            tracks[skips, leg + 1] = _stand_ins(
                state._plan, tracks[skips, leg], series.samples[leg + 1]
            )
        legs.states.append(state)
        legs.tracks.append(used)
    return legs._replace(states=_with_one_shape(legs.states))
