"""Weighted draws, the spline of the conditions' means, and equal mixes of groups."""

import numpy as np

from fsbm_sde._arrays.random import weighted_draws
from fsbm_sde._data.groups import same_mix
from fsbm_sde._stats.smoothing_spline import SmoothingSpline

from ..cases import KEY, ROWS
from ..cases import SOURCE as X


def test_draws_follow_the_weights_give_or_take_one():
    weights = np.r_[0, np.random.default_rng(0).exponential(size=48), 0]
    counts = np.bincount(weighted_draws(KEY, 50, 700, weights), minlength=50)
    assert np.abs(counts - 700 * weights / weights.sum()).max() < 1 and counts[[0, -1]].sum() == 0


def test_a_smooth_map_interpolates_a_curve_and_flattens_noise():
    x, between = (np.arange(ROWS) % 5.0)[:, None], np.array([[1.5], [2.5]])
    curve = SmoothingSpline.fit(x, np.sin(x) + 0.1 * X[:, :1], np.array([True]))
    np.testing.assert_allclose(curve(between), np.sin(between), atol=0.03)
    noise = SmoothingSpline.fit(X[:, :1], X[:, 1:], np.array([True]))
    assert np.abs(noise(between)).max() < 0.1


def test_two_lists_are_thinned_to_one_mix():
    near, far = np.array([0, 0, 0, 1, 2, 2]), np.array([2, 1, 1, 0, 0])
    ours, theirs = same_mix(near, far, 10)
    assert near[ours].tolist() == far[theirs].tolist() and sorted(near[ours]) == [0, 0, 1, 2]
