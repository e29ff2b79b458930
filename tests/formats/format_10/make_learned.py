"""Made `learned.fsbm`, which holds each kind of learned drift and noise.

Once a release has written this format, that file and `learned.json` must never change.
"""

import json
import warnings
from pathlib import Path

import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

FILE, KEY = Path(__file__).with_name("learned.fsbm"), jr.key(0)
STARTS = np.exp(0.2 * np.random.default_rng(0).normal(size=(200, 2)))


def outputs(model):
    return model.trajectories(STARTS[:3], [0.5, 1.5], key=KEY).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fsbm.FitWarning)  # The fit is too short.
    ts, keys = np.linspace(0, 1, 11), jr.split(KEY)
    early, late = (
        np.asarray(fsbm.simulate(fsbm.GeometricBrownian(rate, 0.2), STARTS, ts, key=key))
        for rate, key in zip((0.5, 1.5), keys, strict=True)
    )
    learned = fsbm.learn_prior(keypoints=early, times=ts, key=KEY)
    tracks = fsbm.Keypoints.from_paths(list(late), [ts] * len(late))
    options = {"prior": learned.prior, "sigma": learned.sigma, "steps": 100, "bridges": 256}
    model, _ = fsbm.fit_snapshots([STARTS, late[:, -1]], [0, 1], tracks, key=KEY, **options)
    model.save(FILE)
    FILE.with_suffix(".json").write_text(json.dumps(outputs(model)) + "\n")
