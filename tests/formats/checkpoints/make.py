"""Made the checkpoints beside it, which must never change. Each is cut short after one round.

Run it with a release first on the path: `python make.py 1` with 07bcb1e, `9` with c22bb3d.
"""

import contextlib
import functools
import os
import sys
from pathlib import Path

import jax.numpy as jnp
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

FOLDER = Path(__file__).parent
SOURCE, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, 300, 2))
TARGET = NOISE + 3
DOSES = np.resize([1.0, 2.0, 4.0], 300)
UNITS = np.array([1, 100])
NETWORK = functools.partial(fsbm.ResidualMLP, width=8, blocks=1)
SMALL = {"key": jr.key(0), "steps": 60, "bridges": 256, "progress": False}


def swirl(t, x):
    return 0.3 * jnp.stack([-x[1], x[0]])


def hill(t, x):
    return jnp.exp(-jnp.sum((x - 1.5) ** 2))


def plain():
    """With every default, and with columns to which later releases give a sigma each."""
    return {"source": SOURCE * UNITS, "target": TARGET * UNITS, "key": jr.key(0), "progress": False}


def pairs():
    partners = 3 - SOURCE[:30] + 0.05 * OTHER[:30]
    partners[7] = partners[8] + 2  # A wrong one.
    keypoints = fsbm.Keypoints.from_pairs(SOURCE[:30], partners)
    return {"source": SOURCE, "target": TARGET, "keypoints": keypoints, "network": NETWORK, **SMALL}


def routes():
    keypoints = fsbm.Keypoints.from_paths(np.linspace(SOURCE[:12], TARGET[:12], 5, axis=1))
    return pairs() | {"keypoints": keypoints, "costs": hill, "prior": swirl, "spline_steps": 8}


def series():
    snapshots = [x + DOSES[:, None] * t for t, x in enumerate((SOURCE, NOISE, OTHER))]
    options = {"conditions": [DOSES] * 3, "weights": [DOSES, None, None], "network": NETWORK}
    return {"snapshots": snapshots, "times": [0, 1, 3], **options, **SMALL}


def run(arguments, **more):
    fit = fsbm.fit_snapshots if "snapshots" in arguments else fsbm.fit
    return fit(**arguments | more)


CASES = {1: (plain, pairs, routes), 9: (plain, pairs, routes, series)}

if __name__ == "__main__":

    def replace_and_interrupt(*paths, replace=os.replace):
        replace(*paths)
        raise KeyboardInterrupt

    os.replace, version = replace_and_interrupt, int(sys.argv[1])
    for case in CASES[version]:
        with contextlib.suppress(KeyboardInterrupt):
            run(case(), checkpoint=FOLDER / f"{case.__name__}_{version}.fsbm")
