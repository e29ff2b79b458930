"""The check of a finished fit, and its verdict."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE, TARGET


def standing_for(model, target):
    """A fit to this target, but with the shared model."""
    frames = (pd.DataFrame(x, columns=["mass", "charge"]) for x in (SOURCE, target))
    options = {"sigma": model.sigma, "bridges": 256, "coupling": fsbm.IndependentCoupling()}
    first = fsbm.init(*frames, key=KEY, **options)
    return dataclasses.replace(first, model=dataclasses.replace(model, columns=first.model.columns))


@pytest.fixture(scope="module")
def state(model):
    return standing_for(model, TARGET)


MASS, CHARGE = TARGET.T
OTHER_TARGETS = {
    "'mass', forward outputs are too narrow": np.c_[1.4 * MASS - 0.4, CHARGE],
    "'charge', forward outputs are too wide": np.c_[MASS, CHARGE / 3],
    "'mass', forward outputs do not follow": np.c_[MASS - 0.4, CHARGE],
    "forward outputs lie in empty space": np.c_[MASS, np.abs(CHARGE)],
    "lies where no forward outputs arrive": np.c_[MASS + 6 * (np.arange(len(MASS)) < 99), CHARGE],
    "A classifier tells forward": np.c_[1 + CHARGE - 2 * np.sign(CHARGE), CHARGE],
}


@pytest.mark.parametrize("expected", OTHER_TARGETS)
def test_each_way_to_miss_the_target_is_named(model, expected):
    history = fsbm.check(standing_for(model, OTHER_TARGETS[expected]))
    assert history.problems == tuple(map(str, history.findings)) != ()
    assert expected in history.details()


def test_a_good_fit_ends_with_a_good_verdict(fitted):
    history = fitted("plain").history
    assert history.problems == ()
    assert str(history).endswith("Verdict: the fit worked. The check found no problem.")
    assert [arrival.direction for arrival in history.arrivals] == ["forward", "backward"]
    assert all(arrival.auc < 0.6 for arrival in history.arrivals)


def test_a_state_has_no_verdict_before_its_check(state):
    assert str(state.history).endswith("Verdict: none yet. `check(state)` gives one.")
    with pytest.raises(ValueError, match="No round has trained"):
        fsbm.check(fsbm.init(SOURCE[:20], TARGET[:20], key=KEY, sigma=5.0))


@pytest.mark.slow
def test_a_precise_map_between_unmarked_partners_is_not_said_to_copy():
    target = SOURCE @ np.array([[1.0, 0.5], [-0.5, 1.0]]) + 1e-3 * cases.normal(3)
    pairs = fsbm.Keypoints.from_pairs(SOURCE[:40], target[:40])
    model, history = fsbm.fit(SOURCE, target, pairs, key=KEY, progress=False)
    assert np.median(abs(model.transport(SOURCE, key=KEY) - target)) < 0.01
    assert history.problems == ()


def test_keypoints_far_from_the_source_stay_a_problem(state):
    history = dataclasses.replace(state.history, uncovered=1.0)
    (problem,) = fsbm.check(dataclasses.replace(state, history=history)).problems
    assert problem.startswith("100% of the source lies far from every keypoint")


@pytest.mark.parametrize("width_in_source", [1e-3, 1])
def test_a_sigma_that_drowns_a_column_is_blamed_and_ends_the_report(width_in_source):
    with pytest.warns(fsbm.FitWarning) as caught:
        _, history = cases.plain(SOURCE * [1, width_in_source], TARGET * [1, 1e-3], sigma=1.0)
    assert "In column 1" in history.problems[0] and "`sigma` drowns" in history.problems[0]
    assert "leave it to its default" in history.problems[0]
    assert caught[0].filename == cases.__file__
    assert len(caught) == 1 and str(history).endswith("the fit has 1 problem, listed above.")


@pytest.mark.slow
def test_a_column_in_other_units_on_each_side_gets_a_remedy_that_works():
    def problems(source, target):
        pairs = fsbm.Keypoints.from_pairs(source[:40], target[:40])
        with warnings.catch_warnings(action="ignore", category=fsbm.FitWarning):
            return fsbm.fit(source, target, pairs, key=KEY, progress=False)[1].problems

    source, target = SOURCE * [1, 1e4], cases.normal(7)
    target[:40] = SOURCE[:40] + 0.02 * target[:40]
    said = problems(source, target)[0]
    assert "far narrower in the target than in the source" in said and "default" not in said
    assert problems(source / source.std(0), target / target.std(0)) == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shares": "both"}, "`shares` is 'both'"),
        ({"shares": "source"}, "cannot serve routes"),
        ({"shares": "target", "drift": "routed"}, "would ignore `shares`"),
    ],
)
def test_shares_that_would_be_ignored_are_refused(options, message):
    routes = fsbm.Keypoints.from_pairs(SOURCE[:8], TARGET[:8]).as_routes()
    with pytest.raises(ValueError, match=message):
        fsbm.init(SOURCE, TARGET, routes, key=KEY, **options)
