"""Recorded routes: predicts whole walks that the fit never saw, from their starts alone.

    python examples/benchmarks/walks.py DATA
    python examples/benchmarks/walks.py DATA --scenes edinburgh --methods fit copying --splits 0

DATA holds walks.npz, with `grand_central` and `edinburgh` as (walks, 21, 2). A split shuffles the
walks and keeps at most 5,000. It holds 500 out (352 in Edinburgh), and takes 200 (80) as known
routes. Of the rest, one half gives only its starts and the other only its ends. Each held-out
start gets 16 paths; going backward, each held-out end does.

The methods:
  fit           default settings
  no-feedback   the same, with guidance="none"
  guides-alone  the default's moved routes, without its fitted splines, network or noise
  markov        drift="markov"
  copying       one of the 8 routes that start nearest, with a shift onto the start that fades

Length is the paths' mean length over the true walks'. W1 is exact, between one draw from each start
and the held-out walks, averaged over four draws. Its floor takes other real walks for the draws.
Each scene runs in a new process, so the most seconds of its first method include all compilation.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import harness
import jax
import jax.random as jr
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import fsbm_sde as fsbm

SIZES = {"grand_central": (500, 200), "edinburgh": (352, 80)}
OPTIONS = {
    "fit": {},
    "no-feedback": {"guidance": "none"},
    "guides-alone": {},
    "markov": {"drift": "markov"},
    "copying": None,
}
TIMES = np.linspace(0, 1, 21)
DRAWS, W1_DRAWS, MIDDLE = 16, 4, 10


class Split(NamedTuple):
    held_out: np.ndarray
    known: np.ndarray
    rest: np.ndarray

    @classmethod
    def make(cls, folder: Path, scene: str, seed: int) -> "Split":
        walks = np.random.default_rng(seed).permutation(np.load(folder / "walks.npz")[scene])
        return cls(*np.split(walks[:5000], np.cumsum(SIZES[scene])))

    def towards(self, direction: str) -> "Split":
        return self if direction == "forward" else Split(*(walks[:, ::-1] for walks in self))


def copy(split: Split, rng: np.random.Generator) -> np.ndarray:
    starts = split.held_out[:, 0]
    near = cdist(starts, split.known[:, 0]).argsort(1)[:, :8].repeat(DRAWS, axis=0)
    routes = split.known[near[np.arange(len(near)), rng.integers(8, size=len(near))]]
    return routes + (1 - TIMES[:, None]) * (starts.repeat(DRAWS, axis=0) - routes[:, 0])[:, None]


def draw(method: str, model: fsbm.Model, split: Split, direction: str, seed: int) -> np.ndarray:
    """Paths from the held-out starts, in the direction's own time."""
    starts, key = split.held_out[:, 0].repeat(DRAWS, axis=0), jr.fold_in(jr.key(seed), 1)
    if method == "guides-alone":
        router = getattr(model, direction).learned.anchoring
        return np.asarray(jax.jit(jax.vmap(router.frame))(starts, jr.split(key, len(starts))).path)
    ts = TIMES if direction == "forward" else TIMES[::-1]
    return np.asarray(model.trajectories(starts, ts, key=key, direction=direction))


def w1(x: np.ndarray, y: np.ndarray) -> float:
    cost = cdist(x, y)
    return cost[linear_sum_assignment(cost)].mean()


def length(paths: np.ndarray) -> float:
    return np.linalg.norm(np.diff(paths, axis=1), axis=2).sum(1).mean()


def scores(paths: np.ndarray, split: Split, rng: np.random.Generator) -> list[float]:
    truth = split.held_out
    draws = paths.reshape(len(truth), DRAWS, *truth.shape[1:])
    others = np.stack([rng.permutation(split.rest)[: len(truth)] for _ in range(W1_DRAWS)], 1)
    distances = [
        np.mean([w1(sets[:, i, at], truth[:, at]) for i in range(W1_DRAWS)])
        for at in (-1, MIDDLE)
        for sets in (draws, others)
    ]
    return [fsbm.metrics.path_energy_score(draws, truth), length(paths) / length(truth), *distances]


@functools.cache
def fit(folder: Path, scene: str, seed: int, **options: str) -> tuple[fsbm.Model, float]:
    split = Split.make(folder, scene, seed)
    first, second = np.array_split(split.rest, 2)
    data = (first[:, 0], second[:, -1], fsbm.Keypoints.from_paths(split.known))
    (model, _), took = harness.timed(fsbm.fit, *data, key=jr.key(seed), progress=False, **options)
    return model, took


def run(folder: Path, scene: str, method: str, seeds: list[int]) -> tuple[dict, list[float]]:
    """Each direction's scores for each split, and each fit's seconds."""
    results, seconds = {"forward": [], "backward": []}, []
    for seed in seeds:
        split, model = Split.make(folder, scene, seed), None
        if OPTIONS[method] is not None:
            model, took = fit(folder, scene, seed, **OPTIONS[method])
            seconds.append(took)
        for direction, rows in results.items():
            own, rng = split.towards(direction), np.random.default_rng([seed, 1])
            paths = copy(own, rng) if model is None else draw(method, model, own, direction, seed)
            rows.append(scores(paths, own, np.random.default_rng([seed, 2])))
    return results, seconds


def report(folder: Path, scene: str, methods: list[str], seeds: list[int]) -> None:
    columns = ("path score", "backward", "length", "end W1 ÷ floor", "middle W1 (floor)")
    harness.table(scene, "method", *columns, "most seconds")
    for method in methods:
        results, seconds = run(folder, scene, method, seeds)
        score, stretch, end, end_floor, middle, floor = np.mean(results["forward"], axis=0)
        harness.row(
            method,
            f"{score:.3f}",
            f"{np.mean(results['backward'], axis=0)[0]:.3f}",
            f"{stretch:.2f}",
            f"{end / end_floor:.2f}",
            f"{middle:.3f} ({floor:.2f})",
            f"{max(seconds):.1f}" if seconds and method != "guides-alone" else "-",
        )


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    harness.add_choices(parser, "--scenes", SIZES)
    harness.add_choices(parser, "--methods", OPTIONS)
    parser.add_argument("--splits", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    args = parser.parse_args()
    for scene in args.scenes:
        harness.in_new_process(report, args.data, scene, args.methods, args.splits)


if __name__ == "__main__":
    main()
