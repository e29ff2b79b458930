"""Things that move a little in a wide field move as little in the model."""

import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY

TIMES, MOVE = np.linspace(0, 1, 11), 4


def walks(seed, n, field):
    """Ten steps of N(0, 1), from anywhere in the field."""
    rng = np.random.default_rng(seed)
    return np.hstack([rng.random((n, 1, 2)) * field, rng.normal(size=(n, 10, 2))]).cumsum(1)


def sides(field):
    return walks(1, 1000, field)[:, 0], walks(2, 1000, field)[:, -1]


def move_and_length(paths):
    steps = np.linalg.norm(np.diff(paths, axis=1), axis=2)
    return np.median(np.linalg.norm(paths[:, -1] - paths[:, 0], axis=1)), steps.sum(1).mean()


def assert_true_to(truth, model):
    for x, direction in ((truth[:, 0], "forward"), (truth[:, -1], "backward")):
        paths = np.asarray(model.trajectories(x, TIMES, key=KEY, direction=direction))
        np.testing.assert_allclose(move_and_length(paths), move_and_length(truth), rtol=0.2)


FIELDS = [MOVE * np.array(size) for size in ([1e4, 1e4], [1000, 10])]

# Going back, a few walkers step out of the narrow channel, and the check rightly says so.
may_leave = pytest.mark.filterwarnings("ignore:.% of backward outputs lie in empty space")


@may_leave
@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS, ids=str)
def test_routes(field):
    routes = fsbm.Keypoints.from_paths(walks(0, 300, field))
    assert_true_to(walks(3, 1024, field), fsbm.fit(*sides(field), routes, key=KEY)[0])


@may_leave
@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS, ids=str)
def test_pairs(field):
    known = walks(0, 300, field)
    pairs = fsbm.Keypoints.from_pairs(known[:, 0], known[:, -1])
    assert_true_to(walks(3, 1024, field), fsbm.fit(*sides(field), pairs, key=KEY)[0])


@pytest.mark.slow
def test_tracks_through_snapshots():
    snapshots, tracks = [walks(k, 1000, 700)[:, k] for k in (0, 5, 10)], walks(1, 300, 700)[:, ::5]
    model, _ = fsbm.fit_snapshots(snapshots, [0, 0.5, 1], tracks, key=KEY)
    assert_true_to(walks(3, 1024, 700), model)


def test_the_rival_copies_a_neighbours_moves_too():
    routes = fsbm.Keypoints.from_paths(walks(0, 100, 700))
    history = fsbm.init(*sides(700), routes, key=KEY).history
    assert history.settings["drift"] == "routed" and history.settings["sigma"] < 2
    assert max(history.route_trial["copying"], history.route_trial["routed"]) < 3


def test_no_prior_is_learned_where_its_bridge_would_add_the_samples_error():
    routes = fsbm.Keypoints.from_paths(walks(0, 300, 120))
    assert fsbm.init(*sides(120), routes, key=KEY).history.settings["prior"] == "Brownian"


@pytest.mark.slow
def test_moves_that_are_too_long_are_reported():
    routes = fsbm.Keypoints.from_paths(walks(0, 300, 700))
    with pytest.warns(fsbm.FitWarning, match="times as far away as the routes do"):
        fsbm.fit(*sides(700), routes, key=KEY, drift="markov")
