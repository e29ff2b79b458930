"""A noise in each of its forms, against the known moments of its SDE."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm

from ..cases import KEY

ROOT = np.float32([[1, 0, 0.5], [0.6, 0.3, 0]])
ONES = np.ones((8192, 2), np.float32)


def brownian(*shape):
    return diffrax.UnsafeBrownianPath(shape, KEY)


def ends(prior, x=ONES, time=1.0, **options):
    return np.asarray(fsbm.simulate(prior, x, [time], key=KEY, solver_steps=64, **options))[:, 0]


def test_a_matrix_gives_its_covariance_at_any_time():
    paths = fsbm.simulate(None, ONES, [0.37, 2], sigma=ROOT, key=KEY, solver_steps=2)
    for time, x in zip([0.37, 2], np.swapaxes(paths, 0, 1), strict=True):
        np.testing.assert_allclose(np.cov(x.T) / time, ROOT @ ROOT.T, atol=0.05)


def test_the_rows_of_a_labelled_matrix_go_by_name():
    x, sigma = pd.DataFrame(ONES, columns=["a", "b"]), pd.DataFrame(ROOT, index=["b", "a"])
    found = np.cov(fsbm.simulate(None, x, [0.37, 2], sigma=sigma, key=KEY, solver_steps=2)[:, 1].T)
    np.testing.assert_allclose(found / 2, (ROOT @ ROOT.T)[::-1, ::-1], atol=0.05)


@pytest.mark.parametrize(
    "prior",
    [
        fsbm.GeometricBrownian(0.2, 0.7),
        diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: 0.2 * y),
            diffrax.ControlTerm(
                lambda t, y, args: lineax.DiagonalLinearOperator(0.7 * y), brownian(2)
            ),
        ),
    ],
)
def test_a_noise_that_grows_with_the_state_is_itos(prior):
    logs = np.log(ends(prior))  # Stratonovich's would have the mean 0.2.
    np.testing.assert_allclose([logs.mean(), logs.std()], [0.2 - 0.7**2 / 2, 0.7], atol=0.025)
    assert abs(np.corrcoef(logs.T)[0, 1]) < 0.04


def test_one_brownian_motion_may_drive_every_column():
    x = ends(diffrax.ControlTerm(lambda t, y, args: jnp.array([1.0, -2.0]), brownian()))
    np.testing.assert_allclose(np.cov(x.T), [[1, -2], [-2, 4]], rtol=0.05)


def test_langevins_priors_reach_their_equilibrium():
    def spring(t, x):
        return jnp.sum(x**2)

    x = ends(fsbm.OverdampedLangevin(spring, temperature=0.5, friction=2.0), time=5.0)
    np.testing.assert_allclose(x.var(0), 0.25, rtol=0.06)
    x = ends(fsbm.UnderdampedLangevin(spring, 0.5, friction=2.0, mass=0.5), time=5.0)
    np.testing.assert_allclose(np.cov(x.T), np.diag([0.25, 1]), atol=0.05)


def test_a_position_follows_its_velocity_between_the_solvers_steps():
    ts, prior = np.linspace(0, 1, 401), fsbm.UnderdampedLangevin(temperature=50.0, friction=0.01)
    paths = np.asarray(fsbm.simulate(prior, ONES[:256], ts, key=KEY, solver_steps=8))
    moved = np.trapezoid(paths[..., 1], ts)
    np.testing.assert_allclose(paths[:, -1, 0] - 1, moved, atol=0.006)
    assert np.sum(np.diff(paths[..., 1]) ** 2, axis=1).mean() == pytest.approx(1, rel=0.05)


def test_the_noises_of_a_sum_add_and_a_factor_scales_only_the_drift():
    prior = 0 * fsbm.VariancePreserving(0.0, 4.0) + 0 * fsbm.VariancePreserving(1.0, 1.0)
    x = ends(prior + (lambda t, x: jnp.ones_like(x)))
    np.testing.assert_allclose([x.mean(), x.var()], [2, 2 + 1], rtol=0.04)


def test_a_rate_stays_positive_though_it_touches_zero():
    x = ends(lambda t, x: 0.3 - x, 0.3 * ONES, sigma=lambda t, x: jnp.sqrt(x))
    assert x.min() >= 0 and np.quantile(x, 0.05) < 0.01
    np.testing.assert_allclose(x.mean(), 0.3, rtol=0.05)


@pytest.mark.parametrize(("start", "end"), [(170, -170), (350, 10)])
def test_an_angle_comes_back_in_its_own_range(start, end):
    x = np.float32([[start, 0], [start - 200, 0]])
    found = ends(lambda t, x: jnp.array([20.0, 400]), x, sigma=1e-3, periods=[360, None])
    np.testing.assert_allclose(found[0], [end, 400], atol=0.02)


def test_a_noise_can_be_differentiated():
    def mean_square(volatility):
        prior = fsbm.GeometricBrownian(0.0, volatility)
        return jnp.mean(fsbm.simulate(prior, ONES, key=KEY, solver_steps=32) ** 2)

    np.testing.assert_allclose(jax.grad(mean_square)(0.3), 0.6 * np.exp(0.09), rtol=0.15)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (None, {}, "no noise of its own. Pass `sigma`"),
        (fsbm.GeometricBrownian(), {"sigma": 1}, "carries its own noise"),
        (None, {"sigma": ROOT.T}, r"shape \(3, 2\).*2 rows"),
        (None, {"sigma": lambda t, x: jnp.ones(3)}, r"<lambda> gave noise of shape \(3,\)"),
        (None, {"sigma": lambda x: x}, "`sigma` <lambda> failed on one sample"),
        (fsbm.GeometricBrownian(), {"solver": diffrax.Heun()}, "Stratonovich"),
        (fsbm.GeometricBrownian(), {"solver": diffrax.ShARK()}, "needs additive noise"),
        (diffrax.ControlTerm(lambda t, y, args: y, brownian(2)), {}, r"Return \(2, 2\)"),
        (
            diffrax.ControlTerm(lambda t, y, args: y, diffrax.LinearInterpolation(*np.eye(2))),
            {},
            "driven by a LinearInterpolation",
        ),
        (None, {"sigma": 1, "periods": [360]}, "each of the 2 columns"),
        (None, {"sigma": 1, "periods": {"lon": 360}}, "names 'lon'"),
        (None, {"sigma": 1, "periods": [0, None]}, r"`periods\[0\]` is 0"),
    ],
)
def test_a_bad_noise_is_refused(prior, options, message):
    with pytest.raises(ValueError, match=message):
        ends(prior, ONES[:4], **options)


def test_bad_parameters_are_refused():
    with pytest.raises(ValueError, match="`temperature` is -1"):
        fsbm.OverdampedLangevin(jnp.sum, temperature=-1)
    with pytest.raises(ValueError, match="positions and then as many velocities"):
        ends(fsbm.UnderdampedLangevin(), np.ones((4, 3)))


@pytest.mark.parametrize("solver", [diffrax.ShARK(), diffrax.SEA(), diffrax.GeneralShARK()])
def test_solvers_for_additive_noise_take_one_that_misses_a_column_and_grows(solver):
    """With dx = v dt and dv = 2t dW, the covariance at t = 1 is known."""
    options = {"sigma": lambda t, x: jnp.array([0, 2 * t]), "solver": solver, "key": KEY}
    ends = fsbm.simulate(lambda t, z: jnp.array([z[1], 0]), np.zeros((8192, 2)), [1], **options)
    np.testing.assert_allclose(np.cov(ends[:, 0].T), [[2 / 15, 1 / 3], [1 / 3, 4 / 3]], rtol=0.06)
