"""Made `cells.fsbm`, which holds a subspace, growth, and the fates of clones.

Once a release has written this format, that file and `cells.json` must never change.
"""

import json
import warnings
from pathlib import Path

import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

FILE, KEY = Path(__file__).with_name("cells.fsbm"), jr.key(0)
IS_UPPER = np.arange(80) % 4 < np.array([[1], [2]])
SETS = list(np.random.default_rng(0).normal(size=(2, 80, 5)) + 9 * IS_UPPER[:, :, None])


def outputs(model):
    paths, weights = model.weighted_trajectories(SETS[0][:3], [0.5], key=KEY)
    shares = model.label_shares(SETS[0][:3], SETS[1], SETS[1][:, 0] > 0, key=KEY).shares
    return np.hstack([paths[:, 0], weights, shares]).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fsbm.FitWarning)  # The fit is too short.
    clones = fsbm.Keypoints.from_clones(
        SETS, [np.where(np.arange(80) % 4 % 3, -1, np.arange(80))] * 2
    )
    options = {"growth": "learn", "components": 2, "steps": 100}
    model, _ = fsbm.fit_snapshots(SETS, [0, 1], clones, key=KEY, **options)
    model.save(FILE)
    FILE.with_suffix(".json").write_text(json.dumps(outputs(model)) + "\n")
