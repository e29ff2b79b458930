"""How far the baseline lets particles stray before it pulls them back."""

import numpy as np
import pytest

from fsbm_sde import GaussianBridge
from fsbm_sde._matching.baseline import measure_baseline

CROWD = np.random.default_rng(0).standard_normal((4096, 1), np.float32)
EARLY = 16  # The table's row at t = 0.15.


def upper_edge(crowd, sigma):
    baseline = measure_baseline(GaussianBridge.brownian(crowd, crowd + 10), sigma, trim=True)
    return baseline.high[:, 0], baseline.std[:, 0]


def test_tails_are_drawn_in_only_where_the_noise_restores_them():
    (noisy, wide), (quiet, narrow) = (upper_edge(CROWD, sigma) for sigma in (2.5, 0.05))
    assert noisy[EARLY] / wide[EARLY] < 1.7 and quiet[EARLY] / narrow[EARLY] > 2.6
    assert noisy[-1] == pytest.approx(CROWD.max(), rel=0.05)


def test_one_far_sample_does_not_move_the_edge():
    with_outlier = np.vstack([CROWD[1:], np.float32([[6]])])
    assert upper_edge(with_outlier, 2.5)[0][EARLY] < upper_edge(CROWD, 2.5)[0][EARLY] + 0.15


def test_a_small_stream_of_its_own_keeps_its_place():
    crowd = 0.3 * CROWD + np.float32(10) * (np.arange(4096) < 40)[:, None]
    assert upper_edge(crowd, 1.0)[0][EARLY] > 9
