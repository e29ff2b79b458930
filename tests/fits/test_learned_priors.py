"""Priors beside keypoints, tracks in their own time, and forecasts."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY

pytestmark = pytest.mark.slow
TS, SIGMA = np.linspace(0, 1, 21), 0.25


def oscillator(t, z):
    return 2 * jnp.array([z[1], z[0] - z[0] ** 3 - 0.3 * z[1]])


def too_slow(t, z):
    return 0.7 * oscillator(t, z)


@pytest.fixture(scope="module")
def duffing():
    starts = 0.7 * jr.normal(KEY, (1060, 2))
    paths = np.asarray(fsbm.simulate(oscillator, starts, TS, sigma=SIGMA, key=jr.key(1)))
    return paths[:500, 0], paths[500:1000, -1], paths[1000:]


@pytest.mark.parametrize("kind", ["routes", "pairs"])
def test_keypoints_that_the_prior_explains_leave_its_bridge_alone(duffing, kind):
    source, target, routes = duffing
    keypoints = fsbm.Keypoints.from_paths(routes)
    if kind == "pairs":
        keypoints = fsbm.Keypoints.from_pairs(routes[:, 0], routes[:, -1])
    state = fsbm.init(source, target, keypoints, key=KEY, prior=oscillator, sigma=SIGMA)
    alone = fsbm.init(source, target, key=KEY, prior=oscillator, sigma=SIGMA)
    assert state.history.settings == alone.history.settings
    assert "the prior" in state.history.reasons["keypoints"]


@pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")  # The fit is too short.
def test_routes_correct_a_slow_prior_which_is_saved_and_resumed(duffing, tmp_path):
    (source, target, routes), path = duffing, tmp_path / "fit"
    problem = (source, target, fsbm.Keypoints.from_paths(routes))
    options = {"prior": too_slow, "steps": 100, "bridges": 256, "duration": 1.0, "key": KEY}
    model, history = fsbm.fit(*problem, rounds=2, checkpoint=path, progress=False, **options)
    x = jnp.array([0.5, 0.8])
    np.testing.assert_allclose(model.forward.prior(0.5, x), oscillator(0.5, x), atol=0.2)
    assert history.route_trial["learned prior"] < history.route_trial["prior alone"]
    np.testing.assert_allclose(
        fsbm.load(path, prior=too_slow).transport(source[:5], key=KEY),
        model.transport(source[:5], key=KEY),
        atol=1e-5,
    )
    _, longer = fsbm.fit(*problem, rounds=3, checkpoint=path, progress=False, **options)
    assert longer.rounds[0].seconds == history.rounds[0].seconds and len(longer.rounds) == 3


def test_sightings_between_snapshots_show_a_turn_that_the_snapshots_hide():
    def whirl(t, x):
        return 2 * jnp.array([-x[1], x[0]])

    lives = np.asarray(fsbm.simulate(whirl, jr.normal(KEY, (640, 2)), TS, sigma=0.1, key=jr.key(1)))
    tracks = fsbm.Keypoints.from_paths(list(lives[600:620, 1:-1]), [10 + TS[1:-1]] * 20)
    snapshots, truth = [lives[:300, 0], lives[300:600, -1]], lives[620:]
    model, history = fsbm.fit_snapshots(snapshots, [10, 11], tracks, key=KEY, progress=False)
    halfway = model.transport(truth[:, 0], end=10.5, key=KEY)
    assert np.median(np.linalg.norm(halfway - truth[:, 10], axis=1)) < 0.25
    assert "correct the prior" in history.reasons["tracks"]


def test_a_forecast_follows_the_prior_in_the_users_time():
    def prior(t, x):
        return jnp.array([t, 0.0]) + 0 * x

    x = 0.1 * np.random.default_rng(0).normal(size=(2, 400, 2)) + [[[0, 0]], [[6, 0]]]
    model, _ = fsbm.fit_snapshots(list(x), [2, 4], prior=prior, sigma=0.1, key=KEY, progress=False)
    last, later = np.swapaxes(model.trajectories(x[0], [4, 8], key=KEY), 0, 1)
    np.testing.assert_allclose((later - last).mean(0), [(8**2 - 4**2) / 2, 0], atol=0.05)
    np.testing.assert_allclose((later - last).std(0), 0.1 * 4**0.5, rtol=0.15)
    np.testing.assert_allclose(
        model.predict(x[1], start=4, end=8, key=KEY).mean(0), [30, 0], atol=0.1
    )
