"""The transition densities, against those that are known exactly."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy.linalg import expm
from scipy.stats import lognorm, multivariate_normal

from fsbm_sde._dynamics.likelihood import Dynamics, Likelihood
from fsbm_sde._dynamics.observations import Batch, Steps
from fsbm_sde._reference.space import StateSpace
from fsbm_sde._stats.paired import is_clearly_above


def log_densities(drift, noise, starts, ends, periods=0.0, **how):
    (count, dim), ones = starts.shape, np.ones(len(starts), np.float32)
    space, box = StateSpace.of(np.full(dim, periods), np.zeros(dim)), np.outer([-99, 99], [1] * dim)
    likelihood = Likelihood(space, jnp.ones(dim), jnp.float32(box), jnp.zeros(dim), **how)
    steps = Steps(np.float32(starts), np.float32(ends), 0 * ones, ones)
    dynamics, batch = Dynamics(drift, noise, jnp.float32(0)), Batch(steps, None, None, ones / count)
    return likelihood(dynamics, batch, jnp.zeros(dim), jr.key(0)) - dim / 2 * np.log(2 * np.pi)


def test_a_linear_sde_has_its_exact_density_though_a_column_has_no_noise():
    slope, noise = np.array([[0, 1], [-2, -0.5]]), np.array([0, 0.7])
    # Van Loan's block exponential gives the covariance.
    block = expm(np.block([[-slope, np.diag(noise**2)], [0 * slope, slope.T]]))
    flow, rng = expm(slope), np.random.default_rng(0)
    law, starts = multivariate_normal(cov=flow @ block[:2, 2:]), rng.normal(size=(8, 2))
    misses = law.rvs(8, rng)
    found = log_densities(
        lambda t, x: slope @ x, lambda t, x: noise, starts, starts @ flow.T + misses, steps=32
    )
    np.testing.assert_allclose(found, law.logpdf(misses), atol=0.02)


def test_sampled_bridges_follow_a_skewed_law_that_one_gaussian_misses():
    ends, law = np.array([[0.5], [1.0], [2.0]]), lognorm(0.4, scale=np.exp(-0.08))
    sde = (lambda t, x: 0 * x, lambda t, x: 0.4 * x, np.ones((3, 1)), ends)
    errors = [
        np.abs(log_densities(*sde, steps=32, paths=paths) - law.logpdf(ends[:, 0])).max()
        for paths in (0, 512)
    ]
    assert errors[1] < 0.1 < 0.4 < errors[0]


def test_an_angle_takes_the_short_way():
    starts, ends = np.array([[359.0], [179.0]]), np.array([[1.0], [181.0]])
    across, inside = log_densities(lambda t, x: 0 * x, lambda t, x: 2.0, starts, ends, 360, steps=1)
    np.testing.assert_allclose(across, inside, atol=1e-3)


def test_a_rival_is_clearly_better_only_beyond_chance():
    luck = np.random.default_rng(0).normal(size=(2, 100))
    assert is_clearly_above(luck[0] + 0.01, luck[0])
    assert not is_clearly_above(luck[0] + 0.01, luck[1])
    assert is_clearly_above(luck[0], np.r_[-np.inf, luck[0, 1:] + 1])
