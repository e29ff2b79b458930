"""Do a few known pairs decide where the other samples go?

    python examples/benchmarks/pairing.py DATA
    python examples/benchmarks/pairing.py --tasks ring --parts methods --methods fit ridge

DATA holds mfeat.npz, multiomics.npz, words.npz, tablets.npz and clones.npz. docs/benchmarks.md
names their sources, and `pairing_tasks.py` holds the protocols.

The parts:
  methods     `fit`, five simple rivals, the paper's Algorithm 1 as printed, and DSBM
  draws       `sample`, against the regression plus its resampled residuals
  wrong       `fit` with a fifth of 60 pairs wrong, and with those removed
  widths      `fit` on the digits' and the cells' own columns, whose numbers differ
  sweep       `fit` and the regression, from no pairs to all of them
  ablation    `fit` with one default changed

Scores are on held-out pairs, as the mean over the splits. The error is FOSCTTM, which is 0 when
perfect and 0.5 by chance; but 1 − top-1 for words, the assay's root mean squared error for tablets,
and the distance's for clones. Variance is the outputs' total over that of their true partners.
Seconds are each split's fit; the first of a shape compiles. Algorithm 1, DSBM, the sweep and the
ablation run on the ring and the digits alone.
"""

import functools
import itertools
from pathlib import Path
from typing import Any

import harness
import jax.random as jr
import numpy as np
import pairing_rivals
import pairing_tasks
from pairing_rivals import RIVALS
from pairing_tasks import USUAL_PAIRS, Split

import fsbm_sde as fsbm

ALL_PAIRS = 2000 - pairing_tasks.HELD_OUT
SLOW = ("algorithm-1", "dsbm")
METHODS = ("fit", *RIVALS, *SLOW)
SMALL_TASKS = ("ring", *pairing_tasks.VIEWS)
UNEVEN_TASKS = (*pairing_tasks.VIEWS, "snare", "scgem")
ABLATIONS = {
    "no-refit": {"coupling": fsbm.LearnedCoupling(refits=0)},
    "exact-marginals": {"shares": "target"},
    "anchored": {"drift": "anchored"},
    "markov": {"drift": "markov"},
    "guided-coupling": {"coupling": fsbm.GuidedCoupling()},
}
DRAWS = 100
SPOILED, WRONG = 60, 12
NOT_SPOILED = ("tablets", "words-100")  # One has only 30 pairs, and one would repeat words-25.

get_split = functools.cache(pairing_tasks.split)


def fit(method: str, split: Split, seed: int) -> tuple[fsbm.Model, fsbm.History, float]:
    keypoints, options = None, ABLATIONS.get(method, {})
    if method == "dsbm":
        options = {"closed_form": False}
    elif len(split.known[0]):
        keypoints = fsbm.Keypoints.from_pairs(*split.known)
        if method == "algorithm-1":
            keypoints, options = keypoints.as_routes(), harness.algorithm_1()
    key = jr.split(jr.key(seed))[0]
    (model, history), seconds = harness.timed(
        fsbm.fit, split.source, split.target, keypoints, key=key, progress=False, **options
    )
    return model, history, seconds


def output_key(seed: int) -> Any:
    return jr.split(jr.key(seed))[1]


def judge_draws(draws: np.ndarray, partners: np.ndarray) -> tuple[float, float]:
    """The energy score, and the share of true values inside the central 90% interval."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    energy = fsbm.metrics.path_energy_score(draws[:500, :, None], partners[:500, None])
    return energy, float(np.mean((low <= partners) & (partners <= high)))


@functools.cache
def run(
    task: str, data: Path | None, method: str, pairs: int, seed: int, raw: bool = False
) -> dict[str, Any]:
    """The scores of each call's outputs, and what else the method has; nothing if it diverged."""
    split = get_split(task, data, pairs, seed, raw)
    (queries, partners), key, found = split.held_out, output_key(seed), {"map": "-"}
    if method in RIVALS:
        outputs, seconds = harness.timed(RIVALS[method], split)
        calls = {"": outputs}
    else:
        try:
            model, history, seconds = fit(method, split, seed)
        except fsbm.DivergenceError:
            return {}
        calls = {"transport": model.transport(queries, key=key)}
        if method == "fit":
            calls["predict"] = model.predict(queries, key=key)
            found["draws"] = judge_draws(
                np.asarray(model.sample(queries, DRAWS, key=key)), partners
            )
            found |= {"map": history.settings.get("map", "-"), "named": len(history.suspect_pairs)}

    def score(y: np.ndarray) -> tuple[float, float, float, float]:
        right = pairing_tasks.right_cluster(y, partners) if task == "ring" else np.nan
        return split.error(y), y.var(0).sum() / partners.var(0).sum(), right, seconds

    return found | {"calls": {call: score(np.asarray(y)) for call, y in calls.items()}}


def start_table(title: str) -> None:
    columns = ("task", "pairs", "method", "splits", "error", "variance", "right cluster")
    harness.table(title, *columns, "seconds")


def report(
    task: str, method: str, pairs: int, seeds: list[int], data: Path | None, raw: bool = False
) -> None:
    results = [r["calls"] for seed in seeds if (r := run(task, data, method, pairs, seed, raw))]
    if len(results) < len(seeds):
        harness.row(task, pairs, f"{method}, diverged", len(seeds) - len(results), *["-"] * 4)
    for call in results[0] if results else ():
        error, variance, right, seconds = np.transpose([result[call] for result in results])
        harness.row(
            task,
            pairs,
            f"{method}, `{call}`" if call and method == "fit" else method,
            len(results),
            f"{error.mean():.4f}",
            f"{variance.mean():.2f}",
            f"{right.mean():.1%}" if task == "ring" else "-",
            ", ".join(f"{s:.1f}" for s in seconds),
        )


def report_draws(task: str, seeds: list[int], data: Path | None) -> None:
    ours, theirs = [run(task, data, "fit", USUAL_PAIRS[task], seed, False) for seed in seeds], []
    for seed in seeds:
        split, rng = (
            get_split(task, data, USUAL_PAIRS[task], seed, False),
            np.random.default_rng(seed),
        )
        theirs.append(judge_draws(pairing_rivals.ridge_draws(split, DRAWS, rng), split.held_out[1]))
    means = (np.mean(scores, axis=0) for scores in ([r["draws"] for r in ours], theirs))
    harness.row(
        task,
        *(f"{energy:.3f} / {coverage:.0%}" for energy, coverage in means),
        ", ".join(str(r["named"]) for r in ours),
        ", ".join(r["map"] for r in ours),
    )


def report_wrong(task: str, seeds: list[int], data: Path | None) -> None:
    results = []
    for seed in seeds:
        split, rng = get_split(task, data, SPOILED, seed, False), np.random.default_rng([seed, 1])
        x, y = (ends[:SPOILED] for ends in split.known)  # Whole clones may bring a few more.
        is_wrong = rng.permutation(SPOILED) < WRONG
        spoiled = np.where(is_wrong[:, None], rng.permutation(split.target)[:SPOILED], y)
        fits = [
            fit("fit", split._replace(known=known), seed)
            for known in ((x, spoiled), (x[~is_wrong], y[~is_wrong]))
        ]
        guesses = (model.predict(split.held_out[0], key=output_key(seed)) for model, *_ in fits)
        is_named = np.isin(np.arange(SPOILED), fits[0][1].suspect_pairs)
        errors = [split.error(np.asarray(y)) for y in guesses]
        results.append([is_named[is_wrong].mean(), is_named[~is_wrong].mean(), *errors])
    wrong, right, error, removed = np.mean(results, axis=0)
    harness.row(task, f"{wrong:.0%}", f"{right:.1%}", f"{error:.4f}", f"{removed:.4f}")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parts = ("methods", "draws", "wrong", "widths", "sweep", "ablation")
    harness.add_choices(parser, "--parts", parts)
    parser.add_argument("--tasks", nargs="+", choices=USUAL_PAIRS, help="default: all in DATA")
    harness.add_choices(parser, "--methods", METHODS)
    harness.add_choices(parser, "--ablations", ABLATIONS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="the splits")
    slow = "those for Algorithm 1, DSBM, the widths, the sweep and the ablation"
    parser.add_argument("--slow-seeds", nargs="+", type=int, default=[0], help=slow)
    parser.add_argument("--pairs", nargs="+", type=int, default=[0, 10, 30, 100, 300, ALL_PAIRS])
    args = parser.parse_args()
    if args.data is None and args.tasks != ["ring"]:
        parser.error("Pass the folder that holds the data, or `--tasks ring`.")
    tasks = args.tasks or pairing_tasks.tasks_in(args.data)
    small = [task for task in tasks if task in SMALL_TASKS]

    if "methods" in args.parts:
        start_table("Methods")
        for task, method in itertools.product(tasks, args.methods):
            if method not in SLOW or task in small:
                seeds = args.slow_seeds if method in SLOW else args.seeds
                report(task, method, USUAL_PAIRS[task], seeds, args.data)
    if "draws" in args.parts:
        columns = ("task", "`sample`", "ridge and residuals", "pairs named as wrong", "map")
        harness.table("Energy score / coverage", *columns)
        for task in tasks:
            report_draws(task, args.seeds, args.data)
    if "wrong" in args.parts:
        columns = ("task", "wrong ones named", "right ones named", "error", "with them removed")
        harness.table(f"{WRONG} of {SPOILED} pairs wrong", *columns)
        for task in (task for task in tasks if task not in NOT_SPOILED):
            report_wrong(task, args.seeds, args.data)
    if "widths" in args.parts:
        start_table("Each side's own columns")
        for task, method in itertools.product(tasks, ("fit", "ridge")):
            if task in UNEVEN_TASKS:
                report(task, method, USUAL_PAIRS[task], args.slow_seeds, args.data, raw=True)
    if "sweep" in args.parts:
        start_table("Number of pairs")
        for task, pairs in itertools.product(small, args.pairs):
            for method in ("fit", "ridge") if pairs > 1 else ("fit",):
                report(task, method, pairs, args.slow_seeds, args.data)
    if "ablation" in args.parts:
        start_table("One default changed")
        for task, method in itertools.product(small, ("fit", *args.ablations)):
            report(task, method, USUAL_PAIRS[task], args.slow_seeds, args.data)


if __name__ == "__main__":
    main()
