"""Scores of pairings, paths and plans."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fsbm_sde import metrics


def test_foscttm_runs_from_perfect_to_chance():
    partners = np.random.default_rng(0).normal(size=(50, 3)) + 1e4
    assert metrics.foscttm(partners, partners) == 0
    assert metrics.foscttm(np.full_like(partners, 1e4), partners) == pytest.approx(0.5)
    repeated = partners.repeat(2, axis=0)
    assert metrics.foscttm(repeated + 1e-3, repeated) == 0


def test_foscttm_matches_ranks_across_blocks():
    partners, noise = np.random.default_rng(0).normal(size=(2, 2100, 2))
    distances = cdist(partners + noise, partners)
    expected = (distances < distances.diagonal()[:, None]).sum(1).mean() / 2099
    assert metrics.foscttm(1e-4 * (partners + noise), 1e-4 * partners) == pytest.approx(expected)


def test_foscttm_needs_one_partner_for_each_output():
    with pytest.raises(ValueError, match="one partner for each"):
        metrics.foscttm(np.ones((3, 2)), np.ones((4, 2)))


def test_collision_rate_counts_each_path_once():
    heights, across = np.linspace(-4, 4, 2400), np.linspace(-2, 2, 5)
    paths = np.stack(np.meshgrid(across, heights), axis=-1)
    assert metrics.collision_rate(paths, lambda x: jnp.linalg.norm(x) - 2) == 0.5


@pytest.mark.parametrize(
    ("obstacle", "message"),
    [(lambda x: x[0] > 0, "bool"), (lambda x: x, "shape"), (lambda x: jnp.log(-x[0]), "NaN")],
)
def test_collision_rate_needs_a_signed_distance(obstacle, message):
    with pytest.raises(ValueError, match=message):
        metrics.collision_rate(np.ones((2, 3, 2)), obstacle)


class NoisyMap:
    """y = slope · x + noise · N(0, I)."""

    def __init__(self, slope, noise):
        self.slope, self.noise = slope, noise

    def transport(self, x, *, key):
        rng = np.random.default_rng(np.asarray(jr.key_data(key)))
        return self.slope * x + self.noise * rng.normal(size=x.shape)

    def conditional_moments(self, x):
        return self.slope * x, np.tile(self.noise**2 * np.eye(x.shape[1]), (len(x), 1, 1))


def test_cbw_uvp_matches_the_gaussian_closed_form():
    source = np.random.default_rng(0).choice([-1.0, 1.0], size=(2000, 4))
    score = metrics.cbw_uvp(NoisyMap(1, 2), NoisyMap(2, 1), source, key=jr.key(0), inputs=40)
    assert score == pytest.approx(100 * (1 + 1) / (4 + 1), abs=1)


def test_cbw_uvp_has_no_floor_in_64_dimensions():
    # All the variance is conditional here: without the correction this scores 1.7.
    truth, source = NoisyMap(0, 1), np.zeros((20, 64))
    assert abs(metrics.cbw_uvp(truth, truth, source, key=jr.key(0))) < 0.1


def test_cbw_uvp_needs_known_moments():
    with pytest.raises(ValueError, match="conditional_moments"):
        metrics.cbw_uvp(NoisyMap(1, 1), object(), np.ones((4, 2)), key=jr.key(0))


@pytest.mark.parametrize("draws", [2, 16])
def test_the_path_energy_score_is_unbiased_and_favours_the_true_spread(draws):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(20000, 1, 1)).repeat(3, axis=1)
    noise = rng.normal(size=(20000, draws, 1, 1)).repeat(3, axis=2)
    narrow, right, wide = (metrics.path_energy_score(s * noise, truth) for s in (0, 1, 2))
    assert right == pytest.approx(1 / np.sqrt(np.pi), abs=0.015)  # Half of E|z − z′|.
    assert narrow == pytest.approx(np.sqrt(2 / np.pi), abs=0.015) and wide > right + 0.05


@pytest.mark.parametrize("shape", [(4, 3, 2), (4, 1, 3, 2), (4, 5, 2, 2), (1, 5, 3, 2)])
def test_draws_that_do_not_fit_the_paths_are_refused(shape):
    with pytest.raises(ValueError, match="at least two draws"):
        metrics.path_energy_score(np.ones(shape), np.ones((4, 3, 2)))
