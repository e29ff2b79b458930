"""The defaults, and the reasons that come with them."""

import numpy as np
import optax
import pytest

import fsbm_sde as fsbm
from fsbm_sde._defaults.settle import settle

from .. import cases
from ..cases import KEY, SOURCE, TARGET


def test_a_wide_direction_counts_even_where_no_coordinate_is_wide():
    source, target = cases.normal(0, 256, 36), cases.normal(1, 256, 36)
    for goal, coupling in [(target, "Independent"), (target + target[:, :1], "Entropic")]:
        chosen = settle({"sigma": 1.1}, source, goal, None, None).coupling
        assert type(chosen).__name__ == f"{coupling}Coupling"


def test_each_default_is_printed_with_its_reason():
    history = fsbm.init(SOURCE[:50], TARGET[:50], key=KEY, prior=cases.swirl).history
    chosen = {
        "sigma",
        "drift",
        "coupling",
        "network",
        "optimiser",
        "spline rates",
        "guidance",
        "exact_bridges",
    }
    sizes = {
        "rounds",
        "steps",
        "batch_size",
        "bridges",
        "solver_steps",
        "spline_steps",
        "sampling_steps",
    }
    assert set(history.reasons) == chosen | sizes and all(history.reasons.values())
    assert f"sigma={history.settings['sigma']:.3g}: half the data's spread" in str(history)


def test_what_the_user_passed_gets_no_reason():
    given = {"sigma": 9.0, "drift": "markov", "steps": 7, "optimiser": optax.sgd(1.0)}
    reasons = settle(given, SOURCE, TARGET, None, None).reasons
    assert not given.keys() & reasons.keys() and "mixes" in reasons["coupling"]


@pytest.mark.parametrize(
    ("pairs", "drift", "reason"), [(2, "remainder", "three distinct"), (40, "anchored", "every")]
)
def test_the_reason_names_what_the_pairs_showed(pairs, drift, reason):
    x = np.float32(SOURCE[:40])
    known, coupling = fsbm.Keypoints.from_pairs(x[:pairs], -x[:pairs]), fsbm.IndependentCoupling()
    history = fsbm.init(x, -x, known, key=KEY, coupling=coupling).history
    assert history.settings["drift"] == drift and reason in history.reasons["drift"]
