"""Which noises a change of coordinates makes constant."""

import jax.numpy as jnp
import numpy as np
import pytest

import fsbm_sde as fsbm
from fsbm_sde._defaults.dataset import read_dataset
from fsbm_sde._defaults.options import Choices, Request
from fsbm_sde._defaults.standardise import standardise

from ..cases import KEY, normal
from ..defaults.test_reference import PRICES, UNIFORM


def inputs_of(sides=PRICES, keypoints=None, **options):
    request = Request.of(options)
    data, request = read_dataset(*sides, keypoints, request, KEY)
    return standardise(data, Choices(request, KEY), is_leg=False)


def test_a_price_becomes_its_logarithm_with_a_constant_drift():
    root = np.array([[0.3, 0], [0.3, 0.4]])
    units = inputs_of(prior=fsbm.GeometricBrownian(0.1, root), duration=2.0).units
    x, coordinates = np.float32(PRICES[1]), units.coordinates
    y = coordinates.standard(x)
    np.testing.assert_allclose(coordinates.users(y), x, rtol=1e-4)
    to_logs = np.linalg.lstsq(y - y[0], np.log(x / x[0]))[0]
    np.testing.assert_allclose((y - y[0]) @ to_logs, np.log(x / x[0]), atol=1e-3)
    np.testing.assert_allclose(units.sigma**2 * to_logs.T @ to_logs, 2 * root @ root.T, rtol=1e-2)
    drift = coordinates.standard_drift(y[7], 2 * 0.1 * x[7])
    np.testing.assert_allclose(drift @ to_logs, 2 * (0.1 - (root**2).sum(1) / 2), atol=1e-3)
    np.testing.assert_allclose(coordinates.users_drift(y[7], drift), 0.2 * x[7], rtol=1e-3)


def test_a_schedule_becomes_a_clock():
    units = inputs_of(sigma=lambda t, x: 2 * jnp.sqrt(t)).units
    assert units.space is None and units.sigma == pytest.approx(2**0.5, rel=1e-3)
    np.testing.assert_allclose(units.clock.standard(np.float32([0, 0.5, 1])), [0, 0.25, 1])


def test_a_circle_is_cut_open_unless_paths_go_round_it():
    near_the_seam = [(10 * normal(k, 400)[:, :1] + 160 + 40 * k + 180) % 360 - 180 for k in (0, 1)]
    inputs = inputs_of(near_the_seam, periods=[360])
    assert inputs.units.space is None
    assert np.diff([side.rows.mean() for side in inputs.sides]) == pytest.approx(40, abs=3)
    assert inputs_of(near_the_seam, periods=[360], sigma=200).units.space is not None
    assert inputs_of(UNIFORM, periods=[360]).units.space is not None
