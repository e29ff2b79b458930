"""The slopes with which paths pass through the snapshots."""

import numpy as np
from scipy.interpolate import CubicSpline

from fsbm_sde._series.bending import _smooth_slopes


def slopes_through(points, times):
    chords = np.diff(points, axis=0) / np.diff(times)[:, None]
    return _smooth_slopes(np.stack([chords] * 2, 1)[:, :, None], np.diff(times), np.ones(2))[:, 0]


def test_at_one_speed_the_bends_make_a_natural_spline():
    times, angles = np.array([0, 1, 3, 3.5, 6]), np.array([0, 1, 1.5, 3])
    steps = np.diff(times)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    points = np.vstack([[0, 0], steps.cumsum(0)])
    spline = CubicSpline(times, points, bc_type="natural")
    np.testing.assert_allclose(slopes_through(points, times), spline(times, 1), atol=5e-3)


def test_a_fast_short_leg_does_not_throw_a_long_one_out():
    times, points = np.array([0, 1, 100.0]), np.array([[0, 0], [1, 0], [2, 0.0]])
    assert CubicSpline(times, points, bc_type="natural")(40)[0] > 15
    assert 0 < 99 * slopes_through(points, times)[1, 0] < 3  # Then a cubic does not overshoot.
