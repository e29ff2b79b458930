"""Static couplings against closed forms and exact assignments."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import norm

import fsbm_sde as fsbm

from ..cases import handed_to_the_coupling

KEY, N = jr.key(0), 256
NORMAL = np.float32(norm.ppf((np.arange(N) + 0.5) / N))[:, None]


def covariance(coupling, x, y, sigma, count=100_000):
    i, j = coupling(x, y, None, sigma=sigma, count=count, key=KEY)
    return np.cov(x[i, 0], y[j, 0])[0, 1]


def exact_covariance(a, b, epsilon):
    return (np.sqrt(4 * a**2 * b**2 + epsilon**2) - epsilon) / 2


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize("sigma", [0.3, 1, 2])
def test_the_entropic_coupling_of_gaussians(sigma, scale):
    x, y = scale * (NORMAL - 50), scale * (1.5 * NORMAL + 50)
    found = covariance(fsbm.EntropicCoupling(), x, y, scale * sigma) / scale**2
    assert found == pytest.approx(exact_covariance(1, 1.5, sigma**2), abs=0.02)


def test_a_cost_of_ones_own_and_an_epsilon_are_used():
    coupling = fsbm.EntropicCoupling(lambda x0, x1: jnp.sum((x0 + x1) ** 2) / 2, epsilon=0.5)
    found = covariance(coupling, NORMAL, NORMAL, sigma=9.0)
    assert found == pytest.approx(-exact_covariance(1, 1, 0.5), abs=0.02)


def test_a_cost_of_ones_own_gets_the_epsilon_of_sigma():
    coupling = fsbm.EntropicCoupling(lambda x0, x1: jnp.sum((x0 + x1) ** 2) / 2)
    found = covariance(coupling, NORMAL, NORMAL, sigma=0.8)
    assert found == pytest.approx(-exact_covariance(1, 1, 0.8**2), abs=0.02)


def test_large_sets_are_coupled_in_blocks_that_leave_no_row_out():
    x = np.float32(norm.ppf((np.arange(2100) + 0.5) / 2100))[:, None]
    i, j = fsbm.EntropicCoupling()(x, NORMAL, None, sigma=1.0, count=50_000, key=KEY)
    assert np.cov(x[i, 0], NORMAL[j, 0])[0, 1] == pytest.approx(0.618, abs=0.02)
    assert len(set(i)) == len(x) and len(set(j)) == N


def test_a_solve_that_does_not_converge_says_what_to_change():
    coupling = fsbm.EntropicCoupling(iterations=10)
    with pytest.raises(fsbm.DivergenceError, match=r"in 10 iterations.*Raise.*`epsilon`"):
        covariance(coupling, NORMAL, 3 * NORMAL, sigma=0.01)


def ring(seed, rows=N):
    """Eight clusters that each move two places round, and outwards."""
    rng, angles = np.random.default_rng(seed), np.arange(8) * np.pi / 4
    places = np.c_[np.cos(angles), np.sin(angles)]
    cluster, offset = np.arange(rows) % 8, 0.4 * rng.standard_normal((rows, 2))
    return np.float32([4 * places[cluster] + offset, 8 * places[(cluster + 2) % 8] + offset])


def test_the_guided_coupling_has_the_epsilon_of_sigma():
    keypoints = fsbm.Keypoints.from_pairs(*ring(0, 32))
    usual, same, other = (
        coupling(*ring(1), keypoints, sigma=4.0, count=999, key=KEY)[1]
        for coupling in (fsbm.GuidedCoupling(strength=1.0, epsilon=e) for e in (None, 16.0, 32.0))
    )
    assert (usual == same).all() and (usual != other).any()


@pytest.mark.parametrize(
    ("coupling", "share"),
    [(fsbm.GuidedCoupling(), 1), (fsbm.LearnedCoupling(), 1), (fsbm.EntropicCoupling(), 0)],
    ids=["guided", "learned", "unguided"],
)
def test_keypoints_turn_the_ring(coupling, share):
    keypoints = fsbm.Keypoints.from_pairs(*ring(0, 32))
    i, j = coupling(ring(1)[0], ring(2)[1], keypoints, sigma=1.0, count=4000, key=KEY)
    assert np.mean(i % 8 == j % 8) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_guided_coupling_converges_on_clusters_of_unequal_counts(seed):
    rng = np.random.default_rng(seed)
    ours, theirs = (rng.permutation(8 * N)[:N] for _ in range(2))
    x, y = ring(seed, 8 * N)
    keypoints = fsbm.Keypoints.from_pairs(x[:32], y[:32])
    i, j = fsbm.GuidedCoupling()(x[ours], y[theirs], keypoints, sigma=0.03, count=4000, key=KEY)
    possible = np.minimum(np.bincount(ours % 8), np.bincount(theirs % 8)).sum() / N
    assert np.mean(ours[i] % 8 == theirs[j] % 8) > possible - 0.1


@pytest.mark.parametrize("pairs", [1, 2])
def test_too_few_pairs_to_regress_on_leave_the_marginals_alone(pairs):
    x, y = NORMAL, 3 * NORMAL
    keypoints = fsbm.Keypoints.from_indices(x, y, [10] * pairs, [200, 210][:pairs])
    i, j = fsbm.LearnedCoupling()(x, y, keypoints, sigma=0.25, count=20_000, key=KEY)
    assert_allclose(
        [x[i].mean(), x[i].std(), y[j].mean() / 3, y[j].std() / 3], [0, 1, 0, 1], atol=0.02
    )


class Sorted(fsbm.AbstractCoupling):
    """A user's own coupling: equal ranks."""

    shift: int = 0
    missing: int = 0

    def __call__(self, source, target, keypoints, *, sigma, count, key):
        ranks = np.arange(count - self.missing) % len(source)
        return source[:, 0].argsort()[ranks] + self.shift, target[:, 0].argsort()[ranks]


def draw(coupling, x, y):
    return fsbm.init(x, y, key=KEY, coupling=coupling, bridges=N)


def test_a_coupling_of_ones_own_sees_only_the_unpaired_rows():
    pairs = fsbm.Keypoints.from_indices(NORMAL, -NORMAL, [0, N - 1], [0, N - 1])
    source, target, _ = handed_to_the_coupling(NORMAL, -NORMAL, pairs)
    assert_array_equal([source, target], [NORMAL[1:-1], -NORMAL[1:-1]])


def test_transport_pairs_are_nearly_optimal():
    x, y = np.random.default_rng(0).standard_normal((2, N, 2)) + np.array([0, 30])[:, None, None]
    pairs = fsbm.transport_pairs(x, y, 40, key=KEY)
    best = y[linear_sum_assignment(cdist(x, y, "sqeuclidean"))[1]]
    rows = cdist(pairs.source, x).argmin(1)
    assert len(set(rows)) == 40 and cdist(pairs.target, y).min(1).max() < 1e-4
    assert np.linalg.norm(pairs.target - best[rows], axis=1).mean() < 0.3  # At random, 1.8.


PAIR = fsbm.Keypoints.from_pairs([[0, 0]], [[1, 1]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: draw(Sorted(shift=1), NORMAL, NORMAL), f"is {N}, which is not a row"),
        (lambda: draw(Sorted(missing=1), NORMAL, NORMAL), f"Sorted returned {N - 1}"),
        (lambda: draw(fsbm.GuidedCoupling(), NORMAL, NORMAL), "needs keypoints"),
        (lambda: draw(fsbm.EntropicCoupling(lambda a, b: a - b), NORMAL, NORMAL), "one number"),
        (lambda: fsbm.EntropicCoupling(epsilon=0), "`epsilon` is 0"),
        (lambda: fsbm.GuidedCoupling(relaxation=1), "`relaxation` is 1"),
        (lambda: fsbm.transport_pairs(NORMAL, NORMAL, N + 1, key=KEY), "Ask for fewer"),
        (lambda: fsbm.plan_routes(NORMAL, fsbm.EntropyCost(), key=KEY), "`pairs` is a ndarray"),
        (lambda: fsbm.plan_routes(PAIR, [], key=KEY), "as_routes"),
        (lambda: fsbm.plan_routes(PAIR, lambda t, x: x, key=KEY), "`costs` <lambda> returned"),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
