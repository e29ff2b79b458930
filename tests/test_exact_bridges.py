"""The exact answers that judge the fits, against each other."""

import jax.numpy as jnp
import numpy as np
from exact.mild import Gaussian, GridBridge, LinearBridge
from numpy.testing import assert_allclose


def test_the_grid_meets_the_closed_form():
    ends, matrix = (Gaussian.of([-0.5], 0.5), Gaussian.of([1], 0.3)), np.array([[-1.5]])
    grid = GridBridge(ends, 0.8, [(-4, 4)], lambda t, x: jnp.float32(matrix) @ x, steps=64)
    exact, rng = LinearBridge(ends, 0.8, matrix), np.random.default_rng(0)
    for direction in ("forward", "backward"):
        x, means = grid.partners(direction, 100, rng)
        assert_allclose(means, exact.mean_end(x, direction), atol=2e-3)
    middles = [bridge.middle(100_000, rng) for bridge in (grid, exact)]
    assert_allclose(*([x.mean(), x.std()] for x in middles), atol=0.01)
