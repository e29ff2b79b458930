"""The fits that these tests share. Few shapes and settings mean few compilations."""

import contextlib
import functools
import os
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import fsbm_sde as fsbm

KEY = jr.key(0)
# With so few rows, one key in ten gives a backward mixture that does not suffice.
CLOSED_KEY = jr.key(1)
ROWS = 1024  # One block of the simulation, so that `transport` reuses what `fit` compiled.
SMALL = {"steps": 300, "bridges": 4096, "rounds": 2, "progress": False}
TINY = {"steps": 60, "bridges": 256, "rounds": 2, "early_stopping": False, "progress": False}


def normal(seed, rows=ROWS, dim=2):
    """Samples with a mean of exactly 0 and a variance of exactly 1."""
    x = np.random.default_rng(seed).normal(size=(rows, dim))
    return (x - x.mean(0)) / x.std(0)


SOURCE = normal(0)
# Two modes, so that the network has something to learn beyond the Gaussian baseline.
TARGET = 0.5 * normal(1) + np.array([[1.0, 2.0], [1.0, -2.0]])[np.arange(ROWS) % 2]
LINE = SOURCE[:200, 0]


class Fitted(NamedTuple):
    model: fsbm.Model | fsbm.SnapshotModel
    history: fsbm.History


class OwnNetwork(eqx.Module):
    """Holds what users' modules hold besides weights: functions and a random key."""

    mlp: eqx.nn.MLP
    key: jax.Array

    def __init__(self, in_size, out_size, *, key, activation=jnp.tanh):
        self.mlp = eqx.nn.MLP(in_size + 1, out_size, 8, 1, activation, dtype=jnp.float32, key=key)
        self.key = key

    def __call__(self, t, x):
        return self.mlp(jnp.append(x, t))


class Herd(fsbm.AbstractPopulationPrior):
    def field(self, t, population):
        return population.mean(0)

    def respond(self, t, x, field):
        return field - x


def swirl(t, x):
    return 0.3 * jnp.stack([-x[1], x[0]])


OWN_PARTS = {"prior": fsbm.Polarize(2, 0.5) + swirl, "network": OwnNetwork}


def handed_to_the_coupling(source, target, keypoints=None, **options):
    """The source, the target and the keypoints, as `fit` has read them."""
    seen = []

    class Spy(fsbm.AbstractCoupling):
        def __call__(self, *arguments, **settings):
            seen.append(arguments)
            return fsbm.IndependentCoupling()(*arguments, **settings)

    fsbm.init(source, target, keypoints, key=KEY, coupling=Spy(), bridges=256, **options)
    return seen[0]


@contextlib.contextmanager
def interrupted():
    """Presses Ctrl-C as soon as a checkpoint has been written, and yields what that raises."""

    def replace(*paths, real=os.replace):
        real(*paths)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(fsbm.FitInterrupted) as caught:
        patch.setattr(os, "replace", replace)
        yield caught


def brief(source, target, keypoints=None, **options):
    """For what a fit settles before its network has learned anything."""
    settings = {"key": KEY, "steps": 10, "bridges": 1024, "rounds": 2, "progress": False}
    with warnings.catch_warnings(action="ignore", category=fsbm.FitWarning):
        return fsbm.fit(source, target, keypoints, **settings | options)


def plain(source=SOURCE, target=TARGET, keypoints=None, **options):
    return fsbm.fit(source, target, keypoints, **{"key": KEY, **SMALL, **options})


def paired(pairs, **options):
    """One-dimensional, from flat vectors."""
    keypoints = fsbm.Keypoints.from_pairs(LINE[:pairs], 3 - LINE[:pairs])
    network = functools.partial(fsbm.ResidualMLP, width=8, blocks=1)
    return fsbm.fit(LINE, 3 - LINE, keypoints, key=KEY, network=network, **TINY, **options)


def own(**options):
    """Runs all three compiled loops, with routes, a population prior and the user's own code."""
    routes = fsbm.Keypoints.from_pairs(SOURCE[:8], TARGET[:8]).as_routes()
    settings = {**TINY, **OWN_PARTS, "rounds": 3, "spline_steps": 8, **options}
    with warnings.catch_warnings(action="ignore", category=fsbm.FitWarning):  # It is far too short.
        return fsbm.fit(
            SOURCE, TARGET, routes, key=KEY, coupling=fsbm.IndependentCoupling(), **settings
        )


def routed(**options):
    paths = np.linspace(SOURCE[:8], TARGET[:8], 5, axis=1)
    settings = {**TINY, "drift": "routed", "spline_steps": 8, **options}
    return fsbm.fit(SOURCE, TARGET, fsbm.Keypoints.from_paths(paths), key=KEY, **settings)


FITS = {
    "plain": plain,
    "closed": functools.partial(fsbm.fit, SOURCE, TARGET, key=CLOSED_KEY, progress=False),
    "remainder": functools.partial(
        paired, 20, drift="remainder", coupling=fsbm.IndependentCoupling()
    ),
    "anchored": functools.partial(paired, len(LINE)),
    "own": own,
    "routed": routed,
}


def named(*names):
    """Test parameters for these fits. Each is slow to compile, but most tests share "plain"."""
    return [pytest.param(name, marks=() if name == "plain" else pytest.mark.slow) for name in names]


def samples(model, **options):
    """Where the model takes fixed inputs, in both directions."""
    sides = {"forward": SOURCE, "backward": TARGET}
    return np.stack(
        [
            model.transport(x[:, : model.dim], key=KEY, direction=direction, **options)
            for direction, x in sides.items()
        ]
    )
