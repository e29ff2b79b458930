"""A network with its linear maps multiplied out, and Heun's method with one drift a step."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fsbm_sde import ResidualMLP
from fsbm_sde._sde.networks import cheapest_form
from fsbm_sde._sde.solve import PEC

from ..cases import KEY


@pytest.mark.parametrize(
    ("dim", "width", "layers", "calls", "folds"),
    [
        (2, 64, 2, 4096, True),
        (2, 64, 2, 8, False),
        (40, 4, 2, 10**9, False),
        (2, 64, 1, 4096, False),
    ],
)
def test_the_cheapest_form_is_the_same_function(dim, width, layers, calls, folds):
    rng = np.random.default_rng(0)
    network = jax.tree.map(
        lambda w: rng.standard_normal(w.shape, np.float32) / len(w) ** 0.5,
        ResidualMLP(2 * dim, dim, width=width, blocks=3, layers=layers, key=KEY),
    )
    form, x = cheapest_form(network, calls), rng.standard_normal(2 * dim, np.float32)
    assert (form is not network) == folds
    assert_allclose(form(0.3, x), network(0.3, x), atol=1e-4)


def test_reusing_the_drift_keeps_the_second_order():
    def error(steps):
        term = diffrax.ODETerm(lambda t, y, _: t - y)
        still = diffrax.ControlTerm(lambda t, y, _: 0.0, diffrax.LinearInterpolation(ends, ends))
        terms = diffrax.MultiTerm(term, still)
        return abs(diffrax.diffeqsolve(terms, PEC(), 0, 1, 1 / steps, 0.0).ys[0] - np.exp(-1))

    ends = jnp.array([0.0, 1.0])
    assert 3.5 < error(8) / error(16) < 5
