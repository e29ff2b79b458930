"""The spline basis reproduces cubics, and its energy modes are orthonormal."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fsbm_sde._reference.bridge import basis, energy_modes, knot_times, spline_values

weights = jax.jit(basis, static_argnums=1)
numbers = st.floats(-5, 5)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(numbers, numbers, st.floats(0, 1, width=32), st.sampled_from([2, 12]))
def test_a_cubic_that_vanishes_at_the_ends_is_reproduced(a, b, t, knots):
    cubic = np.polynomial.Polynomial([0, 1, -1]) * np.polynomial.Polynomial([a, b])
    value, slope = map(np.asarray, weights(np.float32(t), knots))
    at_knots = cubic(knot_times(knots))
    assert_allclose(value @ at_knots, cubic(t), atol=1e-5)
    assert_allclose(slope @ at_knots, cubic.deriv()(t), atol=2e-4)
    assert_allclose(spline_values(np.array([t]), knots) @ at_knots, cubic(t), atol=1e-9)


def test_the_error_on_a_smooth_curve_is_of_fourth_order():
    ts = np.linspace(0, 1, 500)
    coarse, fine = (
        np.abs(spline_values(ts, k) @ np.sin(np.pi * knot_times(k)) - np.sin(np.pi * ts)).max()
        for k in (11, 23)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("knots", [1, 4, 12])
def test_kinetic_energy_is_a_sum_of_squares_in_the_modes(knots):
    curves = spline_values(np.linspace(0, 1, 20_001), knots) @ energy_modes(knots)
    steps = np.diff(curves, axis=0)
    assert_allclose(20_000 * steps.T @ steps, np.eye(knots), atol=1e-3)
    assert (np.diff(np.sum(curves**2, axis=0)) < 0).all()
