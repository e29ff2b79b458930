"""Made `transformed.fsbm` and `controlled.fsbm`: each kind of noise, coordinates and drift.

Once a release has written this format, those files and `noises.json` must never change.
"""

import json
import warnings
from pathlib import Path

import jax.numpy as jnp
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

FOLDER = Path(__file__).parent
SIDES = np.exp(np.random.default_rng(0).normal([[[0]], [[0.3]]], 0.2, (2, 200, 2)))
SIZES = {"key": jr.key(0), "steps": 100, "bridges": 256, "rounds": 2, "progress": False}


def rising(t, x):
    return jnp.sqrt(1 + t) * x[:, None] * jnp.array([[0.3, 0], [0.2, 0.2]])


OPTIONS = {
    "transformed": {"sigma": rising},
    "controlled": {"prior": fsbm.UnderdampedLangevin(), "periods": [3, None], "duration": 0.5},
}
CODE = {"transformed": {"sigma": rising}, "controlled": {}}


def outputs(model):
    return [
        model.trajectories(x[:3], [0.05, 0.45], key=SIZES["key"], direction=direction).tolist()
        for x, direction in zip(SIDES, ("forward", "backward"), strict=True)
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fsbm.FitWarning)  # The fits are too short.
    models = {name: fsbm.fit(*SIDES, **SIZES, **options)[0] for name, options in OPTIONS.items()}
    for name, model in models.items():
        model.save(FOLDER / f"{name}.fsbm")
    expected = {name: outputs(model) for name, model in models.items()}
    (FOLDER / "noises.json").write_text(json.dumps(expected) + "\n")
