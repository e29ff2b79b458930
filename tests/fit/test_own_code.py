"""A user's code counts as it is at each call, and a sweep over it compiles little."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE, TARGET

ONES = np.ones((1024, 2))
RATES = (1.0, 2.0, 0.1)
KNOB = {"number": 1.0, "array": np.ones(2)}


def by_number(t, x):
    return -KNOB["number"] * x


def by_array(t, x):
    return -KNOB["array"] * x


class ByModule(fsbm.AbstractPrior):
    def __call__(self, t, x):
        return by_number(t, x)


def turn(value):
    KNOB["number"], KNOB["array"][:] = value, value


def ends(prior, sigma=1e-3):
    return np.asarray(fsbm.simulate(prior, ONES, sigma=sigma, key=KEY))[:, -1]


@pytest.mark.parametrize("prior", [by_number, by_array, ByModule()])
def test_a_simulation_follows_what_its_prior_reads(prior):
    for rate in RATES:
        turn(rate)
        assert ends(prior).mean() == pytest.approx(np.exp(-rate), rel=0.01)


def test_a_simulation_follows_what_its_noise_reads():
    def sigma(t, x):
        return KNOB["number"] * (1 + 0 * x)

    for size in RATES:
        turn(size)
        assert ends(fsbm.Brownian(), sigma).std() == pytest.approx(size, rel=0.06)


def middle(model):
    return np.asarray(model.trajectories(SOURCE, [0.5], key=KEY)).mean()


def lift(t, x):
    return KNOB["number"] * np.pi * jnp.cos(np.pi * t) + 0 * x


@pytest.mark.slow
def test_a_fit_follows_its_prior_and_an_earlier_model_keeps_its_own():
    models = []
    for height in (1.0, -2.0):
        turn(height)
        models.append(cases.brief(SOURCE, SOURCE, prior=lift, sigma=0.5, steps=200)[0])
    assert [middle(model) for model in models] == pytest.approx([1, -2], abs=0.15)


@pytest.mark.slow
def test_a_fit_follows_its_costs():
    def toll(t, x):
        return 8 * KNOB["number"] * x.sum()

    for slope in (1.0, -2.0):
        turn(slope)
        model, _ = cases.brief(SOURCE, SOURCE, costs=toll, sigma=0.5, steps=200)
        assert middle(model) == pytest.approx(-slope, abs=0.3)


class Scaled(eqx.Module):
    weights: np.ndarray

    def __call__(self, t, x):
        return KNOB["number"] * self.weights * x


@pytest.mark.slow
def test_a_fit_follows_its_network():
    network = Scaled(np.ones(2, np.float32))
    turn(1.0)
    cases.brief(SOURCE, TARGET, network=network)
    turn(np.nan)
    with pytest.raises(fsbm.DivergenceError):
        cases.brief(SOURCE, TARGET, network=network)


def test_a_sweep_of_new_lambdas_compiles_once(compilations):
    ends(lambda t, x: -0.5 * x)
    with compilations() as later:
        for rate in RATES:
            found = ends(lambda t, x, rate=rate: -rate * x)
            assert found.mean() == pytest.approx(np.exp(-rate), rel=0.01)
    assert not later


@pytest.mark.slow
def test_another_sigma_row_count_or_parameter_compiles_nothing(compilations):
    def fit(rows, sigma, rate):
        x, y = cases.normal(0, rows), np.resize(TARGET, (rows + 7, 2))
        for options in (
            {},
            {"prior": lambda t, x: -rate * x},
            {"prior": fsbm.OrnsteinUhlenbeck(rate)},
        ):
            model, _ = fsbm.fit(
                x,
                y + 0.1 * cases.normal(3, rows + 7),
                key=KEY,
                sigma=sigma,
                progress=False,
                **options,
            )
            model.transport(x, key=KEY)

    fit(1500, 1.0, 0.5)
    with compilations() as second:
        fit(1700, 0.8, 0.7)
    assert not second
