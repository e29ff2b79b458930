"""Crowd navigation: trains from the usual start, and tests from four.

    python examples/benchmarks/crowd.py
    python examples/benchmarks/crowd.py --parts fsbm --tasks s-tunnel --seeds 0

The parts:
  fsbm        feedback only: the learner never sees the obstacles
  obstacle    feedback and the obstacle cost together
  gsbm        no keypoints; the obstacle cost, with congestion or entropy
  sweep       keypoints for 1% to 20% of a population of 2,000 (first task only)
  ablation    undoes each departure from the paper (first task only)

A start's cell is W2² / collisions, as the mean over the seeds; the next row has each one's worst
seed. W2² is exact, between 1,000 outputs and 1,000 fresh target samples, over five draws. The floor
is the same between two target samples. Collisions are the share of 1,000 paths that are inside an
obstacle at any of 101 times; "backward" has those from the target. Seconds are those of `fit`, of
which only the first compiles.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import harness
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

ROWS, DRAWS, FLOOR_DRAWS, POPULATION = 1000, 5, 50, 2000
TIMES = np.linspace(0, 1, 101)
STARTS = ("usual", "shifted", "wide", "uniform")
ABLATIONS = {
    "no guidance": {"guidance": "none"},
    "Algorithm 1 as printed": harness.algorithm_1(),
    "feedback on the control": {
        "objective": fsbm.Lagrangian(fsbm.DistanceGuidance(), feedback="control")
    },
    "signed Laplacian": {"objective": fsbm.Lagrangian(fsbm.DistanceGuidance(), laplacian="signed")},
}

get_task = functools.cache(fsbm.tasks.crowd)


class Result(NamedTuple):
    distances: list[float]
    collisions: list[float]
    backward_collisions: float
    seconds: float


def distance(outputs: Any, targets: Any, draws: int) -> float:
    pairs = zip(*(np.split(np.asarray(x), draws) for x in (outputs, targets)), strict=True)
    return float(np.mean([fsbm.metrics.wasserstein2_squared(x, y) for x, y in pairs]))


@functools.cache
def floor(name: str) -> float:
    first, second = (get_task(name).target(key, ROWS * FLOOR_DRAWS) for key in jr.split(jr.key(0)))
    return distance(first, second, FLOOR_DRAWS)


@functools.cache
def training_data(name: str, seed: int, share: float | None) -> tuple[Any, Any, fsbm.Keypoints]:
    """The samplers with the usual routes, or a finite population with routes for a share of it."""
    task, count = get_task(name), None
    source_key, target_key, route_key = jr.split(jr.fold_in(jr.key(seed), 1), 3)
    if share is not None:
        source, target = task.source(source_key, POPULATION), task.target(target_key, POPULATION)
        task = dataclasses.replace(task, source=source, target=target)
        count = round(share * POPULATION)
    return task.source, task.target, task.routes(count, key=route_key)


@functools.cache
def run(name: str, method: str, seed: int, share: float | None) -> Result | None:
    """Fits and scores once. None means that it diverged."""
    task = get_task(name)
    if method == "GSBM":
        data, options = (task.source, task.target), {"costs": task.costs}
    else:
        methods = {"FSBM": {}, "FSBM + obstacle cost": {"costs": task.costs[0]}} | ABLATIONS
        data, options = training_data(name, seed, share), methods[method]
    distances, collisions = [], []
    try:
        (model, _), seconds = harness.timed(
            fsbm.fit, *data, key=jr.key(seed), sigma=task.sigma, progress=False, **options
        )
        for index, start in enumerate(STARTS):
            keys = jr.split(jr.fold_in(jr.key(seed), 2 + index), 4)
            x = task.starts[start](keys[0], ROWS * DRAWS)
            outputs = model.transport(x, key=keys[1])
            distances.append(distance(outputs, task.target(keys[2], ROWS * DRAWS), DRAWS))
            paths = model.trajectories(x[:ROWS], TIMES, key=keys[3])
            collisions.append(fsbm.metrics.collision_rate(paths, task.obstacle))
        keys = jr.split(jr.fold_in(jr.key(seed), 2 + len(STARTS)))
        paths = model.trajectories(
            task.target(keys[0], ROWS), TIMES, key=keys[1], direction="backward"
        )
        backward = fsbm.metrics.collision_rate(paths, task.obstacle)
    except fsbm.DivergenceError:
        return None
    return Result(distances, collisions, backward, seconds)


def start_table(title: str, name: str) -> None:
    columns = ("method", "seeds", *STARTS, "backward", "usual ÷ floor", "seconds")
    harness.table(f"{title}: {name}, floor {floor(name):.4f}", *columns)


def report(name: str, method: str, seeds: list[int], share: float | None = None) -> None:
    label = method if share is None else f"{share:.0%} ({round(share * POPULATION)} routes)"
    results = [result for seed in seeds if (result := run(name, method, seed, share))]
    if len(results) < len(seeds):
        label += f" ({len(seeds) - len(results)} of {len(seeds)} diverged)"
    if not results:
        harness.row(label, 0, *["-"] * (len(STARTS) + 3))
        return
    summaries = {label: np.mean} | ({"worst seed": np.max} if len(results) > 1 else {})
    for title, summary in summaries.items():
        distances, collisions, back, seconds = (
            summary(v, axis=0) for v in zip(*results, strict=True)
        )
        cells = [f"{d:.4f} / {c:.1%}" for d, c in zip(distances, collisions, strict=True)]
        ratio = distances[0] / floor(name)
        harness.row(title, len(results), *cells, f"{back:.1%}", f"{ratio:.2f}", f"{seconds:.1f}")


def main() -> None:
    parser = harness.parser(__doc__)
    harness.add_choices(parser, "--parts", ("fsbm", "obstacle", "gsbm", "sweep", "ablation"))
    harness.add_choices(parser, "--tasks", ("s-tunnel", "v-neck"))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(10), help="fsbm, obstacle")
    parser.add_argument("--slow-seeds", nargs="+", type=int, default=[0], help="the other parts")
    parser.add_argument("--shares", nargs="+", type=float, default=[0.01, 0.02, 0.05, 0.1, 0.2])
    args = parser.parse_args()

    methods = {
        "fsbm": ("FSBM", args.seeds),
        "obstacle": ("FSBM + obstacle cost", args.seeds),
        "gsbm": ("GSBM", args.slow_seeds),
    }
    if chosen := [method for part, method in methods.items() if part in args.parts]:
        for name in args.tasks:
            start_table("W2² / collisions", name)
            for method, seeds in chosen:
                report(name, method, seeds)
    name = args.tasks[0]
    if "ablation" in args.parts:
        start_table("Departures from the paper", name)
        for method in ("FSBM", *ABLATIONS):
            report(name, method, args.slow_seeds)
    if "sweep" in args.parts:
        start_table("Share of keypoints", name)
        for share in args.shares:
            report(name, "FSBM", args.slow_seeds, share)


if __name__ == "__main__":
    main()
