"""Opinion depolarization: a population that would split in two is steered to one broad Gaussian.

The population is 10,240. FSBM pairs 2% of it by optimal transport and joins the pairs by straight
lines; DSBM has no keypoints; GSBM has a congestion cost instead. Each model moves fresh opinions
with the prior's field taken from those particles (live), or from training (frozen). A figure is
the Fréchet distance over its floor, which scores samples of the far side itself. It averages 8
populations of 512, or 2 of 5,000. The top eigenvalue is that of the small live populations'
covariance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.random as jr
import numpy as np
from figures import Figure, Figures

import fsbm_sde as fsbm

from .run import DIRECTIONS, Run, Tables

POPULATION, PAIRED_SHARE = 10_240, 0.02
DRAWS = {512: 8, 5000: 2}


def score(run: Run, move: Callable[..., Any], sides: Any, rows: int) -> tuple[float, float]:
    """The Fréchet distance over its floor, and the top eigenvalue."""
    found = []
    for key in jr.split(jr.key(run.seed + 1_000_000), DRAWS[rows]):
        keys = jr.split(key, 4)
        ends = move(sides[0](keys[0], rows), key=keys[1])
        goal, again = (sides[1](key, rows) for key in keys[2:])
        distances = [fsbm.metrics.frechet_distance(y, goal) for y in (ends, again)]
        found.append([*distances, np.linalg.eigvalsh(np.cov(ends, rowvar=False))[-1]])
    distance, floor, top = np.mean(found, axis=0)
    return distance / floor, top


def steered(run: Run, dim: int = 100, paired: bool = True, **options: Any) -> Figures:
    task, keys = fsbm.tasks.opinions(dim), jr.split(run.key, 4)
    sides = [task.source(keys[0], POPULATION), task.target(keys[1], POPULATION)]
    options |= {"sigma": task.sigma, "prior": task.prior, "key": keys[3], "progress": False}

    def pair_and_fit() -> tuple[fsbm.Model, fsbm.History]:
        if not paired:
            return fsbm.fit(*sides, **options)
        pairs = fsbm.transport_pairs(*sides, round(PAIRED_SHARE * POPULATION), key=keys[2])
        return fsbm.fit(*sides, pairs.as_routes(), **options)

    (model, history), found = run.timed(pair_and_fit), {}
    for direction, order in zip(DIRECTIONS, (1, -1), strict=True):
        samplers = (task.source, task.target)[::order]
        live, frozen = (
            partial(model.transport, direction=direction, live=live) for live in (True, False)
        )
        few, top = score(run, live, samplers, 512)
        energy = [r.energy for r in history.rounds if r.direction == direction][-1]
        found |= {
            f"{direction}, 512 live": Figure(few),
            f"{direction}, 5,000 live": Figure(score(run, live, samplers, 5000)[0]),
            f"{direction}, 5,000 frozen": Figure(score(run, frozen, samplers, 5000)[0]),
            f"{direction}, top eigenvalue": top,
            f"{direction}, energy": Figure(energy),
        }
    return found


def reference(run: Run, is_target: bool) -> Figures:
    task = fsbm.tasks.opinions()

    def move(x: np.ndarray, key: Any) -> Any:
        if is_target:
            return task.target(key, len(x))
        return fsbm.simulate(task.prior, x, sigma=task.sigma, key=key)[:, 0]

    (few, top), (many, _) = (score(run, move, (task.source, task.target), n) for n in DRAWS)
    return {"forward, 512 live": few, "forward, 5,000 live": many, "forward, top eigenvalue": top}


held = partial(steered, allow_hold=True)
TABLES: Tables = {
    "opinions": {
        "opinions-dsbm": partial(held, paired=False),
        "opinions-gsbm": partial(held, paired=False, costs=fsbm.CongestionCost(10.0)),
        "opinions-hold": held,
        "opinions-no-hold": partial(steered, allow_hold=False),
        "opinions-target": partial(reference, is_target=True),
        "opinions-uncontrolled": partial(reference, is_target=False),
    },
    "many-opinions": {"opinions-1000": partial(held, dim=1000, bridges=256)},
}
