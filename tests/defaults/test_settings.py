"""The defaults, and the reasons that come with them."""

import numpy as np
import optax
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE, TARGET


def chosen(options, *data):
    return fsbm.init(*data, key=KEY, bridges=256, **options).history


def test_a_wide_direction_counts_even_where_no_coordinate_is_wide():
    source, target = cases.normal(0, 256, 36), cases.normal(1, 256, 36)
    for goal, coupling in [(target, "Independent"), (target + target[:, :1], "Entropic")]:
        assert chosen({"sigma": 1.1}, source, goal).settings["coupling"] == f"{coupling}Coupling"


def test_groups_that_take_turns_in_the_rows_all_count():
    assert chosen({"closed_form": False}, SOURCE, TARGET).settings["coupling"] == "EntropicCoupling"


def test_each_default_is_printed_with_its_reason():
    history = fsbm.init(SOURCE[:50], TARGET[:50], key=KEY, prior=cases.swirl).history
    assert {"sigma", "drift", "rounds", "steps", "solver_steps"} <= set(history.reasons)
    assert all(reason and reason in history.details() for reason in history.reasons.values())
    assert f"sigma={history.settings['sigma']:.3g}: half the data's spread" in history.details()


def test_what_the_user_passed_gets_no_reason():
    given = {"sigma": 9.0, "drift": "markov", "steps": 7, "optimiser": optax.sgd(1.0)}
    reasons = chosen(given, SOURCE, TARGET).reasons
    assert not given.keys() & reasons.keys() and "mixes" in reasons["coupling"]


@pytest.mark.parametrize(
    ("pairs", "drift", "reason"), [(2, "remainder", "three distinct"), (40, "anchored", "every")]
)
def test_the_reason_names_what_the_pairs_showed(pairs, drift, reason):
    x = np.float32(SOURCE[:40])
    known, coupling = fsbm.Keypoints.from_pairs(x[:pairs], -x[:pairs]), fsbm.IndependentCoupling()
    history = fsbm.init(x, -x, known, key=KEY, coupling=coupling).history
    assert history.settings["drift"] == drift and reason in history.reasons["drift"]


@pytest.mark.parametrize(
    ("options", "exact"),
    [
        ({"prior": fsbm.OrnsteinUhlenbeck()}, False),
        ({"prior": cases.swirl}, True),
        ({"prior": cases.swirl, "exact_bridges": False}, False),
        ({"costs": lambda t, x: x @ x}, True),
    ],
)
def test_bridges_are_drawn_where_no_gaussian_is_exact(options, exact):
    assert chosen(options, SOURCE[:50], TARGET[:50]).settings["exact_bridges"] is exact


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exact_bridges": True}, 'cannot serve feedback.*`guidance="none"`'),
        ({"exact_bridges": "no"}, "`exact_bridges` is 'no'"),
        ({"allow_hold": "no"}, "`allow_hold` is 'no'"),
        ({"sampling_steps": 0}, "`sampling_steps`"),
    ],
)
def test_bad_options_for_the_bridges_are_refused(options, message):
    routes = fsbm.Keypoints.from_pairs(SOURCE[:2], TARGET[:2]).as_routes()
    with pytest.raises(ValueError, match=message):
        chosen(options, SOURCE, TARGET, routes)


def test_moves_are_measured_against_the_weighted_samples():
    x, noise = np.random.default_rng(0).normal(size=(2, 200, 2))
    x[100:] *= 30
    y, weights = x + 0.6 * noise + [1, 0], np.repeat([1, 1e-3], 100)
    pairs = fsbm.Keypoints.from_pairs(x[:20], y[:20])
    assert "ends" in fsbm.init(x, y, pairs, key=KEY).history.reasons
    assert "ends" not in fsbm.init(x, y, pairs, key=KEY, weights=(weights,) * 2).history.reasons


def test_a_mild_prior_gets_no_hold():
    options = {"prior": cases.Herd(), "sigma": 1.0, "allow_hold": True}
    assert "without one" in chosen(options, SOURCE, TARGET).reasons["hold"]
