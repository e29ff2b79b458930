"""Partners and label shares of a model without pairs, and what they refuse."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from .. import cases
from ..cases import KEY, TARGET

STARTS = np.array([[0.0, 2.0], [0.0, 0.0], [0.0, -2.0], [1.0, 0.1]])
MODES = np.where(TARGET[:, 1] > 0, "up", "down")


@pytest.mark.slow
def test_fates_are_the_shares_of_the_models_own_draws(fitted):
    model = fitted("plain").model
    labels, shares = model.label_shares(STARTS, TARGET, MODES, key=KEY, draws=256)
    ends = model.sample(STARTS, 256, key=KEY)
    assert labels.tolist() == ["down", "up"] and shares[0, 1] > 0.9 > 0.1 > shares[2, 1]
    np.testing.assert_allclose(shares[:, 1], np.mean(ends[..., 1] > 0, axis=1), atol=0.15)
    rows = model.likely_partners(STARTS, TARGET, key=KEY, draws=256).rows
    assert set(MODES[rows[0]]) == {"up"} and set(MODES[rows[2]]) == {"down"}


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a", "b"], "one for each of the 3"),
        (["a", np.nan, "b"], "none in row 1"),
        (pd.Series(["a", "b", None], dtype="string"), "none in row 2"),
        (pd.Series(["a", 1, "b"]), "mixes text and numbers"),
    ],
)
def test_bad_labels_are_refused(fitted, labels, message):
    with pytest.raises(ValueError, match=message):
        fitted("plain").model.label_shares(STARTS, TARGET[:3], labels, key=KEY)


def test_bad_candidates_are_refused(fitted):
    model = fitted("plain").model
    with pytest.raises(ValueError, match="there are 3 candidates"):
        model.likely_partners(STARTS, TARGET[:3], key=KEY)
    with pytest.raises(ValueError, match="`candidates` holds samples of dimension 1"):
        model.likely_partners(STARTS, TARGET[:, :1], key=KEY)


def test_equal_rows_split_their_share_and_unreached_ones_go_by_distance(model):
    rows = np.array([[1.0, 90], [1, 2], [1, 50], [1, 2], [1, -2], [1, 30]])
    found = model.likely_partners(STARTS[:1], rows, 5, key=KEY, draws=64)
    assert sorted(found.rows[0, :2]) == [1, 3] and found.rows[0, 2:].tolist() == [4, 5, 2]
    assert found.probabilities[0, 0] == found.probabilities[0, 1] > 0.4
    assert found.probabilities[0, 3:].tolist() == [0, 0]


def test_the_whole_plan_is_never_held(model):
    x, rows = cases.normal(0, 4000), np.tile(TARGET, (16, 1)) + 0.01 * cases.normal(1, 16384)
    model.likely_partners(x[:9], rows, key=KEY, draws=1)  # Compiling takes memory too.
    tracemalloc.start()
    found = model.likely_partners(x, rows, 1, key=KEY, draws=1).rows[:, 0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.mean(rows[found, 1] * x[:, 1] > 0) > 0.85 and peak < 2 * len(x) * len(rows)
