"""Ends land on the exact values that the far side takes, and nowhere else are they moved."""

import jax
import numpy as np

from fsbm_sde._reference.transform import SupportProjection

rng = np.random.default_rng(0)
FREE = rng.normal(size=200)
# Continuous; constant; counts; continuous but for a mass at zero; two values that are not whole.
FAR = np.float32(
    np.c_[FREE, np.full(200, 0.3), np.floor(3 * FREE**2), FREE.clip(0), np.sign(FREE) / 2]
)


def test_each_kind_of_column_lands_in_its_own_way():
    x = np.float32([[-9.3, 5, -0.7, -0.4, 0.1], [0.3, -5, 2.4, 0.02, -0.1], [9.3, 0, 40.6, 0.7, 3]])
    landed = jax.vmap(lambda point: SupportProjection.on(FAR)(point, np.float32(0.5)))(x)
    expected = [[-9.3, 0.3, 0, 0, 0.5], [0.3, 0.3, 2, 0, -0.5], [9.3, 0.3, 41, 0.7, 0.5]]
    np.testing.assert_array_equal(landed, np.float32(expected))
    np.testing.assert_array_equal(SupportProjection.on(FAR)(x, np.float32(0.5)), landed)  # NumPy.


def test_gradients_pass_through():
    slopes = jax.jacfwd(SupportProjection.on(FAR))(np.ones(5, np.float32), np.float32(0.5))
    np.testing.assert_array_equal(slopes, np.eye(5))


def test_continuous_columns_and_a_few_typed_points_need_none():
    assert not SupportProjection.on(FAR[:, :1]).is_needed
    assert not SupportProjection.on(np.float32([[0, 1], [2, 3], [5, 4]])).is_needed
