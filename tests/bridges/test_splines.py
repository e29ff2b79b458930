"""Fitted splines against bridges that are known exactly."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsbm_sde as fsbm

from ..cases import KEY, brief

RATE, SIGMA = 2.0, 0.8
X0, X1 = 2 * np.random.default_rng(0).standard_normal((2, 64, 2), np.float32)
TS = np.float32([0.1, 0.3, 0.5, 0.7, 0.9])
pytestmark = pytest.mark.slow


def paths(source, target, keypoints=None, direction="forward", **options):
    """Of a fit whose bridges are the paper's splines alone, as (times, rows, dim)."""
    model, _ = brief(source, target, keypoints, sigma=SIGMA, exact_bridges=False, **options)
    starts = np.resize(source if direction == "forward" else target, (4096, 2))
    return np.asarray(model.trajectories(starts, TS, key=KEY, direction=direction)).swapaxes(0, 1)


@pytest.mark.parametrize(
    ("objective", "prior"),
    [
        (fsbm.Lagrangian(), fsbm.OrnsteinUhlenbeck(RATE)),
        # By Girsanov's theorem, this potential gives Brownian motion the same bridges.
        (fsbm.Lagrangian(costs=lambda t, x: RATE**2 * jnp.sum(x**2) / 2), fsbm.Brownian()),
    ],
    ids=["prior", "cost"],
)
def test_splines_reach_the_ornstein_uhlenbeck_bridge(objective, prior):
    found = paths(X0[:1], X1[:1] + 3, objective=objective, prior=prior, spline_steps=300)
    early, late = (np.sinh(RATE * s)[:, None, None] for s in (TS, 1 - TS))
    mean = (late * X0[:1] + early * (X1[:1] + 3)) / np.sinh(RATE)
    assert_allclose(found.mean(1), mean[:, 0], atol=0.05, rtol=0.03)
    exact = SIGMA * np.sqrt(early * late / (RATE * np.sinh(RATE)))
    assert_allclose(found.std(1)[:-1] / exact[:-1, 0], 1, atol=0.1)
    assert_allclose(found.std(1)[-1] / exact[-1, 0], 1, atol=0.15)  # It varies by 5% with the key.


def keep_offset(t, x, anchor):
    offset = anchor.start - anchor.positions(anchor.time)[0]
    return 30 * jnp.sum((x - anchor.positions(t)[0] - offset) ** 2)


@pytest.mark.parametrize(
    "guidance",
    [fsbm.DistanceGuidance(neighbours=3), fsbm.RelationGuidance(300.0), keep_offset],
    ids=["three nearest", "relation", "custom"],
)
def test_guidance_holds_bridges_to_a_detour_from_either_end(guidance):
    detour = np.float32([[0, 0], [2, 2], [4, 0]])
    routes = fsbm.Keypoints.from_paths(detour + 0.25 * X1[:8, None])
    ends = (0.2 * X0, 0.2 * X0 + detour[-1])
    for direction in ("forward", "backward"):
        found = paths(*ends, routes, direction, guidance=guidance, drift="markov")
        assert_allclose(found[2].mean(0), ends[0].mean(0) + detour[1], atol=0.3)


@pytest.mark.parametrize(
    "cost", [fsbm.CongestionCost(30.0), fsbm.EntropyCost(8.0)], ids=["congestion", "entropy"]
)
def test_crowd_costs_spread_the_bridges_out(cost):
    middles = paths(0.05 * X0, 0.05 * X1, costs=cost)[2]
    assert (middles.var(0) > 2 * SIGMA**2 / 4).all()
    assert (np.abs(middles.mean(0)) < 0.3 * middles.std(0)).all()


def test_a_subclass_is_never_taken_for_the_brownian_problem():
    class Uphill(fsbm.Lagrangian):
        def __call__(self, point):
            return super().__call__(point) + 8 * point.x[0]

    # A constant force F bends the mean by F t (1 − t) / 2.
    middles = paths(0.05 * X0, 0.05 * X1, objective=Uphill())[2]
    assert_allclose(middles.mean(0), [-1, 0], atol=0.1)
