"""Do ordinary tables fit, and does `history.problems` say so when they do not?

    python examples/benchmarks/tables.py
    python examples/benchmarks/tables.py --parts defaults --tables iris wine

The parts:
  defaults    `fit` on each table as it comes
  ranks       the tables of counts and categories again, through `latent.RankLatent`
  broken      some tables with 20 steps, with a network of width 2, or with far too much noise
  sizes       the cold seconds of small, wide fits, beside those of a tall one

The judge is scikit-learn's random forest, which shares no code with the check. It tells outputs for
rows that the fit never saw from such rows of the far side, and its score is the AUC out of bag, in
the worse direction. A fit is bad above 0.75, and good below 0.65. "Check" is the share of a fit's
time that the check took. Only the first fit of each shape compiles.
"""

import collections
import functools
import warnings
from typing import Any

import harness
import jax.random as jr
import numpy as np
import table_sets
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score

import fsbm_sde as fsbm

GOOD, BAD = 0.65, 0.75
DISCRETE = ("diabetes", "digits", "housing", "cars", "counts")
BROKEN = ("mixture", "swiss-roll", "student", "mnist-components")
SIZES = ((3000, 3), (30, 300), (20, 2000))


def judge(outputs: np.ndarray, real: np.ndarray) -> float:
    rows = min(len(outputs), len(real))
    x, is_output = np.vstack([outputs[:rows], real[:rows]]), np.arange(2 * rows) < rows
    forest = RandomForestClassifier(200, min_samples_leaf=3, oob_score=True, random_state=0)
    return float(roc_auc_score(is_output, forest.fit(x, is_output).oob_decision_function_[:, 1]))


def breakages(table: table_sets.Table) -> dict[str, dict[str, Any]]:
    return {
        "20 steps": {"steps": 20},
        "width 2": {"network": functools.partial(fsbm.ResidualMLP, width=2, blocks=1)},
        "30 × the noise": {"sigma": 15 * float(table.target.std(0).mean())},
    }


def report(
    name: str, table: table_sets.Table, seed: int, ranks: bool = False, **options: Any
) -> str:
    """Prints a fit's row, and returns its place in the tally."""
    space = fsbm.latent.RankLatent.fit(table.source, table.target)
    encode, decode = (space.encode, space.decode) if ranks else (np.asarray, np.asarray)
    sides, (fit_key, key) = (encode(table.source), encode(table.target)), jr.split(jr.key(seed))
    (model, history), seconds = harness.timed(
        fsbm.fit, *sides, key=fit_key, progress=False, **options
    )
    fresh = (table.fresh_source, table.fresh_target)
    auc = max(
        judge(decode(model.transport(encode(x), key=key, direction=direction)), goal)
        for direction, (x, goal) in {"forward": fresh, "backward": fresh[::-1]}.items()
    )
    quality = "good" if auc < GOOD else "bad" if auc > BAD else "between"
    harness.row(
        name,
        f"{len(table.target):,} × {model.dim}",
        f"{auc:.2f}",
        quality,
        len(history.problems),
        f"{seconds:.0f}",
        f"{history.check_seconds / seconds:.0%}",
    )
    return f"{quality}, {'reported' if history.problems else 'passed'}"


def cold_seconds(rows: int, dim: int) -> float:
    warnings.simplefilter("ignore", fsbm.FitWarning)
    source, target = np.random.default_rng(0).standard_normal((2, rows, dim))
    return harness.timed(fsbm.fit, source, target + 1, key=jr.key(0), progress=False)[1]


def main() -> None:
    parser = harness.parser(__doc__)
    harness.add_choices(parser, "--parts", ("defaults", "ranks", "broken", "sizes"))
    parser.add_argument("--tables", nargs="+", help="all by default")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    tables = table_sets.tables(args.seed)
    if unknown := set(args.tables or ()) - set(tables):
        parser.error(f"No table is called {', '.join(unknown)}. Choose from {', '.join(tables)}.")
    tables = {name: tables[name] for name in args.tables or tables}

    runs: list[tuple[str, table_sets.Table, dict[str, Any]]] = []
    for name, table in tables.items():
        if "defaults" in args.parts:
            runs.append((name, table, {}))
        if "ranks" in args.parts and name in DISCRETE:
            runs.append((f"{name}, by ranks", table, {"ranks": True}))
        if "broken" in args.parts and name in BROKEN:
            runs += [(f"{name}, {how}", table, bad) for how, bad in breakages(table).items()]
    if runs:
        warnings.simplefilter("ignore", fsbm.FitWarning)
        harness.table("Tables", "table", "size", "AUC", "judged", "problems", "seconds", "check")
        tally = collections.Counter(report(*run[:2], args.seed, **run[2]) for run in runs)
        harness.table("Tally", "judged, and by the check", "fits")
        for outcome, count in sorted(tally.items()):
            harness.row(outcome, count)
    if "sizes" in args.parts:
        harness.table("Sizes", "rows", "columns", "cold seconds")
        for size in SIZES:
            harness.row(*size, f"{harness.in_new_process(cold_seconds, *size):.1f}")


if __name__ == "__main__":
    main()
