"""One finding for each cause, with a remedy that works."""

import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE, TARGET


def test_codes_for_missing_values_are_one_finding_with_their_own_remedy():
    source = SOURCE.copy()
    source[:3, 1] = -9999
    with pytest.warns(fsbm.FitWarning, match="codes for missing values") as caught:
        _, history = cases.plain(source)
    assert len(caught) == 1 and "`steps`" not in history.problems[0]


@pytest.mark.slow
def test_a_map_that_few_pairs_teach_wrongly_gets_a_remedy_that_works():
    x, other = np.random.default_rng(1).normal(size=(2, 400, 2))
    inner = x[np.abs(x).max(1) < 1.5][:24]
    data = (x, other**2 + 2, fsbm.Keypoints.from_pairs(inner, inner**2 + 2))
    with pytest.warns(fsbm.FitWarning, match='too few pairs pin down. Pass `shares="target"`'):
        _, history = fsbm.fit(*data, key=KEY, progress=False)
    assert len(history.problems) == 1 and "`steps`" not in history.problems[0]
    assert not fsbm.fit(*data, key=KEY, progress=False, shares="target")[1].problems


@pytest.mark.slow
def test_one_wrong_label_among_two_hundred_is_named():
    labels = np.arange(200).repeat(200)
    source, target = np.random.default_rng(0).normal(size=(2, len(labels), 2))
    target[labels == 77] *= 3
    with pytest.warns(fsbm.FitWarning, match="Under the condition 77, forward"):
        fsbm.fit(source, target, key=KEY, conditions=(labels, labels), steps=1, progress=False)


def test_sizes_that_no_step_uses_are_said_to_be_unused():
    history = fsbm.init(SOURCE[:50], TARGET[:50], key=KEY, spline_steps=5).history
    assert "unused: `spline_steps`" in str(history)
