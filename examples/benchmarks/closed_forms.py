"""`fit` beside `LightSB`, where that is at its best and at its worst.

    python examples/benchmarks/closed_forms.py
    python examples/benchmarks/closed_forms.py --parts shapes --seeds 0

The parts:
  mixtures    The benchmark of Gushchin et al. (2023), redrawn, since its parameter files could not
              be had. The source is N(0, I/4). The potential has five components, at random on the
              sphere of radius 5, with variance 1/16 (1/100 at ε = 10). Each side has 100,000 rows.
              The score is cBW-UVP in percent. The truth is itself a LightSB model.
  shapes      From N(0, I) to 10,000 points of a shape, at the default σ. The scores are exact W1
              over its floor, between 2,000 fresh outputs and as many fresh points; and the share
              of the outputs that lie further from the shape than all but 0.5% of real points do.
              "network" is `closed_form=False`.
"""

import argparse
import warnings
from typing import Any

import harness
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import ot
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import fsbm_sde as fsbm

SHAPES = ("moons", "spiral", "checkerboard")


def true_bridge(dim: int, epsilon: float, rng: np.random.Generator) -> fsbm.LightSB:
    means = rng.standard_normal((5, dim))
    means *= 5 / np.linalg.norm(means, axis=1, keepdims=True)
    width = 1 / 100 if epsilon == 10 else 1 / 16
    variance = 1 / (1 / epsilon + 1 / width)
    fields = (np.zeros(5), variance * means / width, np.full((5, dim), variance / epsilon))
    arrays = (jnp.asarray(field, jnp.float32)[None] for field in fields)
    return fsbm.LightSB(*arrays, jnp.zeros((2, dim)), epsilon**0.5)


def mixture_scores(dim: int, epsilon: float, seed: int, rows: int) -> list[float]:
    """Of `fit` and of `LightSB`; then the seconds of `fit`, and its number of problems."""
    rng, keys = np.random.default_rng(seed), jr.split(jr.key(seed), 3)
    truth = true_bridge(dim, epsilon, rng)
    source, others, unseen = (rng.standard_normal((rows, dim), np.float32) / 2 for _ in range(3))
    sides, options = (source, truth.transport(others, key=keys[0])), {"sigma": epsilon**0.5}
    (model, history), seconds = harness.timed(
        fsbm.fit, *sides, key=keys[1], progress=False, **options
    )
    models = (model, fsbm.LightSB.fit(*sides, key=keys[1], **options))
    scores = [fsbm.metrics.cbw_uvp(m, truth, unseen[:2000], key=keys[2], inputs=60) for m in models]
    return [*scores, seconds, len(history.problems)]


def shape(name: str, rows: int, rng: np.random.Generator) -> np.ndarray:
    along, side = rng.random(rows), rng.choice([-1, 1], (rows, 1))
    if name == "moons":
        arc = np.c_[np.cos(np.pi * along) - 0.5, np.sin(np.pi * along) - 0.25]
        return 2 * side * arc + 0.12 * rng.standard_normal((rows, 2))
    if name == "spiral":
        angle = 3 * np.pi * np.sqrt(along)
        arm = np.c_[angle * np.cos(angle), angle * np.sin(angle)] / 3
        return side * arm + 0.08 * rng.standard_normal((rows, 2))
    across = 4 * along - 2
    return 1.5 * np.c_[across, rng.random(rows) + side[:, 0] - 1 + np.floor(across) % 2]


def shape_scores(name: str, seed: int) -> list[list[float]]:
    rng, key = np.random.default_rng(seed), jr.key(seed)
    sides = rng.standard_normal((10_000, 2)), shape(name, 10_000, rng)
    models: list[Any] = [
        fsbm.fit(*sides, key=key, closed_form=closed, progress=False)[0] for closed in (None, False)
    ]
    models.append(fsbm.LightSB.fit(*sides, key=key, sigma=float(np.mean(models[0].sigma))))
    outputs = [np.asarray(m.transport(rng.standard_normal((6000, 2)), key=key)) for m in models]
    real, goals, tree = (shape(name, 6000, rng), shape(name, 6000, rng), KDTree(sides[1]))

    def w1(x: np.ndarray) -> float:
        thirds = zip(np.split(x, 3), np.split(goals, 3), strict=True)
        return float(np.mean([ot.emd2([], [], cdist(a, b), numItermax=10**8) for a, b in thirds]))

    floor, reach = w1(real), np.quantile(tree.query(real)[0], 0.995)
    return [[w1(x) / floor, np.mean(tree.query(x)[0] > reach)] for x in outputs]


def report_mixtures(args: argparse.Namespace) -> None:
    harness.table("The mixture benchmark", "dim", "ε", "`fit`", "`LightSB`", "seconds", "problems")
    for dim in args.dims:
        for epsilon in args.epsilons:
            runs = [mixture_scores(dim, epsilon, seed, args.rows) for seed in args.seeds]
            ours, light, seconds, problems = np.mean(runs, axis=0)
            figures = (f"{ours:.2f}", f"{light:.2f}", f"{seconds:.0f}", f"{problems:.2g}")
            harness.row(dim, f"{epsilon:g}", *figures)


def main() -> None:
    parser = harness.parser(__doc__)
    harness.add_choices(parser, "--parts", ("mixtures", "shapes"))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--dims", nargs="+", type=int, default=[16, 64, 128])
    parser.add_argument("--epsilons", nargs="+", type=float, default=[0.1, 1, 10])
    parser.add_argument("--rows", type=int, default=100_000, help="on each side of a mixture")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fsbm.FitWarning)

    if "mixtures" in args.parts:
        report_mixtures(args)
    if "shapes" in args.parts:
        harness.table("W1 ÷ floor / strays", "shape", "`fit`", "network", "`LightSB`")
        for name in SHAPES:
            scores = np.mean([shape_scores(name, seed) for seed in args.seeds], axis=0)
            harness.row(name, *(f"{w1:.2f} / {strays:.1%}" for w1, strays in scores))


if __name__ == "__main__":
    main()
