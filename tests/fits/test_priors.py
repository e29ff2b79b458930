"""Whole fits under priors that the Euclidean pairing and the Gaussian bridge get wrong."""

import jax.random as jr
import numpy as np
import pytest
from exact.mild import Gaussian, LinearBridge, pairing_error

import fsbm_sde as fsbm

pytestmark = pytest.mark.slow

KEY = jr.key(0)
SMALL = {"steps": 400, "bridges": 4096, "progress": False, "key": KEY}
ROUND = (Gaussian.of([0, 0], 1),) * 2
TURN = np.pi / 2 * np.array([[0, -1], [1, 0]], np.float32)
both_ways = pytest.mark.parametrize("direction", ["forward", "backward"])


def fit(ends, **options):
    rng = np.random.default_rng(0)
    return fsbm.fit(*(end.draw(4096, rng) for end in ends), **SMALL | options)


def vortex(t, x):
    return TURN @ x


def error(model, exact, direction):
    return pairing_error(model, exact, direction, KEY, np.random.default_rng(1), draws=16)


@pytest.fixture(scope="module")
def turned():
    return fit(ROUND, sigma=0.5, prior=vortex)


@both_ways
def test_the_bridge_turns_with_a_vortex(turned, direction):
    model, history = turned
    assert error(model, LinearBridge(ROUND, 0.5, TURN), direction) < 0.01
    assert len(history.rounds) == 2 and history.unsettled is None


def test_the_energy_is_that_of_holding_the_variance(turned):
    # The control of least energy is about −σ² x / 2, for which ½ E|u|² = σ⁴ / 4.
    for record in turned[1].rounds:
        assert 0.5 * 0.5**4 / 4 < record.energy < 3 * 0.5**4 / 4


def test_a_poor_start_gets_more_rounds_and_a_fit_that_stops_short_says_so():
    options = {"sigma": 1.0, "prior": vortex, "coupling": fsbm.EntropicCoupling()}
    with pytest.warns(UserWarning, match="not settled in 2 rounds.*Raise `rounds`"):
        _, short = fit(ROUND, rounds=2, **options)
    assert short.unsettled in str(short)
    model, history = fit(ROUND, **options)
    assert 2 < len(history.rounds) < 10 and history.rounds[-1].energy < history.rounds[0].energy
    assert error(model, LinearBridge(ROUND, 1.0, TURN), "forward") < 0.02
