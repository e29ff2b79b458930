"""The fits that speed.py and against.py time. They use only the library's public names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import cells
import gaussians
import harness
import jax
import jax.random as jr
import numpy as np
import opinions
import pairing_tasks

import fsbm_sde as fsbm

USUAL = ("s-tunnel", "cells", "gaussians", "pairing", "opinions")
TASKS = (*USUAL, "tablets", "lv", "pbmc", "large", "large-network")
NEED_DATA = {"cells", "pairing", "tablets", "lv", "pbmc"}
LARGE = 100_000


def prepare(name: str, data: Path) -> Callable[[int], tuple[Any, fsbm.History]]:
    """The task's fit, as a function of the seed. The S-tunnel's routes are planned beforehand."""
    fit, options = fsbm.fit, {}
    if name == "opinions":
        task = fsbm.tasks.opinions()
        return lambda seed: opinions.train("FSBM", task, seed)
    if name == "s-tunnel":
        crowd = fsbm.tasks.crowd()
        inputs, options = (
            (crowd.source, crowd.target, crowd.routes(key=jr.key(2))),
            {"sigma": crowd.sigma},
        )
    elif name == "cells":
        days = cells.split(data, 3)
        inputs, options = (days.source, days.target), {"sigma": cells.SIGMA}
    elif name == "gaussians":
        inputs, options = (gaussians.normal(-1, 50), gaussians.normal(1, 50)), {"sigma": 1.0}
    elif name in ("lv", "pbmc"):
        with np.load(data / "dynamics.npz") as file:
            fit, inputs = fsbm.fit_snapshots, (list(file[f"{name}_train"]), file[f"{name}_train_t"])
    elif name.startswith("large"):
        inputs = tuple(harness.clusters(side, LARGE, 50) for side in (0, 1))
        options = {"closed_form": False} if name == "large-network" else {}
    else:
        views = "kar-zer" if name == "pairing" else name
        split = pairing_tasks.split(views, data, pairing_tasks.USUAL_PAIRS[views], 0)
        inputs = (split.source, split.target, fsbm.Keypoints.from_pairs(*split.known))
    return lambda seed: fit(*inputs, key=jr.key(seed), progress=False, **options)


def cold_seconds(name: str, data: Path) -> float:
    fit = prepare(name, data)
    jax.clear_caches()  # Planning routes must not warm the fit.
    return harness.timed(fit, 0)[1]
