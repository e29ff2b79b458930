"""Distances between sets, against closed forms and direct computations."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats
from scipy.spatial.distance import cdist, pdist

from fsbm_sde import metrics

DEGREES = {
    metrics.wasserstein2_squared: 2,
    metrics.sinkhorn_divergence: 2,
    metrics.frechet_distance: 2,
    metrics.energy_distance: 1,
    metrics.half_energy_distance: 1,
}


def sets(n=300, m=40, dim=3):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, dim)), rng.exponential(size=(m, dim)) @ rng.normal(size=(dim, dim))


@pytest.mark.parametrize(("n", "m"), [(30, 30), (12, 18), (1, 7), (71, 67)])
def test_wasserstein_matches_the_full_linear_programme(n, m):
    x, y = sets(n, m)
    constraints = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])
    marginals = np.r_[np.full(n, 1 / n), np.full(m, 1 / m)]
    best = optimize.linprog(cdist(x, y, "sqeuclidean").ravel(), A_eq=constraints, b_eq=marginals)
    assert metrics.wasserstein2_squared(x, y) == pytest.approx(best.fun, rel=1e-7)


def test_wasserstein_matches_quantiles_in_one_dimension():
    x, y = (z[:, 0] for z in sets(211, 150))
    gaps = np.sort(x).repeat(150) - np.sort(y).repeat(211)
    assert metrics.wasserstein2_squared(x, y) == pytest.approx(np.mean(gaps**2), rel=1e-6)


def test_wasserstein_takes_large_sets_of_unrelated_sizes():
    x, y = (np.sort(z[:, 0]) for z in sets(2049, 2000))
    gaps = x.repeat(2000) - y.repeat(2049)
    assert metrics.wasserstein2_squared(x, y) == pytest.approx(np.mean(gaps**2), rel=1e-6)


@pytest.mark.parametrize("epsilon", [1.0, 20.0, 1e4])
def test_sinkhorn_matches_a_plain_iteration(epsilon):
    def entropic_cost(x, y):
        cost, g = cdist(x, y, "sqeuclidean") / epsilon, np.zeros(len(y))
        for _ in range(100):
            f = np.log(len(y)) - special.logsumexp(g - cost, axis=1)
            g = np.log(len(x)) - special.logsumexp(f[:, None] - cost, axis=0)
        return epsilon * (f.mean() + g.mean())

    x, y = sets()
    expected = entropic_cost(x, y) - (entropic_cost(x, x) + entropic_cost(y, y)) / 2
    assert metrics.sinkhorn_divergence(x, y, epsilon) == pytest.approx(expected, rel=2e-3)


def test_sinkhorn_reports_failure_to_converge():
    with pytest.raises(ValueError, match="did not converge"):
        metrics.sinkhorn_divergence(*sets(), epsilon=1e-6)


def test_energy_distance_matches_all_pairs_across_blocks():
    x, y = sets(2100, 50)
    half = cdist(x, y).mean() - pdist(x).mean() / 2 - pdist(y).mean() / 2
    assert metrics.half_energy_distance(x, y) == pytest.approx(half)
    assert metrics.energy_distance(x, y) == pytest.approx(2 * half)


def test_frechet_distance_matches_the_matrix_square_root():
    x, y = sets()
    a, b = np.cov(x.T), np.cov(y.T)
    expected = np.sum((x.mean(0) - y.mean(0)) ** 2) + np.trace(a + b - 2 * linalg.sqrtm(a @ b))
    assert metrics.frechet_distance(x, y) == pytest.approx(expected)


def test_frechet_distance_takes_fewer_rows_than_dimensions():
    x, _ = sets(5, dim=20)
    assert metrics.frechet_distance(x, x + 1) == pytest.approx(20, abs=1e-4)


def test_gaussian_kl_runs_from_the_fit_to_the_truth():
    y, x = sets(50, 500)
    fitted, true = (stats.multivariate_normal(z.mean(0), np.cov(z.T)) for z in (x, y))
    draws = fitted.rvs(200_000, random_state=0)
    expected = np.mean(fitted.logpdf(draws) - true.logpdf(draws))
    assert metrics.gaussian_kl(x, true.mean, true.cov) == pytest.approx(expected, rel=0.01)


def test_gaussian_kl_takes_short_forms_and_any_units():
    x, _ = sets()
    full = metrics.gaussian_kl(x, np.ones(3), 4 * np.eye(3))
    assert metrics.gaussian_kl(x, 1, [4, 4, 4]) == pytest.approx(full)
    assert metrics.gaussian_kl(1e-4 * x + 1e4, 1e4 + 1e-4, 4e-8) == pytest.approx(full, rel=1e-5)


@pytest.mark.parametrize(
    ("rows", "mean", "covariance", "message"),
    [
        (3, 0, 1, "do not span"),
        (9, [0, 0], 1, "`mean` has shape"),
        (9, 0, [1, 0, 1], "positive definite"),
        (9, 0, np.tri(3), "symmetric"),
    ],
)
def test_gaussian_kl_refuses_bad_input(rows, mean, covariance, message):
    with pytest.raises(ValueError, match=message):
        metrics.gaussian_kl(sets(rows)[0], mean, covariance)


@pytest.mark.parametrize("metric", DEGREES)
@pytest.mark.parametrize(("scale", "offset"), [(1e-4, 0), (1e4, 0), (1, 1e4)])
def test_distances_follow_the_units(metric, scale, offset):
    x, y = sets()
    moved = metric(*((scale * z + offset).astype(np.float32) for z in (x, y)))
    assert type(moved) is float
    assert moved / scale ** DEGREES[metric] == pytest.approx(metric(x, y), rel=1e-3)


@pytest.mark.parametrize("metric", DEGREES)
def test_distances_refuse_sets_that_do_not_line_up(metric):
    x, y = sets()
    with pytest.raises(ValueError, match="dimension"):
        metric(x, y[:, :2])
    with pytest.raises(ValueError, match="neither by name nor by position"):
        metric(pd.DataFrame(x, columns=list("abc")), pd.DataFrame(y, columns=list("cbd")))
