"""The ready-made tasks are the paper's."""

import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fsbm_sde as fsbm

KEY = jr.key(0)
INSIDE = {
    "s-tunnel": lambda x, y: (
        (20 * (x - 5) ** 2 + (y - 6) ** 2 < 90) | (20 * (x + 5) ** 2 + (y + 6) ** 2 < 90)
    ),
    "v-neck": lambda x, y: y**2 > 5 * x**2 + 0.36,
}


@pytest.mark.parametrize("name", INSIDE)
def test_obstacles_are_negative_just_where_the_inequality_holds(name):
    points, obstacle = (
        np.random.default_rng(0).uniform(-16, 16, (20_000, 2)),
        fsbm.tasks.crowd(name).obstacle,
    )
    found = jax.jit(lambda x: jax.vmap(obstacle)(x) < 0)(points)
    assert_array_equal(found, INSIDE[name](*points.T))


@pytest.mark.parametrize(
    ("name", "mean", "variance"), [("s-tunnel", (-11, -1), 0.5), ("v-neck", (-7, 0), 0.2)]
)
def test_crowds_start_and_end_where_they_should(name, mean, variance):
    task, mean = fsbm.tasks.crowd(name), np.array(mean)
    for sampler, centre, spread in [
        (task.source, mean, variance),
        (task.target, -mean, variance),
        (task.starts["shifted"], mean - [0, 3], variance),
        (task.starts["wide"], mean, 3),
        (task.starts["uniform"], mean, 6**2 / 12),
    ]:
        x = sampler(KEY, 20_000)
        assert_allclose(x.mean(0), centre, atol=0.05)
        assert_allclose(x.var(0), spread, rtol=0.04)


def test_opinions_split_in_two_when_left_alone():
    task = fsbm.tasks.opinions()
    x = task.source(KEY, 1000)
    assert_allclose(x.var(0), np.r_[4, np.full(99, 0.25)], rtol=0.2)
    assert task.target(KEY, 1000).var() == pytest.approx(task.target_variance, rel=0.02)
    ends = np.asarray(fsbm.simulate(task.prior, x, sigma=task.sigma, key=KEY))[:, 0]
    variances, directions = np.linalg.eigh(np.cov(ends.T))
    assert variances[-1] > 15 and np.median(variances) == pytest.approx(0.49, abs=0.05)
    leaning = ends @ directions[:, -1] / variances[-1] ** 0.5
    assert np.mean(np.abs(leaning) < 0.5) < 0.02 and 0.4 < np.mean(leaning > 0) < 0.6


def test_an_unknown_task_lists_the_known_ones():
    with pytest.raises(ValueError, match="'s-tunnel', 'v-neck'"):
        fsbm.tasks.crowd("maze")
