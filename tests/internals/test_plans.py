"""Sinkhorn's iteration, its blocks, and known pairs among the rows."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

import fsbm_sde as fsbm
from fsbm_sde._coupling.base import random_blocks
from fsbm_sde._coupling.known_pairs import couple_with_known, locate
from fsbm_sde._stats.sinkhorn import log_plan

from ..coupling.test_couplings import KEY, NORMAL, N

NO_PAIRS = (np.zeros(0, int), np.zeros(0, int))
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_blocks_carry_next_to_nothing_between_clusters_of_equal_shares(is_weighted):
    rng, is_far = np.random.default_rng(0), np.arange(1000) < 200
    is_far_at_first = np.arange(1000) < 500 if is_weighted else is_far
    weights = np.where(is_far_at_first, 0.4, 1.6) if is_weighted else None
    x, y = (
        np.float32(rng.normal(size=(1000, 2)) + 12 * far[:, None])
        for far in (is_far_at_first, is_far)
    )
    options = {"sigma": 2.0, "count": 8192, "key": KEY, "weights": (weights, None)}
    i, j = couple_with_known(fsbm.EntropicCoupling(block=128), x, y, NO_PAIRS, None, **options)
    assert np.mean(is_far_at_first[i] != is_far[j]) < 0.015  # Random blocks carry 4%.


@seeded
@given(st.integers(1, 9000), st.integers(1, 9000))
def test_blocks_are_bounded_of_one_shape_and_cover_both_sides(n, m):
    blocks = list(random_blocks((n, m), 20_000, KEY))
    for side, size in zip(zip(*blocks, strict=True), (n, m), strict=True):
        assert np.stack(side).shape[1] <= 2048
        assert_array_equal(np.unique(side), np.arange(size))


@seeded
@given(st.integers(0, 1000), st.floats(0.3, 10), st.sampled_from([0.0, 0.1]))
def test_plans_agree_with_plain_matrix_scaling(seed, epsilon, relaxation):
    cost = cdist(*np.random.default_rng(seed).standard_normal((2, N, 2)))
    kernel, u, v = np.exp(-cost / epsilon), np.ones(N), np.ones(N)
    for _ in range(200):
        u = (N * kernel @ v) ** (relaxation - 1)
        v = (N * u @ kernel) ** (relaxation - 1)
    plan, expected = np.exp(log_plan(cost, epsilon, relaxation, 2000)), u[:, None] * kernel * v
    assert np.abs(plan / plan.sum() - expected / expected.sum()).sum() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("relaxation", [0.0, 0.025])
def test_a_sharp_plan_is_otts(relaxation):
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    rng, hold = np.random.default_rng(0), 1 - relaxation
    cost = cdist(rng.normal(size=(60, 2)), 2 * rng.normal(size=(45, 2)), "sqeuclidean") / 2
    with jax.numpy_rank_promotion("allow"):
        geometry = Geometry(cost_matrix=np.float32(cost), epsilon=0.05)
        expected = linear.solve(geometry, tau_a=hold, tau_b=hold, max_iterations=5000).matrix
    plan = np.exp(log_plan(cost, 0.05, relaxation))
    assert np.abs(plan / plan.sum() - expected / expected.sum()).sum() < 0.05


@seeded
@given(st.integers(1, 12), st.integers(1, 12), st.data())
def test_known_pairs_stay_paired_and_every_row_is_drawn(n, m, data):
    k = data.draw(st.integers(0, min(n, m)))
    known = tuple(np.array(data.draw(st.permutations(range(size)))[:k], int) for size in (n, m))
    i, j = draw(fsbm.IndependentCoupling(), NORMAL[:n], NORMAL[:m], known, count=600)
    assert len(i) == 600 and set(i) == set(range(n)) and set(j) == set(range(m))
    for a, b in zip(*known, strict=True):
        assert b in j[i == a]
        if k < min(n, m):  # Or else the longer side's spare rows must share partners.
            assert_array_equal(i == a, j == b)


def test_known_points_are_found_or_appended_once():
    samples, known = np.float32([[0, 1], [2, 3], [0, 1]]), np.float32([[0, 1]] * 3 + [[7, 7]] * 2)
    extended, rows = locate(samples, known)
    assert_array_equal(extended[rows], known)
    assert len(extended) == 4 and set(rows) == {0, 2, 3}


def test_transport_pairs_that_do_not_converge_give_advice_that_can_be_followed(monkeypatch):
    monkeypatch.setattr(
        "fsbm_sde._coupling.entropic.log_plan",
        lambda cost, *_: log_plan(cost, 1e-4, 0.0, 10),
    )
    with pytest.raises(fsbm.DivergenceError, match=r"EntropicCoupling\(epsilon=.*from_indices"):
        fsbm.transport_pairs(NORMAL, 3 * NORMAL, 8, key=KEY)


def draw(coupling, x, y, known=NO_PAIRS, count=N):
    return couple_with_known(coupling, x, y, known, None, sigma=1.0, count=count, key=KEY)
