"""Scores, flows and densities between Gaussians, where they are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import fsbm_sde as fsbm

from ..cases import KEY

NORMALS = np.float32(np.random.default_rng(0).normal(size=(3, 2000, 2)))
SPREADS = np.float32([[1, 1], [2, 0.7], [1, 1]])
SETS = list(NORMALS * SPREADS[:, None] + np.float32([[[0]], [[3]], [[5]]]))
X, Y = SETS[0][:50], SETS[1][:50]


def base(x):
    return norm.logpdf(x).sum()


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": np.array([[0.5, 0], [0.3, 0.4]]), "duration": 4, "closed_form": False}],
    ids=["closed form", "network"],
)
def test_the_score_the_flow_and_the_density_are_those_of_the_gaussians(options):
    model, _ = fsbm.fit(*SETS[:2], key=KEY, progress=False, **options)
    exact = norm.logpdf(Y, 3, SPREADS[1:2]).sum(1)
    assert rms(model.log_prob(Y, base) - exact) < 0.15
    assert rms(model.flow(model.flow(X), "backward") - X) < 0.01
    assert rms(model.score(0, X) + X) < 0.3
    assert rms(model.score(model.duration or 1, Y) + (Y - 3) / SPREADS[1] ** 2) < 0.3


@pytest.mark.slow
def test_a_price_has_its_lognormal_score_and_density():
    source, target = np.exp(0.3 * NORMALS[0]), np.exp(0.5 + 0.4 * NORMALS[1])
    model, _ = fsbm.fit(source, target, key=KEY, sigma=lambda t, x: 0.4 * x, progress=False)
    y = target[:50]
    found = model.log_prob(y, lambda x: jnp.sum(norm.logpdf(jnp.log(x), 0, 0.3) - jnp.log(x)))
    assert rms(found - jnp.sum(norm.logpdf(np.log(y), 0.5, 0.4) - np.log(y), axis=1)) < 0.2
    variance = (0.3**2 + 0.4**2 + np.hypot(2 * 0.3 * 0.4, 0.4**2)) / 4  # Of log x, half way.
    x, exact = np.exp(0.25 + np.float32(variance**0.5) * NORMALS[2]), -NORMALS[2] / variance**0.5
    errors = x * model.score(0.5, x) + 1 - exact  # The 1 is the logarithm's Jacobian.
    assert abs(errors.mean()) < 0.2 and rms(errors) < 0.2 * rms(exact)


@pytest.mark.slow
def test_a_series_has_a_density_at_each_snapshot():
    model, _ = fsbm.fit_snapshots(SETS, [0, 1, 3], key=KEY, progress=False)
    assert rms(model.log_prob(SETS[2][:50], base) - norm.logpdf(NORMALS[2, :50]).sum(1)) < 0.2
    assert rms(model.flow(X, end=1) - (3 + SPREADS[1] * X)) < 0.2
    with pytest.raises(ValueError, match="smooth=False"):
        model.score(0.5, X)
    with pytest.raises(ValueError, match="ends at a snapshot"):
        model.flow(X, end=2)


@pytest.mark.slow
def test_a_drift_that_remembers_its_start_refuses(fitted):
    model = fitted("remainder").model
    with pytest.raises(ValueError, match='Fit with `drift="markov"`'):
        model.flow(np.zeros((3, model.dim)))
