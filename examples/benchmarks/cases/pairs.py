"""Do a few known pairs decide where the other samples go? pair_sets.py holds the protocols.

Scores are on held-out pairs. The error is FOSCTTM, which is 0 when perfect and 0.5 by chance; but
1 − top-1 for words, the assay's root mean squared error for tablets, and the distance's for clones.
Variance is the outputs' total over that of their true partners. Draws are scored by their energy
score, and by the share of true values inside their central 90% interval.

pairs            `fit`, with default settings
pair-rivals      four simple rivals, and ridge regression plus its resampled residuals
wrong-pairs      `fit` with 12 of 60 pairs wrong, and with those removed
own-columns      the digits' and the cells' own columns, whose numbers differ
pair-counts      from no pairs to all of them
pair-departures  one default changed; the paper's Algorithm 1 as printed; and DSBM
"""

from functools import partial
from typing import Any

import jax.random as jr
import numpy as np
from figures import Figure, Figures

import fsbm_sde as fsbm

from . import pair_rivals, pair_sets
from .crowds import ALGORITHM_1
from .pair_sets import USUAL_PAIRS, Split
from .run import Run, Tables

DRAWS, SPOILED, WRONG = 100, 60, 12
ALL_PAIRS = 2000 - pair_sets.HELD_OUT
NOT_SPOILED = ("tablets", "words-100")  # One has only 30 pairs, and one would repeat words-25.


def judge_draws(draws: np.ndarray, partners: np.ndarray) -> Figures:
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    energy = fsbm.metrics.path_energy_score(draws[:500, :, None], partners[:500, None])
    coverage = np.mean((low <= partners) & (partners <= high))
    return {"energy score": Figure(energy), "coverage": Figure(coverage, ideal=0.9)}


def fitted(
    run: Run,
    task: str,
    pairs: int | None = None,
    raw: bool = False,
    given_as: str | None = "pairs",
    **options: Any,
) -> Figures:
    split, (fit_key, key) = pair_sets.split(run, task, pairs, raw), jr.split(run.key)
    (queries, partners), keypoints = split.held_out, None
    if given_as and pairs != 0:
        keypoints = fsbm.Keypoints.from_pairs(*split.known)
        keypoints = keypoints.as_routes() if given_as == "routes" else keypoints
    model, history = run.fit(split.source, split.target, keypoints, key=fit_key, **options)
    outputs = np.asarray(model.transport(queries, key=key))
    found = {
        "`predict`": Figure(split.error(np.asarray(model.predict(queries, key=key)))),
        "`transport`": Figure(split.error(outputs)),
        "variance": Figure(outputs.var(0).sum() / partners.var(0).sum(), ideal=1),
    }
    found |= judge_draws(np.asarray(model.sample(queries, DRAWS, key=key)), partners)
    if task == "clusters":
        found["right cluster"] = Figure(pair_sets.right_cluster(outputs, partners), ideal=1)
    return found | {"named as wrong": len(history.suspect_pairs), "problems": len(history.problems)}


def rivals(run: Run, task: str) -> Figures:
    split = pair_sets.split(run, task)
    errors = {name: split.error(rival(split)) for name, rival in pair_rivals.RIVALS.items()}
    return errors | judge_draws(pair_rivals.ridge_draws(split, DRAWS, run.rng()), split.held_out[1])


def beside_ridge(run: Run, task: str, pairs: int | None = None, raw: bool = False) -> Figures:
    found, split = fitted(run, task, pairs, raw), pair_sets.split(run, task, pairs, raw)
    return found if pairs == 0 else found | {"ridge": split.error(pair_rivals.ridge(split))}


def wrong_pairs(run: Run, task: str) -> Figures:
    split: Split = pair_sets.split(run, task, SPOILED)
    rng, (fit_key, key) = run.rng(1), jr.split(run.key)
    x, y = (ends[:SPOILED] for ends in split.known)  # Whole clones may bring a few more.
    is_wrong, sides = rng.permutation(SPOILED) < WRONG, (split.source, split.target)
    spoiled = np.where(is_wrong[:, None], rng.permutation(split.target)[:SPOILED], y)
    model, history = run.fit(*sides, fsbm.Keypoints.from_pairs(x, spoiled), key=fit_key)
    right_pairs = fsbm.Keypoints.from_pairs(x[~is_wrong], y[~is_wrong])
    clean, _ = fsbm.fit(*sides, right_pairs, key=fit_key, progress=False)
    error, removed = (
        split.error(np.asarray(each.predict(split.held_out[0], key=key))) for each in (model, clean)
    )
    is_named = np.isin(np.arange(SPOILED), history.suspect_pairs)
    return {
        "wrong ones named": Figure(is_named[is_wrong].mean(), ideal=1),
        "right ones spared": Figure(1 - is_named[~is_wrong].mean(), ideal=1),
        "error": Figure(error),
        "with them removed": removed,
    }


DEPARTURES = {
    "no-refit": {"coupling": fsbm.LearnedCoupling(refits=0)},
    "target-shares": {"shares": "target"},
    "anchored": {"drift": "anchored"},
    "markov": {"drift": "markov"},
    "guided-coupling": {"coupling": fsbm.GuidedCoupling()},
    "algorithm-1": {"given_as": "routes", **ALGORITHM_1},
    "dsbm": {"given_as": None, "closed_form": False},
}
TABLES: Tables = {
    "pairs": {task: partial(fitted, task=task) for task in USUAL_PAIRS},
    "pair-rivals": {f"{task}-rivals": partial(rivals, task=task) for task in USUAL_PAIRS},
    "wrong-pairs": {
        f"{task}-wrong": partial(wrong_pairs, task=task)
        for task in USUAL_PAIRS
        if task not in NOT_SPOILED
    },
    "own-columns": {
        f"{task}-own-columns": partial(beside_ridge, task=task, raw=True)
        for task in (*pair_sets.VIEWS, "snare", "scgem")
    },
    "pair-counts": {
        f"{task}-{pairs}-pairs": partial(beside_ridge, task=task, pairs=pairs)
        for task in ("clusters", "kar-zer")
        for pairs in (0, 10, 30, 100, 300, ALL_PAIRS)
    },
    "pair-departures": {
        f"{task}-{name}": partial(fitted, task=task, **options)
        for task in ("clusters", "kar-zer")
        for name, options in DEPARTURES.items()
    },
}
