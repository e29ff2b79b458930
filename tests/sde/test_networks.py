"""The default network starts at zero, and can be linear however narrow it is."""

import functools

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fsbm_sde import ResidualMLP, init

from .. import cases

KEY = jr.key(0)


def test_one_gradient_step_from_zero_gives_a_narrow_network_full_rank():
    network, x = ResidualMLP(8, 8, width=2, key=KEY), np.eye(8, dtype=np.float32)

    @eqx.filter_jit
    def before_and_after(network):
        def outputs(network):
            return jax.vmap(network, (None, 0))(0.3, x)

        step = jax.grad(lambda network: (outputs(network) * x).sum())(network)
        return outputs(network), outputs(eqx.apply_updates(network, step))

    before, after = before_and_after(network)
    assert_allclose(before, 0)
    assert np.linalg.matrix_rank(np.asarray(after), tol=0.1) == 8


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (ResidualMLP(2, 3, key=KEY), r"`network` ResidualMLP returned shape \(3,\)"),
        (lambda t, x: x, "factory"),
        (functools.partial(ResidualMLP, width=0), "`width` is 0"),
        (functools.partial(ResidualMLP, layers=3), "`layers` is 3. Pass 1 or 2"),
    ],
)
def test_a_wrong_network_is_refused(network, message):
    with pytest.raises(ValueError, match=message):
        init(cases.SOURCE[:50], cases.TARGET[:50], key=KEY, network=network)
