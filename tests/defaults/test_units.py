"""The noise that each column gets."""

import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm

from ..cases import KEY, normal

RANDOM = {"coupling": fsbm.IndependentCoupling(), "bridges": 256}


def sigma(scales, keypoints=None, **options):
    source, target = (normal(seed, 300, len(scales)) * scales for seed in (0, 1))
    return fsbm.init(source, target, keypoints, key=KEY, **RANDOM, **options).model.sigma


def test_columns_in_other_units_get_half_their_own_spread():
    np.testing.assert_allclose(sigma([1e3, 1, 1e-3, 1]), [500, 0.5, 5e-4, 0.5], rtol=1e-4)


@pytest.mark.parametrize("scales", [[1, 2, 3], 1 / np.arange(1, 51) ** 0.7])
def test_columns_in_one_unit_share_one_number(scales):
    assert sigma(scales).shape == ()
    assert sigma(scales) == pytest.approx(0.5 * np.mean(np.square(scales)) ** 0.5, rel=1e-4)


def test_a_steep_spectrum_keeps_its_geometry_and_drowns_no_column():
    scales = np.geomspace(10, 0.01, 20)
    found = sigma(scales)
    assert np.ptp(found[:8]) == 0 and (found <= 4.001 * scales).all()


def test_a_constant_column_has_no_noise_unless_a_path_may_bend_into_it():
    np.testing.assert_allclose(sigma([1, 0]) > 0, [True, False])
    assert sigma([1, 0], costs=fsbm.ObstacleCost(fsbm.Disc((0, 0), 1))).shape == ()


def test_a_narrow_door_is_no_other_unit_if_the_routes_range_widely():
    paths = np.zeros((2, 3, 2))
    paths[:, 1, 1], paths[:, :, 0] = 3, [[1], [-1]]
    assert sigma([1, 0.01], fsbm.Keypoints.from_paths(paths)).shape == ()


def test_your_own_sigma_is_kept_and_matched_by_name():
    frame = pd.DataFrame(normal(0, 300) * [1, 0], columns=["a", "b"])
    for given in ([0.3, 0], pd.Series({"b": 0, "a": 0.3})):
        state = fsbm.init(frame, frame + 1, key=KEY, sigma=given, **RANDOM)
        np.testing.assert_allclose(state.model.sigma, [0.3, 0])
    assert sigma([1e3, 1], sigma=2.0) == 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2, 3], "one for each of the 2 columns"),
        ([1, -1], "-1 in column 1"),
        ([1, 0], "0 in column 1.*constant on both sides"),
        ([1, np.nan], "`sigma` holds NaN"),
    ],
)
def test_a_bad_sigma_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        sigma([1, 1], sigma=given)


def test_an_uncontrolled_simulation_takes_one_for_each_column():
    paths = fsbm.simulate(None, np.zeros((4096, 2)), [0.3, 1], sigma=[2, 0.1], key=KEY)
    np.testing.assert_allclose(paths.std(0), np.outer([0.3**0.5, 1], [2, 0.1]), rtol=0.05)
