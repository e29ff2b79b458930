"""When the rounds may stop."""

import numpy as np
import pytest

from fsbm_sde._diagnostics.history import sign_of_movement
from fsbm_sde._stats.regression import explained_variance


@pytest.mark.parametrize(
    ("changes", "energies", "sign"),
    [
        ([0.001, 0.002], [5, 5], None),
        ([0.08, 0.002], [5, 5], "moved it by 8.0%"),
        ([0.08, 0.012, 0.008], [5, 5, 5], "moved it by 1.2%"),
        ([0.08, 0.010, 0.012], [5, 5, 5], None),
        ([0.08, 0.050, 0.060], [5, 5, 5], "moved it by 6.0%"),
        ([0.001, 0.001, 0.001], [5, 4.5, 4], "falling, from 5 to 4"),
        ([0.001, 0.001, 0.001], [0.02, 0.02, 0.01], None),
        ([None, None], [None, None], None),
    ],
)
def test_what_counts_as_movement(changes, energies, sign):
    found = sign_of_movement(changes, energies, sigma=0.5)
    assert found is None if sign is None else sign in str(found)


def test_a_change_in_the_mean_end_is_measured_through_noise():
    x, noise = np.random.default_rng(0).standard_normal((2, 8192, 2), np.float32)
    assert explained_variance(x, noise) < 2e-3
    assert explained_variance(x, noise + 0.3 * x) == pytest.approx(0.18, rel=0.2)
    assert explained_variance(x, noise + 0.5 * np.abs(x)) == pytest.approx(0.18, rel=0.25)
