"""Do ordinary tables fit, and does `history.problems` say so when they do not?

The judge is scikit-learn's random forest, which shares no code with the check. It tells outputs for
rows that the fit never saw from such rows of the far side, and its score is the AUC out of bag, in
the worse direction. A fit is bad above 0.75, and good below 0.65.

tables         `fit` on each table of table_sets.py, as it comes
ranks          the tables of counts and categories again, through `latent.RankLatent`
broken-tables  some tables with 20 steps, with a network of width 2, or with far too much noise
verdict        how many of the bad and of the good fits among all those are reported; "brief" takes
               a few of them
table-sizes    the cold seconds of small, wide fits, beside those of a tall one
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax.random as jr
import numpy as np
from figures import Figure, Figures
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score

import fsbm_sde as fsbm

from . import table_sets
from .run import DIRECTIONS, Run, Tables
from .table_sets import Table

GOOD, BAD = 0.65, 0.75
NAMES = (
    *("iris", "wine", "diabetes", "diabetes-measures", "digits", "housing", "cars"),
    *("mnist-components", "twenty-rows", "wide", "spectra", "sensors", "student", "counts"),
    *("shares", "mixture", "swiss-roll", "many-rows"),
)
DISCRETE = ("diabetes", "digits", "housing", "cars", "counts")
BREAKABLE = ("mnist-components", "student", "mixture", "swiss-roll")
BREAKAGES: dict[str, Callable[[Table], dict[str, Any]]] = {
    "20-steps": lambda _: {"steps": 20},
    "width-2": lambda _: {"network": partial(fsbm.ResidualMLP, width=2, blocks=1)},
    "noisy": lambda table: {"sigma": 15 * float(table.target.std(0).mean())},
}


class Attempt(NamedTuple):
    """A table's name, and "ranks" or one of the breakages if it is not fitted as it comes."""

    name: str
    how: str | None = None

    def __str__(self) -> str:
        return "-".join(filter(None, self))


class Outcome(NamedTuple):
    carry: Callable[[np.ndarray, str], np.ndarray]
    problems: int


def fit(run: Run, table: Table, how: str | None) -> Outcome:
    space = fsbm.latent.RankLatent.fit(table.source, table.target) if how == "ranks" else None
    encode, decode = (space.encode, space.decode) if space else (np.asarray, np.asarray)
    options, (fit_key, key) = BREAKAGES[how](table) if how in BREAKAGES else {}, jr.split(run.key)
    sides = (encode(table.source), encode(table.target))
    model, history = fsbm.fit(*sides, key=fit_key, progress=False, **options)
    return Outcome(
        lambda x, direction: decode(model.transport(encode(x), key=key, direction=direction)),
        len(history.problems),
    )


def judge(outputs: np.ndarray, real: np.ndarray) -> float:
    rows = min(len(outputs), len(real))
    x, is_output = np.vstack([outputs[:rows], real[:rows]]), np.arange(2 * rows) < rows
    forest = RandomForestClassifier(200, min_samples_leaf=3, oob_score=True, random_state=0)
    return float(roc_auc_score(is_output, forest.fit(x, is_output).oob_decision_function_[:, 1]))


def auc(table: Table, outcome: Outcome) -> float:
    fresh = (table.fresh_source, table.fresh_target)
    ways = zip(DIRECTIONS, fresh, fresh[::-1], strict=True)
    return max(judge(outcome.carry(x, direction), goal) for direction, x, goal in ways)


def one_table(run: Run, attempt: Attempt) -> Figures:
    table = table_sets.tables(run.seed)[attempt.name]
    outcome = run.timed(fit, run, table, attempt.how)
    return {"AUC": Figure(auc(table, outcome)), "problems": outcome.problems}


def verdict(run: Run, attempts: list[Attempt]) -> Figures:
    tables = table_sets.tables(run.seed)
    outcomes = run.timed(lambda: [fit(run, tables[name], how) for name, how in attempts])
    scores = np.array([auc(tables[a.name], o) for a, o in zip(attempts, outcomes, strict=True)])
    is_reported = np.array([outcome.problems > 0 for outcome in outcomes])
    is_default = np.array([attempt.how is None for attempt in attempts])
    return {
        "bad fits": np.sum(scores > BAD),
        "bad fits that pass": Figure(np.sum((scores > BAD) & ~is_reported)),
        "good fits": np.sum(scores < GOOD),
        "good fits that are reported": Figure(np.sum((scores < GOOD) & is_reported)),
        "bad default fits": np.sum(scores[is_default] > BAD),
        "mean AUC by default": Figure(scores[is_default].mean()),
    }


def table_size(run: Run, rows: int, dim: int) -> Figures:
    source, target = run.rng().standard_normal((2, rows, dim))
    return {"problems": len(run.fit(source, target + 1)[1].problems)}


def _rows(attempts: Iterable[Attempt]) -> dict[str, Any]:
    return {f"table-{attempt}": partial(one_table, attempt=attempt) for attempt in attempts}


DEFAULTS = [Attempt(name) for name in NAMES]
RANKED = [Attempt(name, "ranks") for name in DISCRETE]
BROKEN = [Attempt(name, how) for name in BREAKABLE for how in BREAKAGES]
BRIEF = [
    *map(Attempt, ("housing", "wide", "sensors", "counts", "mixture", "swiss-roll")),
    *(Attempt("mixture", how) for how in BREAKAGES),
    Attempt("swiss-roll", "20-steps"),
]
TABLES: Tables = {
    "tables": _rows(DEFAULTS),
    "ranks": _rows(RANKED),
    "broken-tables": _rows(BROKEN),
    "verdict": {
        "verdict-whole": partial(verdict, attempts=DEFAULTS + RANKED + BROKEN),
        "verdict-brief": partial(verdict, attempts=BRIEF),
    },
    "table-sizes": {
        f"table-{rows}x{dim}": partial(table_size, rows=rows, dim=dim)
        for rows, dim in ((3000, 3), (30, 300), (20, 2000))
    },
}
