"""Obstacles against geometry, and the crowd's costs against direct computations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import fsbm_sde as fsbm

ANGLES = np.linspace(0, 2 * np.pi, 40)
ALONG = np.linspace(-2, 2, 40)
WALL = np.sqrt(5 * ALONG**2 + 0.36)


def distances(obstacle, points):
    return np.asarray(jax.jit(lambda x: jax.vmap(obstacle)(x))(np.float32(points)))


@pytest.mark.parametrize(
    ("obstacle", "edge", "outwards"),
    [
        (
            fsbm.Disc((1, 2), 3.0),
            np.c_[1 + 3 * np.cos(ANGLES), 2 + 3 * np.sin(ANGLES)],
            np.c_[np.cos(ANGLES), np.sin(ANGLES)],
        ),
        (
            fsbm.Ellipse((1, 2), (2, 5)),
            np.c_[1 + 2 * np.cos(ANGLES), 2 + 5 * np.sin(ANGLES)],
            np.c_[5 * np.cos(ANGLES), 2 * np.sin(ANGLES)],
        ),
        (fsbm.VNeck(), np.c_[ALONG, -WALL], np.c_[5 * ALONG, WALL]),
    ],
    ids=["disc", "ellipse", "v-neck"],
)
def test_a_step_off_the_edge_is_the_signed_distance(obstacle, edge, outwards):
    normal = outwards / np.linalg.norm(outwards, axis=1, keepdims=True)
    found = distances(obstacle, np.r_[edge + 0.005 * normal, edge - 0.005 * normal])
    assert_allclose(found, np.repeat([0.005, -0.005], len(edge)), rtol=0.03)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_very_centre_is_inside_and_has_a_finite_gradient(scale):
    for obstacle in (fsbm.Disc((0, 0), scale), fsbm.Ellipse((0, 0), (scale, scale))):
        depth, gradient = jax.jit(jax.value_and_grad(obstacle))(np.zeros(2, np.float32))
        assert depth < 0 and np.isfinite(gradient).all()


def test_a_union_takes_a_function_on_either_side():
    disc, points = fsbm.Disc((0, 0), 1.0), [[0, 0.5], [5, 0], [2.5, 0]]
    for union in (disc | (lambda x: 3 - x[0]), (lambda x: 3 - x[0]) | disc):
        assert_allclose(distances(union, points), [-0.5, -2, 0.5], atol=1e-6)


def test_an_obstacle_costs_its_depth_within_the_clearance_and_nothing_far_away():
    cost = fsbm.ObstacleCost(lambda x: x[0], 10.0, clearance=1.0, softness=0.1)
    found = distances(lambda x: cost(0.5, x, None), [[-1], [1], [4]])
    assert_allclose(found, [200, 10 * np.log(2), 0], atol=1e-3)


def inside(x):
    return x[0] > 0


@pytest.mark.parametrize("obstacle", [inside, fsbm.Disc((0, 0), 1.0) | inside])
@pytest.mark.usefixtures("unchecked")
def test_an_obstacle_that_returns_a_bool_is_refused(obstacle):
    cost, pair = fsbm.ObstacleCost(obstacle), fsbm.Keypoints.from_pairs([[0, 0]], [[1, 1]])
    with pytest.raises(ValueError, match=r"returned bool.*signed distance"):
        fsbm.plan_routes(pair, cost, key=jax.random.key(0))


def test_congestion_halves_at_unit_distance():
    crowd = fsbm.Crowd(jnp.ones(2), jnp.ones((1, 2)), jnp.ones((1, 2)))
    cost = fsbm.CongestionCost(5.0)
    found = distances(lambda x: cost(0.5, x, crowd), [[1, 1], [1.6, 1.8], [1, 1e4]])
    assert_allclose(found, [10, 5, 0], atol=1e-5)


@pytest.mark.parametrize("dim", [2, 50])
@pytest.mark.parametrize(("offset", "width"), [(0, 1.0), (1e3, 1.0), (0, 1e-3)])
def test_entropy_is_the_log_density_of_the_mixture(dim, offset, width):
    rng = np.random.default_rng(0)
    means = np.float32(offset + rng.standard_normal((8, dim)))
    stds = np.float32(width * rng.uniform(0.5, 1.5, (8, dim)))
    x = np.float32(means + stds * rng.standard_normal((8, dim)))
    expected = logsumexp(norm.logpdf(x[:, None], means, stds).sum(2), axis=1, b=1 / 8)
    cost = fsbm.EntropyCost(2.0)
    found = jax.jit(jax.vmap(lambda x, crowd: cost(0.5, x, crowd), (0, None)))(
        x, fsbm.Crowd(x[0], means, stds)
    )
    assert_allclose(found, 2 * expected, atol=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fsbm.Disc((0, 0), 0.0), "`radius`"),
        (lambda: fsbm.Ellipse((0, 0), (1, -1)), "`radii`"),
        (lambda: fsbm.ObstacleCost(fsbm.VNeck), "`obstacle`"),
        (lambda: fsbm.ObstacleCost([fsbm.VNeck(), fsbm.VNeck()]), r"a \| b"),
        (lambda: fsbm.EntropyCost(np.nan), "`weight`"),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
