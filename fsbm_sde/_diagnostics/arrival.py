"""Measures how one direction's outputs differ from the side that they should reach."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy.special import chdtri

from .._arrays import random
from .._arrays.types import HostPoints, Indices
from .._data.groups import places_in_group
from .._data.marginal import Marginal
from .._pairing.affinity import nearest_pairs
from .._problem import Problem
from .._sde.anchoring import Remainder
from .._sde.guided import GuidedSDE
from .._sde.simulation import Simulator
from .._stats.classifier import CHANCE, LEAST_ROWS, Separation, scores_by_sign, separation
from .._stats.columns import ColumnGaps, compare_columns
from .._stats.distances import kmeans_seeds, nearest
from .._stats.neighbours import Neighbours, originals, standardised
from .findings import Cause

_MOST_OUTPUTS, _MOST_GOAL_ROWS, _NUMBERS = 2048, 8192, 2**17
SCORED_ROWS = 1024
_LEAST_VALIDATION_ROWS = 30
_ROWS_IN_A_GROUP = 128
_CELLS, _ROWS_IN_A_CELL, _MOST_MOVED_SHARE = 12, 25, 0.1


class Excess(NamedTuple):
    """How many of some rows show a sign, and how many real ones do."""

    found: int
    rows: int
    usual: float

    @classmethod
    def of(cls, ours: Bool[np.ndarray, " _n"], real: Bool[np.ndarray, " _m"]) -> "Excess":
        return cls(int(ours.sum()), len(ours), min(float(real.sum() + 0.5) / len(real), 1.0))

    @property
    def share(self) -> float:
        return self.found / max(self.rows, 1)

    def exceeds(self, allowance: float) -> bool:
        """Whether ours are more by this share, and by more than chance."""
        expected = self.usual * self.rows
        is_clear = self.found - expected > 3 * np.sqrt((self.found + expected) * (1 - self.usual))
        return bool(is_clear and self.share > self.usual + allowance)


class Geometry(NamedTuple):
    """What the two sets show as wholes. `separations` are on all rows, then on validation ones."""

    separations: list[Separation]
    off_support: Excess
    unreached: Excess
    memorised: Excess | None


@dataclasses.dataclass(frozen=True, eq=False)
class Measured:
    """One direction's measurements, in standard coordinates.

    Attributes:
        goal: Rows of the terminal side, in the shares that the coupling sends the initial side to.
        moved_share: How much of the initial side would have to change cluster to meet the terminal
            side's own shares; 0 unless that is clear.
        is_coupling_off: Whether the coupling that the drift keeps would itself miss those rows.
        geometry: None with too few rows.
        worst_condition: One under which a column is clearly off, and its columns; or None.
    """

    outputs: HostPoints
    goal: HostPoints
    moved_share: float
    is_coupling_off: bool
    columns: ColumnGaps
    geometry: Geometry | None
    worst_condition: tuple[str, ColumnGaps] | None


class Expectations(NamedTuple):
    """What the check must know of the method, to judge one direction fairly and name a cause.

    Attributes:
        coupling: The rows of a static coupling that the drift keeps; or None.
        predictions: For a remainder drift, its prediction for each of those pairs, made without
            that pair.
        may_repeat_rows: Whether outputs lie beside real rows by design.
        reports_shares: Whether to report clusters that keep their shares.
        if_unreached: The cause of a part that nothing reaches, unless it is that of any miss.
        if_drowned: The cause of a column that is too wide for its noise.
        if_missed: The cause of any miss, if the method tells it.
        if_undertrained: The cause of a network's miss otherwise.
        if_off_bridge: The cause of a large gap, if this direction has one of its own.
    """

    coupling: tuple[Indices, Indices] | None = None
    predictions: HostPoints | None = None
    may_repeat_rows: bool = False
    reports_shares: bool = True
    if_unreached: Cause | None = None
    if_drowned: Cause = Cause.DEFAULT_SIGMA_DROWNS
    if_missed: Cause | None = None
    if_undertrained: Cause = Cause.UNDERTRAINED
    if_off_bridge: Cause | None = None


class Trial(NamedTuple):
    """One direction's SDE on its problem. Each measurement folds its own name into the key."""

    problem: Problem
    sde: GuidedSDE
    simulator: Simulator
    expected: Expectations
    key: PRNGKeyArray


def _validation_first(side: Marginal, key: PRNGKeyArray) -> Indices:
    places = random.permutation(key, len(side.own))
    rows = side.own[places]
    # Without their repeats, or a few distinct rows would fill the sample.
    comes_first = side.is_validation[rows] & (originals(side.own_rows)[places] == places)
    return rows[np.argsort(~comes_first, kind="stable")]


def _intended_ends(
    problem: Problem, coupling: tuple[Indices, Indices], goal: Indices
) -> tuple[Indices, Float[np.ndarray, " _rows"]]:
    """The terminal rows that the coupling drew, and the share of the starts that each gets."""
    initial, terminal = problem.initial, problem.terminal
    starts, ends = (rows[:_MOST_GOAL_ROWS] for rows in coupling)
    # A relaxed plan draws some starts more often than others, but each sets out once.
    masses = 1 if initial.weights is None else initial.weights[starts]
    masses = masses / np.bincount(coupling[0])[starts]
    if initial.groups is not None and terminal.groups is not None:  # Each with its share in `goal`.
        totals = np.bincount(initial.groups, initial.weights)
        factors = np.bincount(terminal.groups[goal], minlength=len(totals)) / totals
        masses = masses * factors[terminal.groups[ends]]
    return ends, masses


def _is_coupling_off(trial: Trial, goal: Indices) -> bool:
    if trial.expected.coupling is None:
        return False
    ends, masses = _intended_ends(trial.problem, trial.expected.coupling, goal)
    ends = ends[
        random.weighted_draws(
            random.fold_in(trial.key, "coupling"), len(ends), _MOST_GOAL_ROWS, masses
        )
    ]
    rows = trial.problem.terminal.rows
    return bool(compare_columns(rows[ends], rows[goal]).are_off(CHANCE).any())


def _intended_weights(trial: Trial, goal: Indices) -> tuple[Float[np.ndarray, " _rows"], float]:
    """For a drift that keeps its coupling: each goal row's weight there, and `moved_share`."""
    problem, terminal = trial.problem, trial.problem.terminal.rows
    rows = min(len(problem.initial.rows), len(goal))
    count = min(_CELLS, rows // _ROWS_IN_A_CELL)
    if count < 2 or trial.expected.coupling is None:
        return np.ones(len(goal)), 0.0
    x = terminal[goal[:SCORED_ROWS]]
    centres = x[kmeans_seeds(x, count, first=0, trials=4, key=random.fold_in(trial.key, "cells"))]
    ends, masses = _intended_ends(problem, trial.expected.coupling, goal)
    cells, reached = (nearest(terminal[rows], centres)[0] for rows in (goal, ends))
    intended = np.bincount(reached, masses, count)
    intended, real = intended / intended.sum(), np.bincount(cells, minlength=count) / len(goal)
    moved = float(np.abs(intended - real).sum() / 2)
    chi_squared = rows * np.sum((intended - real) ** 2 / (intended + real + 1e-12))
    if moved < _MOST_MOVED_SHARE or chi_squared < chdtri(count - 1, CHANCE):
        return np.ones(len(goal)), 0.0
    return intended[cells] / real[cells], moved


def _without_repeats(x: HostPoints) -> Indices:
    """Repeats would give a set away. Stopping early keeps a much repeated row the likelier."""
    first = np.unique(originals(x))
    return first[first < len(first)] if len(first) < len(x) else first


def _neighbours(outputs: HostPoints, goal: HostPoints) -> tuple[np.ndarray, Neighbours]:
    rows = min(len(outputs), len(goal), SCORED_ROWS)
    both = standardised(outputs[:rows], goal[:rows])
    return both, Neighbours.of(both)


def _memorised_from_new_starts(trial: Trial, starts: Indices, goal: HostPoints) -> Excess:
    """Sets out from halfway between neighbouring rows, which have no partner to land on."""
    side, x = trial.problem.initial, trial.problem.initial.rows[starts]
    places = side.beside_conditions(x, starts)
    near, _ = nearest_pairs(*standardised(places, places), own=np.arange(len(x)))
    between, key = (x + x[near[:, 0]]) / 2, random.fold_in(trial.key, "new starts")
    outputs = trial.simulator.ends(trial.sde, between, key, side.conditions_of(starts))
    return Excess.of(*_neighbours(side.beside_conditions(outputs, starts), goal)[1].copies())


def _geometry(
    trial: Trial, outputs: HostPoints, starts: Indices, goal: Indices, whole: Indices
) -> Geometry:
    initial, terminal = trial.problem.initial, trial.problem.terminal
    kept = _without_repeats(initial.rows[starts])
    outputs, starts, is_thinned = outputs[kept], starts[kept], len(goal) < len(whole)
    goal, whole = (rows[_without_repeats(terminal.rows[rows])] for rows in (goal, whole))
    outputs = initial.beside_conditions(outputs, starts)

    def real(rows: Indices) -> HostPoints:
        return terminal.beside_conditions(terminal.rows[rows], rows)

    both, near = _neighbours(outputs, real(goal))
    scores, rows = scores_by_sign(both, near), both.shape[1]
    unseen = np.stack([initial.is_validation[starts[:rows]], terminal.is_validation[goal[:rows]]])
    judged = [np.ones_like(unseen), *[unseen] * bool(unseen.sum(1).min() >= _LEAST_VALIDATION_ROWS)]
    is_new = ~np.isin(starts[:rows], initial.known)  # A known pair should reach its partner.
    memorised = Excess.of(near.copies()[0, is_new], near.copies()[1])
    if trial.expected.may_repeat_rows:
        memorised = None
    elif memorised.exceeds(
        0
    ):  # A precise map does this too, if the rows are partners left unmarked.
        memorised = _memorised_from_new_starts(trial, starts[:rows], real(goal))
    off_support = Excess.of(near.alone()[0], near.outliers())
    if is_thinned:
        near = _neighbours(outputs, real(whole))[1]
    is_missed = near.alone()[1]
    if is_thinned:  # Other shares leave groups short of outputs, but not far from them.
        is_missed &= near.other[1, :, 0] > 2 * near.own[1, :, -1]
    unreached = Excess.of(is_missed, near.outliers())
    return Geometry(
        [separation(scores, used) for used in judged], off_support, unreached, memorised
    )


def _carry_as_new(trial: Trial, starts: Indices, key: PRNGKeyArray) -> HostPoints:
    """A remainder drift's regression has seen its starts, so these use left-out predictions."""
    problem, sde, simulator, expected, _ = trial
    if expected.coupling is None or expected.predictions is None:
        return simulator.carry(sde, problem.initial, starts, key)
    conditions = problem.initial.conditions_of(starts)
    means = 0 if problem.conditioning is None else problem.conditioning.initial(conditions)
    x = problem.initial.rows[starts] - means
    first, *others = regressions = cast(Remainder, sde.learned.anchoring).regressions
    predictions = sum(part.predict(x) for part in regressions)
    pair_of = np.full(len(problem.initial.rows), -1)
    pair_of[expected.coupling[0]] = np.arange(len(expected.predictions))
    predictions = np.where(
        pair_of[starts, None] < 0, predictions, expected.predictions[pair_of[starts]]
    )
    nothing = np.zeros(x.shape[1], np.float32)
    unmoved = Remainder((first.as_identity(), *(part.times(nothing) for part in others)))
    drift = dataclasses.replace(sde.learned, anchoring=unmoved)
    return simulator.ends(
        dataclasses.replace(sde, learned=drift), predictions + means, key, conditions
    )


def _worst_condition(trial: Trial, width: int, key: PRNGKeyArray) -> tuple[str, ColumnGaps] | None:
    """Faults under two conditions may cancel in the whole, and a rare one's may drown."""
    problem, initial, terminal = trial.problem, trial.problem.initial, trial.problem.terminal
    if problem.conditioning is None or initial.groups is None or terminal.groups is None:
        return None
    groups, keys = np.unique(terminal.groups), random.stream(key)
    most = max(_ROWS_IN_A_GROUP, _MOST_OUTPUTS // len(groups))

    def of_each_group(side: Marginal, groups: Indices) -> Indices:
        rows = _validation_first(side, next(keys))
        return rows[places_in_group(groups[rows]) < most]

    starts, goal = of_each_group(initial, initial.groups), of_each_group(terminal, terminal.groups)
    # Offsets from the mean, since the conditions within a group differ a little.
    ours = (_carry_as_new(trial, starts, next(keys)) - problem.terminal_means(initial, starts))[
        :, :width
    ]
    theirs, faults = (terminal.rows[goal] - problem.terminal_means(terminal, goal))[:, :width], []
    for group in groups:
        here, there = initial.groups[starts] == group, terminal.groups[goal] == group
        if min(here.sum(), there.sum()) >= _ROWS_IN_A_CELL:
            gaps = compare_columns(ours[here], theirs[there])
            if (wrong := gaps.are_off(CHANCE / len(groups))).any():
                typical = np.median(np.asarray(terminal.conditions)[goal[there]], axis=0)
                condition = problem.conditioning.encoding.describe(typical)
                faults.append((gaps.misplaced[wrong].max(), condition, gaps))
    return max(faults, key=lambda fault: fault[0])[1:] if faults else None


def measure_arrival(trial: Trial, width: int) -> Measured:
    """Validation rows come first. Where they are too few to show a fault, the others join them.

    `width` is the number of the terminal side's own columns.
    """
    problem = trial.problem
    keys = random.stream(trial.key)
    dim = trial.problem.initial.rows.shape[1]
    starts, whole = (
        _validation_first(side, next(keys)) for side in (problem.initial, problem.terminal)
    )
    if not np.ptp(problem.initial.rows[starts], axis=0).any():  # One point gives many draws.
        starts = np.resize(starts, SCORED_ROWS)
    most = int(np.clip(_NUMBERS // dim, SCORED_ROWS, _MOST_GOAL_ROWS))
    starts, whole = problem.alike(
        starts, whole, (_MOST_OUTPUTS if dim <= 16 else SCORED_ROWS, most)
    )
    weights, moved_share = _intended_weights(trial, whole)
    goal = whole[random.uniform(next(keys), len(whole)) * weights.max() < weights]
    outputs, wanted = _carry_as_new(trial, starts, next(keys)), problem.terminal.rows[goal]
    has_rows = min(len(starts), len(goal)) >= LEAST_ROWS
    geometry = _geometry(trial, outputs, starts, goal, whole) if has_rows else None
    outputs, wanted = outputs[:, :width], wanted[:, :width]
    columns, worst = compare_columns(outputs, wanted), _worst_condition(trial, width, next(keys))
    is_coupling_off = _is_coupling_off(trial, goal)
    return Measured(outputs, wanted, moved_share, is_coupling_off, columns, geometry, worst)
