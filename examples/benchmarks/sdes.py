"""Priors with a noise of their own, against exact bridges, fitted with default settings.

    python examples/benchmarks/sdes.py
    python examples/benchmarks/sdes.py --cases underdamped torus --seeds 0

Each side has 2,000 rows, and 18,000 further exact paths judge the fit. The excess is W2² to the
exact population on 1,000 samples, less its floor, for each column and in units of its exact
variance; it is the mean of six draws. Its times count from the side that a direction leaves. The
correlation is the worst error between any two columns at any two of the five times. Cells hold the
mean over seeds and both directions, and the worst of those in brackets. Each fit runs in a new
process.
"""

import sys
from pathlib import Path

import harness
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import exact_sdes

ROWS, JUDGES = 2000, 18000


def run(
    name: str, paths: np.ndarray, seed: int
) -> tuple[list[np.ndarray], float | None, int, float]:
    case, paths = exact_sdes.CASES[name](), np.random.default_rng(seed).permutation(paths)
    sides = paths[:ROWS, 0], paths[ROWS : 2 * ROWS, -1]
    (model, history), seconds = harness.timed(
        fsbm.fit, *sides, key=jr.key(seed), progress=False, **case.options
    )
    errors = [
        np.append(*exact_sdes.scores(model, case, paths[2 * ROWS :], direction, jr.key(seed)))
        for direction in ("forward", "backward")
    ]
    return errors, history.gap, len(history.problems), seconds


def main() -> None:
    parser = harness.parser(__doc__)
    harness.add_choices(parser, "--cases", exact_sdes.CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    harness.table("Whole SDEs", "case", *"¼½¾1", "correlation", "gap", "problems", "seconds")
    for name in args.cases:
        paths = exact_sdes.kept_paths(exact_sdes.CASES[name](), 2 * ROWS + JUDGES)
        runs = [harness.in_new_process(run, name, paths, seed) for seed in args.seeds]
        errors, gaps, problems, seconds = zip(*runs, strict=True)
        forms = zip(np.vstack(errors).T, [".1%"] * 4 + [".2f"], strict=True)
        cells = [f"{each.mean():{form}} ({each.max():{form}})" for each, form in forms]
        lists = ((gaps, ".2f"), (problems, "d"), (seconds, ".0f"))
        harness.row(name, *cells, *(", ".join(format(v, form) for v in vs) for vs, form in lists))


if __name__ == "__main__":
    main()
