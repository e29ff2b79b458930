"""Recorded routes: whole paths that the fit never saw are predicted from their starts alone.

walks        A split shuffles the walks and keeps at most 5,000. It holds 500 out (352 in
             Edinburgh), and takes 200 (80) as known routes. Of the rest, one half gives only its
             starts and the other only its ends. Each held-out start gets 16 paths; going backward,
             each held-out end does. Length is the paths' mean length over the true walks'. W1 is
             exact, between one draw from each start and the held-out walks, averaged over four
             draws. Its floor takes other real walks for the draws. Copying takes one of the 8
             routes that start nearest, with a shift onto the start that fades.
small-moves  A walker starts anywhere in a square, and takes ten steps of N(0, 1), so its net move
             is about 4. A case is named for the square's width in moves. The fit gets 300 routes,
             or their ends as pairs, and 1,000 other walkers on each side. The figures are the
             median net move and the mean path length of 2,000 new walkers, over the truth's.
"""

from functools import partial
from typing import Any

import jax.random as jr
import numpy as np
from figures import Figure, Figures
from scipy.spatial.distance import cdist

import fsbm_sde as fsbm

from .run import DIRECTIONS, Run, Tables, path_length, w1

SIZES = {"grand_central": (500, 200), "edinburgh": (352, 80)}
TIMES = np.linspace(0, 1, 21)
DRAWS, W1_DRAWS, MIDDLE, MOVE = 16, 4, 10, 4


def copies(known: np.ndarray, starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Nearby routes that are moved onto each start, as (starts, draws, times, dim)."""
    near = cdist(starts, known[:, 0]).argsort(1)[:, :8]
    routes = known[np.take_along_axis(near, rng.integers(8, size=(len(starts), DRAWS)), 1)]
    fading = np.linspace(1, 0, known.shape[1])[:, None]
    return routes + fading * (starts[:, None, None] - routes[:, :, :1])


def split(run: Run, scene: str) -> list[np.ndarray]:
    """The held-out walks, the known ones, and the rest."""
    shuffled = run.rng().permutation(run.load("walks")[scene])
    return np.split(shuffled[:5000], np.cumsum(SIZES[scene]))


def scores(
    run: Run, there: np.ndarray, back: np.ndarray, truth: np.ndarray, rest: np.ndarray
) -> Figures:
    """The draws of each direction are in that direction's own time."""
    rng = run.rng(2)
    others = np.stack([rng.permutation(rest)[: len(truth)] for _ in range(W1_DRAWS)], 1)
    end, end_floor, middle, floor = (
        np.mean([w1(sets[:, i, at], truth[:, at]) for i in range(W1_DRAWS)])
        for at in (-1, MIDDLE)
        for sets in (there, others)
    )
    return {
        "path score": Figure(fsbm.metrics.path_energy_score(there, truth)),
        "backward": Figure(fsbm.metrics.path_energy_score(back, truth[:, ::-1])),
        "length ÷ true": Figure(path_length(np.vstack(there)) / path_length(truth), ideal=1),
        "end W1 ÷ floor": Figure(end / end_floor),
        "middle W1": Figure(middle),
        "its floor": floor,
    }


def fitted(run: Run, scene: str, **options: Any) -> Figures:
    truth, known, rest = split(run, scene)
    first, second = np.array_split(rest, 2)
    model, _ = run.fit(first[:, 0], second[:, -1], fsbm.Keypoints.from_paths(known), **options)

    def draws(direction: str, ts: np.ndarray, starts: np.ndarray) -> np.ndarray:
        x, key = starts.repeat(DRAWS, axis=0), jr.fold_in(run.key, 1)
        paths = np.asarray(model.trajectories(x, ts, key=key, direction=direction))
        return paths.reshape(len(truth), DRAWS, *truth.shape[1:])

    there, back = draws("forward", TIMES, truth[:, 0]), draws("backward", TIMES[::-1], truth[:, -1])
    return scores(run, there, back, truth, rest)


def copied(run: Run, scene: str) -> Figures:
    truth, known, rest = split(run, scene)
    there = copies(known, truth[:, 0], run.rng(1))
    return scores(run, there, copies(known[:, ::-1], truth[:, -1], run.rng(1)), truth, rest)


def wanderers(rng: np.random.Generator, count: int, width: float) -> np.ndarray:
    starts = rng.uniform(0, width, (count, 1, 2))
    return np.hstack([starts, rng.normal(size=(count, 10, 2))]).cumsum(1)


def net_move(paths: np.ndarray) -> float:
    return np.median(np.linalg.norm(paths[:, -1] - paths[:, 0], axis=1))


def small_moves(run: Run, field: int, as_pairs: bool) -> Figures:
    rng, ts = run.rng(), np.linspace(0, 1, 11)
    known, first, second, new = (wanderers(rng, n, MOVE * field) for n in (300, 1000, 1000, 2000))
    keypoints = fsbm.Keypoints.from_paths(known)
    if as_pairs:
        keypoints = fsbm.Keypoints.from_pairs(known[:, 0], known[:, -1])
    model, _ = run.fit(first[:, 0], second[:, -1], keypoints)
    paths = [
        np.asarray(model.trajectories(x, ts, key=run.key, direction=direction))
        for x, direction in zip((new[:, 0], new[:, -1]), DIRECTIONS, strict=True)
    ]
    return {
        f"{name} ÷ true": Figure([size(each) / size(new) for each in paths], ideal=1)
        for name, size in {"net move": net_move, "length": path_length}.items()
    }


METHODS = {
    "": fitted,
    "-no-feedback": partial(fitted, guidance="none"),
    "-markov": partial(fitted, drift="markov"),
    "-copying": copied,
}
TABLES: Tables = {
    "walks": {
        scene.replace("_", "-") + method: partial(case, scene=scene)
        for scene in SIZES
        for method, case in METHODS.items()
    },
    "small-moves": {
        f"field-{field}-{kind}": partial(small_moves, field=field, as_pairs=kind == "pairs")
        for kind in ("routes", "pairs")
        for field in (10, 30, 100, 1000, 10_000)
    },
}
