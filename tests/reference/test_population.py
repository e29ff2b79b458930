"""Priors that depend on the population: polarize, and one that a user might write."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsbm_sde as fsbm

X = np.random.default_rng(0).standard_normal((40, 3), np.float32)


class Flock(fsbm.AbstractPopulationPrior):
    def field(self, t, population):
        return {"centre": population.mean(0)}

    def respond(self, t, x, field):
        return field["centre"] - x


@pytest.mark.parametrize("t", [0.0, 0.4, 0.9, 1.0])
def test_polarize_agrees_with_its_pairwise_definition(t):
    prior = fsbm.Polarize(3, strength=2.0)
    opinion = X @ np.asarray(prior.topics)[round(500 * t)]
    agreement = np.sign(np.outer(opinion, opinion))
    pulls = agreement @ (X / np.linalg.norm(X, axis=1, keepdims=True) ** 0.5) / len(X)
    pulls /= np.linalg.norm(pulls, axis=1, keepdims=True) ** 0.5
    expected = 2 * (1 - np.exp(8 * (t - 1))) ** 5 * pulls
    field = prior.field(t := jnp.float32(t), X)
    assert_allclose([prior.respond(t, x, field) for x in X], expected, atol=1e-5)


def test_the_topic_is_seeded_and_forgets_at_the_stated_rate():
    topics = np.asarray(fsbm.Polarize(2000).topics)
    assert_allclose(np.linalg.norm(topics, axis=1), 1, rtol=1e-5)
    variance = np.exp(-4) + 0.16 * (1 - np.exp(-4)) / 4
    assert topics[0] @ topics[-1] == pytest.approx(np.exp(-2) / variance**0.5, abs=0.05)
    assert_allclose(fsbm.Polarize(2000, key=jr.key(0)).topics, topics)
    assert not np.allclose(fsbm.Polarize(2000, key=jr.key(1)).topics, topics)


def test_population_priors_in_a_sum_are_simulated_live():
    prior = (lambda t, x: jnp.ones(3)) + 3 * Flock() - Flock()
    ends = fsbm.simulate(prior, X, sigma=1e-6, key=jr.key(0))[:, 0]
    assert_allclose(ends, X.mean(0) + 1 + np.exp(-2) * (X - X.mean(0)), atol=1e-3)


@pytest.mark.parametrize("prior", [Flock(), Flock() + fsbm.Brownian()])
def test_calling_without_a_population_says_what_to_do(prior):
    with pytest.raises(TypeError, match="Flock depends on the population"):
        prior(0.5, X[0])
