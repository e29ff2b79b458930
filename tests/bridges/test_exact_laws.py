"""Fits under a prior and a cost that jump, and so have no useful gradient, against the grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from exact.mild import Gaussian, GridBridge

import fsbm_sde as fsbm

from ..cases import KEY

pytestmark = pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")  # The ends are points.
SIGMA, ROWS = 0.7, 2048
LINE = (Gaussian.of([-1], 0.04), Gaussian.of([1], 0.04))
PLANE = (Gaussian.of([-1.5, 0], 0.1), Gaussian.of([1.5, 0], 0.1))


def mesa(t, x):
    return jnp.where(x[0] ** 2 + (x[1] - 0.1) ** 2 < 0.5, 40, 0)


def middles(ends, **options):
    """At t = ½, between ends so narrow that their pairing does not matter."""
    rng = np.random.default_rng(0)
    sides = [end.draw(ROWS, rng) for end in ends]
    model, _ = fsbm.fit(*sides, key=KEY, sigma=SIGMA, rounds=2, progress=False, **options)
    return np.asarray(model.trajectories(ends[0].draw(4 * ROWS, rng), [0.5], key=KEY))[:, 0]


@pytest.mark.slow
def test_the_middle_has_the_exact_law():
    def prior(t, x):
        return -3 * jnp.sign(x - 0.2)

    exact = GridBridge(LINE, SIGMA, [(-2.4, 2.4)], prior, steps=512)
    truth, levels = exact.middle(50_000, np.random.default_rng(1)), np.linspace(0.02, 0.98, 49)
    gaps = np.quantile(middles(LINE, prior=prior), levels) - np.quantile(truth, levels)
    assert np.mean(gaps**2) < 0.02 * truth.var()


@pytest.mark.slow
def test_each_way_round_a_cost_gets_its_share():
    exact = GridBridge(PLANE, SIGMA, [(-2.4, 2.4), (-2.2, 2.2)], cost=mesa, steps=96)
    truth, ours = exact.middle(50_000, np.random.default_rng(1)), middles(PLANE, costs=mesa)
    assert 0.15 < np.mean(truth[:, 1] > 0) < 0.4
    assert np.mean(ours[:, 1] > 0) == pytest.approx(np.mean(truth[:, 1] > 0), abs=0.05)
    assert np.abs(ours[:, 1]).mean() == pytest.approx(np.abs(truth[:, 1]).mean(), rel=0.05)
