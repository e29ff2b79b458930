"""Crowd navigation: a model trains from the usual start, and is tested from four.

W2² is exact, between 1,000 outputs and 1,000 fresh target samples, over five draws. The floor is
the same between two target samples. Collisions are the share of 1,000 paths that are inside an
obstacle at any of 101 times; "backward" has those from the target.

Plain FSBM never sees the obstacles. GSBM has no keypoints, and pays for the obstacles and for
congestion or entropy. A share of keypoints is that of a population of 2,000.
"""

import dataclasses
from functools import partial
from typing import Any

import jax.random as jr
import numpy as np
from figures import Figure, Figures

import fsbm_sde as fsbm

from .run import Run, Tables

ROWS, DRAWS, FLOOR_DRAWS, POPULATION = 1000, 5, 50, 2000
TIMES = np.linspace(0, 1, 101)
ALGORITHM_1 = {
    "objective": fsbm.Lagrangian(
        fsbm.DistanceGuidance(norm="l1"), feedback="control", laplacian="signed"
    ),
    "coupling": fsbm.IndependentCoupling(),
    "rounds": 4,
}


def distance(outputs: Any, targets: Any, draws: int) -> float:
    pairs = zip(*(np.split(np.asarray(x), draws) for x in (outputs, targets)), strict=True)
    return float(np.mean([fsbm.metrics.wasserstein2_squared(x, y) for x, y in pairs]))


def floor(run: Run, name: str) -> Figures:
    sample = fsbm.tasks.crowd(name).target
    first, second = (sample(key, ROWS * FLOOR_DRAWS) for key in jr.split(jr.key(0)))
    return {"usual W2²": distance(first, second, FLOOR_DRAWS)}


def scores(run: Run, task: fsbm.tasks.CrowdTask, model: fsbm.Model) -> Figures:
    found = {}
    for index, (start, sample) in enumerate(task.starts.items()):
        keys = jr.split(jr.fold_in(run.key, 2 + index), 4)
        x, goals = sample(keys[0], ROWS * DRAWS), task.target(keys[2], ROWS * DRAWS)
        found[f"{start} W2²"] = distance(model.transport(x, key=keys[1]), goals, DRAWS)
        paths = model.trajectories(x[:ROWS], TIMES, key=keys[3])
        found[f"{start} collisions"] = fsbm.metrics.collision_rate(paths, task.obstacle)
    keys = jr.split(jr.fold_in(run.key, 2 + len(task.starts)))
    paths = model.trajectories(task.target(keys[0], ROWS), TIMES, key=keys[1], direction="backward")
    found["backward collisions"] = fsbm.metrics.collision_rate(paths, task.obstacle)
    return {name: Figure(value) for name, value in found.items()}


def feedback(
    run: Run, name: str, share: float | None = None, obstacle: bool = False, **options: Any
) -> Figures:
    task, count = fsbm.tasks.crowd(name), None
    source_key, target_key, route_key = jr.split(jr.fold_in(run.key, 1), 3)
    trained_on = task
    if share is not None:
        source, target = task.source(source_key, POPULATION), task.target(target_key, POPULATION)
        trained_on = dataclasses.replace(task, source=source, target=target)
        count = round(share * POPULATION)
    if obstacle:
        options["costs"] = task.costs[0]
    data = (trained_on.source, trained_on.target, trained_on.routes(count, key=route_key))
    return scores(run, task, run.fit(*data, sigma=task.sigma, **options)[0])


def gsbm(run: Run, name: str) -> Figures:
    task = fsbm.tasks.crowd(name)
    model, _ = run.fit(task.source, task.target, sigma=task.sigma, costs=task.costs)
    return scores(run, task, model)


def _with_objective(**changes: Any) -> dict[str, Any]:
    return {"objective": fsbm.Lagrangian(fsbm.DistanceGuidance(), **changes)}


DEPARTURES = {
    "no-guidance": {"guidance": "none"},
    "algorithm-1": ALGORITHM_1,
    "on-the-control": _with_objective(feedback="control"),
    "signed-laplacian": _with_objective(laplacian="signed"),
}
METHODS = {
    "": feedback,
    "-obstacle": partial(feedback, obstacle=True),
    "-gsbm": gsbm,
    "-floor": floor,
}
TABLES: Tables = {
    "crowds": {
        name + method: partial(case, name=name)
        for name in ("s-tunnel", "v-neck")
        for method, case in METHODS.items()
    },
    "crowd-departures": {
        f"s-tunnel-{name}": partial(feedback, name="s-tunnel", **options)
        for name, options in DEPARTURES.items()
    },
    "crowd-keypoints": {
        f"s-tunnel-{routes}-routes": partial(feedback, name="s-tunnel", share=routes / POPULATION)
        for routes in (20, 40, 100, 200, 400)
    },
}
