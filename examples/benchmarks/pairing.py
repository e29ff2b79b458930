"""Do a few known pairs decide where the other samples go?

    python examples/benchmarks/pairing.py DATA
    python examples/benchmarks/pairing.py --tasks ring --parts methods --methods fit ridge

DATA holds mfeat.npz: six views of 2,000 digits (UCI Multiple Features, doi:10.24432/C5HC70).

The parts:
  methods     `fit`, the paper's Algorithm 1 as printed, DSBM, kernel ridge regression on the pairs,
              and the partner of the nearest keypoint
  sweep       `fit` and the regression, from no pairs to all of them
  ablation    `fit` with one default changed

Scores are on 400 held-out pairs, as the mean over the splits. FOSCTTM is 0 when perfect and 0.5 by
chance. Variance is the outputs' total over that of their true partners. `transport` is one draw,
and `predict` the mean of 16. Seconds are each split's fit; the first of a shape compiles.
"""

import argparse
import functools
import itertools
from pathlib import Path
from typing import Any

import harness
import jax.random as jr
import numpy as np
import pairing_tasks
from scipy.spatial.distance import cdist

import fsbm_sde as fsbm

ALL_PAIRS = 2000 - pairing_tasks.HELD_OUT
METHODS = ("fit", "algorithm-1", "dsbm", "ridge", "nearest")
SLOW = ("algorithm-1", "dsbm")
ABLATIONS = {
    "no-refit": {"coupling": fsbm.LearnedCoupling(refits=0)},
    "exact-marginals": {"coupling": fsbm.LearnedCoupling(relaxation=0.0)},
    "anchored": {"drift": "anchored"},
    "markov": {"drift": "markov"},
    "guided-coupling": {"coupling": fsbm.GuidedCoupling()},
}
KERNEL_TUNING_PAIRS = 500

get_split = functools.cache(pairing_tasks.split)


def kernel_ridge(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Regression with a linear plus RBF kernel, tuned by leave-one-out. It uses no library code.

    The kernel's shape is chosen on at most 500 pairs, and the ridge on all of them.
    """
    x, y, queries = (np.asarray(a, np.float64) for a in (x, y, queries))
    centre, unit, mean = x.mean(0), x.var(0).sum() ** 0.5, y.mean(0)
    x, queries, y = (x - centre) / unit, (queries - centre) / unit, y - mean

    def kernel(a: np.ndarray, b: np.ndarray, shape: tuple[float, float]) -> np.ndarray:
        width, linear = shape  # The constant is an intercept, which each left-out fit may move.
        radial = np.exp(-cdist(a, b, "sqeuclidean") / (2 * width**2))
        return 10 + linear * a @ b.T + (1 - linear) * radial

    def solve(shape: tuple[float, float], count: int) -> tuple[float, np.ndarray]:
        """The leave-one-out error and the weights, at the best ridge."""
        values, vectors = np.linalg.eigh(kernel(x[:count], x[:count], shape))
        projected, squares, fits = vectors.T @ y[:count], vectors**2, []
        for ridge in np.geomspace(1e-5, 10, 19):
            inverse = 1 / (values.clip(0) + ridge)
            weights = vectors @ (inverse[:, None] * projected)
            fits.append((np.mean((weights / (squares @ inverse)[:, None]) ** 2), weights))
        return min(fits, key=lambda fit: fit[0])

    shapes = itertools.product((0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0), (0.0, 0.1, 0.5, 0.9, 0.999))
    best = min(shapes, key=lambda shape: solve(shape, KERNEL_TUNING_PAIRS)[0])
    return mean + kernel(queries, x, best) @ solve(best, len(x))[1]


def nearest_keypoint(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    return y[cdist(queries, x).argmin(1)]


def answer(method: str, split: pairing_tasks.Split, seed: int) -> tuple[dict[str, Any], float]:
    """The outputs for the held-out inputs, by the call that made them, and the fit's seconds."""
    queries = split.held_out[0]
    if method in ("ridge", "nearest"):
        baseline = kernel_ridge if method == "ridge" else nearest_keypoint
        outputs, seconds = harness.timed(baseline, *split.known, queries)
        return {"": outputs}, seconds
    keypoints, options = None, ABLATIONS.get(method, {})
    if method != "dsbm" and len(split.known[0]):
        keypoints = fsbm.Keypoints.from_pairs(*split.known)
        if method == "algorithm-1":
            keypoints, options = keypoints.as_routes(), harness.algorithm_1()
    fit_key, key = jr.split(jr.key(seed))
    (model, _), seconds = harness.timed(
        fsbm.fit, split.source, split.target, keypoints, key=fit_key, progress=False, **options
    )
    outputs = {"transport": model.transport(queries, key=key)}
    if method == "fit":
        outputs["predict"] = model.predict(queries, key=key)
    return outputs, seconds


@functools.cache
def run(task: str, data: Path | None, method: str, pairs: int, seed: int) -> dict[str, tuple]:
    """FOSCTTM, variance ratio, right cluster and seconds of each output; none if it diverged."""
    split = get_split(task, data, pairs, seed)
    partners = split.held_out[1]
    try:
        outputs, seconds = answer(method, split, seed)
    except fsbm.DivergenceError:
        return {}

    def score(y: np.ndarray) -> tuple[float, float, float, float]:
        right = pairing_tasks.right_cluster(y, partners) if task == "ring" else np.nan
        variance = y.var(0).sum() / partners.var(0).sum()
        return fsbm.metrics.foscttm(y, partners), variance, right, seconds

    return {call: score(np.asarray(y)) for call, y in outputs.items()}


def start_table(title: str) -> None:
    columns = ("task", "pairs", "method", "splits", "FOSCTTM", "variance", "right cluster")
    harness.table(title, *columns, "seconds")


def report(task: str, method: str, pairs: int, seeds: list[int], args: argparse.Namespace) -> None:
    results = [result for seed in seeds if (result := run(task, args.data, method, pairs, seed))]
    if len(results) < len(seeds):
        harness.row(task, pairs, f"{method}, diverged", len(seeds) - len(results), *["-"] * 4)
    for call in results[0] if results else ():
        foscttm, variance, right, seconds = np.transpose([result[call] for result in results])
        harness.row(
            task,
            pairs,
            f"{method}, `{call}`" if call and method == "fit" else method,
            len(results),
            f"{foscttm.mean():.4f}",
            f"{variance.mean():.2f}",
            f"{right.mean():.1%}" if task == "ring" else "-",
            ", ".join(f"{s:.1f}" for s in seconds),
        )


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    harness.add_choices(parser, "--parts", ("methods", "sweep", "ablation"))
    harness.add_choices(parser, "--tasks", pairing_tasks.USUAL_PAIRS)
    harness.add_choices(parser, "--methods", METHODS)
    harness.add_choices(parser, "--ablations", ABLATIONS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="the splits")
    slow = "those for Algorithm 1, DSBM, the sweep and the ablation"
    parser.add_argument("--slow-seeds", nargs="+", type=int, default=[0], help=slow)
    parser.add_argument("--pairs", nargs="+", type=int, default=[0, 10, 30, 100, 300, ALL_PAIRS])
    args = parser.parse_args()
    if args.data is None and args.tasks != ["ring"]:
        parser.error("Pass the folder that holds mfeat.npz, or `--tasks ring`.")

    if "methods" in args.parts:
        start_table("Methods")
        for task, method in itertools.product(args.tasks, args.methods):
            seeds = args.slow_seeds if method in SLOW else args.seeds
            report(task, method, pairing_tasks.USUAL_PAIRS[task], seeds, args)
    if "sweep" in args.parts:
        start_table("Number of pairs")
        for task, pairs in itertools.product(args.tasks, args.pairs):
            for method in ("fit", "ridge") if pairs > 1 else ("fit",):
                report(task, method, pairs, args.slow_seeds, args)
    if "ablation" in args.parts:
        start_table("One default changed")
        for task, method in itertools.product(args.tasks, ("fit", *args.ablations)):
            report(task, method, pairing_tasks.USUAL_PAIRS[task], args.slow_seeds, args)


if __name__ == "__main__":
    main()
