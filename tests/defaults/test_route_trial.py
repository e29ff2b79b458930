"""Left-out routes choose the drift and its sigma."""

import jax.random as jr
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import flows


def chosen(flow, count=60, scale=1.0, **options):
    crowd, routes = scale * flow(200, seed=1), fsbm.Keypoints.from_paths(scale * flow(count))
    return fsbm.init(crowd[:, 0], crowd[:, -1], routes, key=jr.key(0), **options).history


@pytest.mark.parametrize("flow", [flows.crossing, flows.forking])
def test_streams_that_cross_or_fork_get_memory_and_little_noise(flow):
    history = chosen(flow)
    assert history.settings["drift"] == "routed" and history.settings["sigma"] < 0.1
    assert f"routed {history.route_trial['routed']:.3g}" in history.details()


def test_a_diffusion_stays_markov_at_its_own_sigma():
    history = chosen(lambda n, seed=0: flows.diffusing(n, seed, sigma=0.3, dim=6))
    assert history.settings["drift"] == "markov"
    assert history.settings["sigma"] == pytest.approx(0.3, rel=0.1)


def test_the_choice_is_the_same_in_any_unit():
    small, large = (chosen(flows.crossing, scale=scale) for scale in (1e-3, 1e3))
    assert large.settings["sigma"] == pytest.approx(1e6 * small.settings["sigma"], rel=1e-3)
    assert large.route_trial["markov"] == pytest.approx(1e6 * small.route_trial["markov"], rel=0.02)


def test_a_sigma_that_drowns_the_gain_keeps_the_markov_drift():
    assert chosen(flows.crossing, sigma=0.3).settings["drift"] == "routed"
    history = chosen(flows.crossing, sigma=5.0)
    assert (history.settings["drift"], history.settings["sigma"]) == ("markov", 5)


@pytest.mark.parametrize(
    ("flow", "options"),
    [
        (flows.crossing, {"drift": "markov"}),
        (flows.crossing, {"coupling": fsbm.IndependentCoupling()}),
        (flows.crossing, {"count": 2}),
        (lambda n, seed=0: flows.crossing(n, seed)[:, [0, -1]], {}),
    ],
    ids=["asked for", "own coupling", "too few routes", "pairs as routes"],
)
def test_without_a_trial_the_drift_is_markov(flow, options):
    history = chosen(flow, **options)
    assert history.settings["drift"] == "markov" and history.route_trial is None


def test_a_routed_drift_refuses_what_it_would_ignore():
    with pytest.raises(ValueError, match="would ignore `coupling`"):
        chosen(flows.crossing, drift="routed", coupling=fsbm.IndependentCoupling())
    with pytest.raises(ValueError, match="needs routes"):
        fsbm.init(np.eye(3), np.eye(3), key=jr.key(0), drift="routed")
