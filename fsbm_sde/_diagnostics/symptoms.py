"""Reads the symptoms off a fit, and finds the likeliest cause of each."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._arrays import random
from .._arrays.types import HostPaths, HostPoints
from .._problem import Problem
from .._stats.classifier import BY_COLUMNS, BY_VALUES, CHANCE, LEAST_ROWS
from .._stats.columns import ColumnGaps
from .arrival import SCORED_ROWS, Geometry, Measured, Trial
from .findings import Cause, Sign, Symptom
from .history import Round

_MOST_ALONE, _MOST_COPIES = 0.015, 0.2
_DROWNING_SIGMA = 8.0  # In spreads of a column.
_GRID_SHARE = 0.01  # Rounded columns have a value that holds this much.
_OUTER_SHARE, _OUTLIERS_INFLATE = 0.02, 5.0  # So few rows make the spread so many times as large.
_MOST_NAMED = 3
_NEARLY_ALL = 0.95
_LONGEST_MOVES = 1.5  # Over those of the routes.
# Columns for each row, over both sides. The errors of their means and spreads then give a
# classifier an AUC of Φ(√0.25) = 0.69.
_MOST_COLUMNS_A_ROW = 0.25

# A sign, its measurements, and its cause if the sign alone tells that.
_Seen = tuple[Sign, dict[str, Any], Cause | None]


def _worst(
    columns: ColumnGaps, wrong: Bool[np.ndarray, " dim"], names: Sequence[str]
) -> tuple[int, dict[str, str]]:
    """The worst of these columns; and its name, with a clause that names some others."""
    worst, *others = (int(j) for j in columns.worst_first() if wrong[j])
    named = ", ".join(names[j] for j in others[:_MOST_NAMED])
    more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
    return worst, {"column": names[worst], "others": f" (also off: {named}{more})" * bool(others)}


def _in_columns(measured: Measured, names: Sequence[str]) -> Iterator[_Seen]:
    columns = measured.columns
    spread, repeats = columns.wrong_spread(CHANCE), columns.lacks_repeats(CHANCE)
    if spread.any():
        j, where = _worst(columns, spread, names)
        ratio = columns.ratio[j]
        size = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}" if ratio < 1000 else "over 1,000"
        fault = "wide" if ratio > 1 else "narrow"
        yield Sign.WRONG_SPREAD, where | {"fault": fault, "ratio": size}, None
    if (law := columns.wrong_law(CHANCE) & ~spread & ~repeats).any():
        j, where = _worst(columns, law, names)
        yield Sign.WRONG_LAW, where | {"share": columns.misplaced[j]}, None
    if repeats.any():
        j, where = _worst(columns, repeats, names)
        yield Sign.LACKS_REPEATS, where | {"share": columns.repeated[j]}, Cause.REPEATED_VALUES
    if measured.worst_condition is not None:
        condition, gaps = measured.worst_condition
        j = gaps.worst_first()[0]
        values = {"column": names[j], "ratio": gaps.ratio[j], "share": gaps.misplaced[j]}
        yield Sign.WRONG_UNDER_CONDITION, values | {"condition": condition}, None


def _as_wholes(
    geometry: Geometry, columns: ColumnGaps, if_unreached: Cause | None
) -> Iterator[_Seen]:
    if geometry.off_support.exceeds(_MOST_ALONE):
        yield Sign.OFF_SUPPORT, {"share": geometry.off_support.share}, None
    if geometry.unreached.exceeds(_MOST_ALONE):
        yield Sign.UNREACHED, {"share": geometry.unreached.share}, if_unreached
    if geometry.memorised is not None and geometry.memorised.exceeds(_MOST_COPIES):
        yield Sign.MEMORISED, {"share": geometry.memorised.share}, Cause.OVERFITTED
    told = max(geometry.separations, key=lambda s: s.auc - 3 * s.error)
    is_said = told.by in (BY_COLUMNS, BY_VALUES) and columns.lacks_repeats(CHANCE).any()
    if told.is_clear and not is_said:
        is_grid = told.by == BY_VALUES and columns.repeated.max() > _GRID_SHARE
        cause = Cause.REPEATED_VALUES if is_grid else None
        yield Sign.SEPARABLE, {"by": told.by, "auc": told.auc}, cause


def _has_outliers(x: HostPoints) -> bool:
    distances = np.sort(np.abs(x - np.median(x, axis=0)), axis=0).astype(np.float64)
    bulk = np.mean(distances[: len(x) - int(_OUTER_SHARE * len(x))] ** 2, axis=0)
    return bool(np.any((np.mean(distances**2, axis=0) > _OUTLIERS_INFLATE**2 * bulk) & (bulk > 0)))


def _drowning(trial: Trial, measured: Measured) -> Cause | None:
    """Whether a column is too wide because the solver's last step leaves too much noise in it."""
    columns, terminal, cause = measured.columns, measured.goal.std(0), trial.expected.if_drowned
    is_stepped = trial.sde.learned.closed_form is None or trial.simulator.always_steps
    is_narrow = _DROWNING_SIGMA * terminal < float(trial.problem.sigma)
    drowned = is_stepped & is_narrow & columns.wrong_spread(CHANCE) & (columns.ratio > 1)
    initial = trial.problem.initial.rows.std(0)[: len(terminal)]
    if cause is Cause.SCALES_DIFFER and not np.any(
        drowned & (initial > _DROWNING_SIGMA * terminal)
    ):
        cause = Cause.DEFAULT_SIGMA_DROWNS
    return cause if drowned.any() else None


def _cause_of_misses(trial: Trial, measured: Measured) -> Cause:
    drift, expected = trial.sde.learned, trial.expected
    if any(
        _has_outliers(side.own_rows) for side in (trial.problem.initial, trial.problem.terminal)
    ):
        return Cause.OUTLIERS
    if known := _drowning(trial, measured) or expected.if_missed:
        return known
    if measured.is_coupling_off:
        return Cause.SPARSE_PAIRS
    if drift.closed_form is not None:
        return Cause.MIXTURE_TOO_PLAIN
    return expected.if_undertrained if drift.uses_network else Cause.NETWORK_SKIPPED


def arrival_symptoms(trial: Trial, measured: Measured, names: Sequence[str]) -> list[Symptom]:
    """`names` are those of the terminal side's columns."""
    seen, direction = list(_in_columns(measured, names)), trial.problem.direction
    if measured.moved_share and trial.expected.reports_shares:
        seen.append((Sign.OTHER_SHARES, {"share": measured.moved_share}, Cause.SHARES_DIFFER))
    if measured.geometry is not None:
        seen += _as_wholes(measured.geometry, measured.columns, trial.expected.if_unreached)
    if not seen:
        return []
    usual = _cause_of_misses(trial, measured)
    return [Symptom(sign, cause or usual, values, direction) for sign, values, cause in seen]


def long_moves(trial: Trial) -> Iterator[Symptom]:
    """A crowd that stays where it is passes every test of arrival, however far each one walks."""
    routes = trial.problem.control.keypoints
    if routes is None or not routes.are_routes or len(routes) < LEAST_ROWS:
        return
    starts, ends = np.asarray(routes.paths)[:SCORED_ROWS, [0, -1]].swapaxes(0, 1)[
        :: trial.problem.order
    ]
    ours, theirs = (
        np.linalg.norm(trial.problem.space.shortest(x - starts), axis=1).mean()
        for x in (trial.simulator.ends(trial.sde, starts, random.fold_in(trial.key, "moves")), ends)
    )
    # Routes that come back to their start still show how far one goes.
    reach = np.linalg.norm(routes.paths - routes.paths[:, :1], axis=2).mean()
    if ours > _LONGEST_MOVES * max(theirs, reach) and theirs:
        values = {"ratio": ours / theirs}
        yield Symptom(Sign.LONG_MOVES, Cause.ROUTES_UNLIKE_SAMPLES, values, trial.problem.direction)


def _independent_columns(x: HostPoints) -> float:
    """How many uncorrelated columns would hold as much: (Σ λ)² / Σ λ², of the correlations."""
    x = x[:SCORED_ROWS, np.ptp(x[:SCORED_ROWS], axis=0) > 0].astype(np.float64)
    rows, dim = x.shape
    if dim == 0:
        return 0.0
    x = (x - x.mean(0)) / x.std(0)
    squares = np.sum((x @ x.T if rows < dim else x.T @ x) ** 2) / rows**2
    return dim**2 / max(squares - dim * (dim - 1) / (rows - 1), dim)


def too_few_rows(problem: Problem) -> Iterator[Symptom]:
    """The rows that a fit has seen cannot show the error that it shares with them."""
    sides = [problem.initial.own_rows, problem.terminal.own_rows]
    rows, dim = [len(x) for x in sides], sides[0].shape[1]
    fewest = min((len(x) for x in sides if np.ptp(x, axis=0).any()), default=LEAST_ROWS)
    if fewest < LEAST_ROWS:
        yield Symptom(Sign.NO_ROWS_TO_CHECK, Cause.TOO_FEW_ROWS, {"rows": fewest})
        return
    is_paired = len(problem.initial.known) >= max(rows)
    if is_paired or sum(dim / count for count in rows) <= _MOST_COLUMNS_A_ROW:
        return
    if sum(_independent_columns(x) / len(x) for x in sides) > _MOST_COLUMNS_A_ROW:
        yield Symptom(Sign.FEW_ROWS, Cause.TOO_FEW_ROWS, {"rows": rows, "dim": dim})


def copying_wins(rounds: Sequence[Round], routes: HostPaths) -> Iterator[Symptom]:
    """`routes` are the held-out ones, in the user's units."""
    # Where all routes make the same moves, a copy is exact, and a trifle behind it is no fault.
    trifle = 0.01 * np.linalg.norm(routes - routes[:, :1], axis=2).mean()
    for record in rounds[-2:]:
        ours, copying, error = record.path_score, record.copying_score, record.score_error
        if ours is None or copying is None or not error:
            continue
        if ours > copying + max(3 * error, trifle):
            values, cause = {"ours": ours, "copying": copying}, Cause.ROUTES_UNLIKE_SAMPLES
            yield Symptom(Sign.WORSE_THAN_COPYING, cause, values, record.direction)


def misplaced_keypoints(uncovered: float | None) -> Symptom | None:
    """Whether next to nothing of the source lies near a keypoint."""
    if uncovered is None or uncovered <= _NEARLY_ALL:
        return None
    return Symptom(Sign.FAR_FROM_KEYPOINTS, Cause.MISPLACED_KEYPOINTS, {"share": uncovered})
