"""Fitted splines against bridges that are known exactly."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsbm_sde as fsbm
from fsbm_sde._objective.spline_fit import PathProblem, fit_splines

RATE, SIGMA = 2.0, np.asarray(0.8, np.float32)
X0, X1 = 2 * np.random.default_rng(0).standard_normal((2, 64, 2), np.float32)
TS = np.float32([0.1, 0.3, 0.5, 0.7, 0.9])


def moments(objective, prior, steps):
    problem = PathProblem(objective, prior, None, SIGMA)
    bridges, costs = fit_splines(problem, X0, X1, anchor_time=0, steps=steps, key=jr.key(0))
    assert np.isfinite(costs).all()
    found = jax.jit(jax.vmap(lambda bridges, t: bridges.at(t, SIGMA), (None, 0)))(bridges, TS)
    return np.asarray(found.mean), np.asarray(found.std)


@pytest.mark.parametrize(
    ("objective", "prior"),
    [
        (fsbm.Lagrangian(), fsbm.OrnsteinUhlenbeck(RATE)),
        # By Girsanov's theorem, this potential gives Brownian motion the same bridges.
        (fsbm.Lagrangian(costs=lambda t, x: RATE**2 * jnp.sum(x**2) / 2), fsbm.Brownian()),
    ],
    ids=["prior", "cost"],
)
def test_splines_reach_the_ornstein_uhlenbeck_bridge(objective, prior):
    mean, std = moments(objective, prior, steps=1000)
    early, late = (np.sinh(RATE * s)[:, None, None] for s in (TS, 1 - TS))
    assert_allclose(mean, (late * X0 + early * X1) / np.sinh(RATE), atol=0.05)
    exact = SIGMA * np.sqrt(early * late / (RATE * np.sinh(RATE)))
    assert_allclose(std / exact, 1, atol=0.1)
