"""The routed drift's plan: who takes which route, and to where."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fsbm_sde import Keypoints

from .. import flows
from ..cases import KEY, brief

pytestmark = pytest.mark.slow

ROUTES, CROWD = flows.forking(40), flows.forking(600, seed=1)


def itineraries(routes=ROUTES, starts=CROWD[:, 0], ends=CROWD[:, -1], asked=None):
    model, _ = brief(starts, ends, Keypoints.from_paths(routes), drift="routed", sigma=0.02)
    asked = np.tile(starts, (3, 1)) if asked is None else asked
    return np.asarray(model.trajectories(asked, flows.TIMES, key=KEY))


def test_one_start_has_several_destinations_each_by_its_own_route():
    paths = itineraries(asked=np.zeros((1000, 2)))
    side = np.sign(paths[:, -1, 1])
    assert np.mean(side > 0) == pytest.approx(0.5, abs=0.12)
    assert np.mean(np.abs(paths[:, 10, 1] - 3 * side) < 1) > 0.99
    np.testing.assert_allclose(paths[:, 0], 0, atol=1e-5)


@pytest.mark.parametrize("upper", [60, 0])
def test_the_samples_set_the_shares_of_the_exits(upper):
    rows = np.r_[2 * np.arange(upper), 2 * np.arange(300 - upper) + 1].repeat(2)
    paths = itineraries(ends=CROWD[rows, -1])
    for step in (10, -1):  # So nobody sets out for an exit that is closed.
        assert np.mean(paths[:, step, 1] > 0) == pytest.approx(upper / 300, abs=0.03)


def test_destinations_are_new_points_with_the_samples_spread():
    ends = itineraries()[:, -1]
    assert np.mean(cdist(ends, CROWD[:, -1]).min(1) < 1e-5) < 0.01
    assert ends[:, 0].std() == pytest.approx(CROWD[:, -1, 0].std(), rel=0.07)


def test_unequal_shares_by_chance_send_nobody_across_streams():
    crowd = flows.crossing(600, seed=1)
    ends = np.vstack([crowd[:580, -1], crowd[:40:2, -1] + 0.01])
    paths = itineraries(flows.crossing(40), crowd[:, 0], ends)
    assert np.mean(paths[:, 0, 1] * paths[:, -1, 1] > 0) < 0.005


def test_routes_that_all_start_at_one_point_share_the_crowd():
    routes = ROUTES - (1 - flows.TIMES[:, None]) * ROUTES[:, :1]
    paths = itineraries(routes, starts=np.zeros((600, 2)))
    assert np.mean(paths[:, 10, 1] > 2) == pytest.approx(0.5, abs=0.05)


def test_a_route_is_seldom_moved_onto_ground_that_nobody_trod():
    t = flows.TIMES[:, None]
    offsets = np.random.default_rng(0).uniform(-1, 1, (640, 1, 1)) * [0, 1]
    hall = t * [10, 0] + offsets  # It spans |y| < 1.
    loops = np.where(np.abs(offsets[:40]) > 0.5, -1.8 * offsets[:40], 0) * np.sin(np.pi * t)
    routes = hall[:40] + loops * (np.arange(40) % 2)[:, None, None]
    paths = itineraries(routes, hall[40:, 0], hall[40:, -1])
    assert np.mean(np.abs(paths[..., 1]).max(1) > 1.15) < 0.002
