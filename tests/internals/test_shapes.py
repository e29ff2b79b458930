"""The baseline's piecewise linear drift."""

import jax
import numpy as np
import pytest

from fsbm_sde._sde.drift import Shapes


@pytest.mark.parametrize("is_shared", [True, False])
def test_shapes_join_their_knots_and_are_level_beyond(is_shared):
    rng = np.random.default_rng(0)
    knots, values = np.float32(rng.normal(size=(2, 6, 3)))
    shapes, x = Shapes(np.sort(knots, axis=0), values), np.float32(2 * rng.normal(size=(50, 3)))
    found = jax.jit(jax.vmap(lambda point: shapes(point, is_shared)))(x)
    expected = [np.interp(*column) for column in zip(x.T, shapes.knots.T, values.T, strict=True)]
    np.testing.assert_allclose(found, np.transpose(expected), atol=1e-4)
