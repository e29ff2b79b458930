"""Telling from its values whether the Gaussian bridge is exact under a prior."""

import jax.numpy as jnp
import pytest

import fsbm_sde as fsbm
from fsbm_sde._reference.linearity import linearity
from fsbm_sde._reference.priors import as_prior

from ..cases import KEY, SOURCE, TARGET, swirl


@pytest.mark.parametrize(
    ("prior", "linear", "diagonal"),
    [
        (fsbm.OrnsteinUhlenbeck(2.0), True, True),
        (lambda t, x: jnp.sin(9 * t) * x + 100, True, True),
        (swirl, True, False),
        (lambda t, x: -jnp.sign(x), False, True),
        (lambda t, x: jnp.where(t > 0.9, 0.01 * x * x[0], 0) - x, False, False),
        (lambda t, x: jnp.log(x), False, False),
        (fsbm.Polarize(2), False, False),
    ],
)
def test_the_form_of_a_prior(prior, linear, diagonal):
    assert linearity(as_prior(prior), SOURCE, TARGET, 0.5, KEY) == (linear, diagonal)
