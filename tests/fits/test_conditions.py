"""Conditions, weights, and whose shares win."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fsbm_sde as fsbm

from .. import cases

KEY, X, Y = cases.KEY, cases.SOURCE, cases.TARGET
ROWS, ONES = len(X), np.ones(len(X))
LETTERS = np.array(["a", "b"])[np.arange(ROWS) % 2]
ROW_7 = np.arange(ROWS) == 7
PAIRS = fsbm.Keypoints.from_indices(X, Y, [0, 1, 2], [0, 1, 3])


def fit(source, target, keypoints=None, **options):
    return fsbm.fit(source, target, keypoints, key=KEY, progress=False, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": (np.where(ROW_7, -2, 1), None)}, r"`weights\[0\]` is -2 in row 7"),
        ({"weights": (None, np.where(ROW_7, np.nan, 1))}, r"`weights\[1\]` holds NaN in row 7"),
        ({"weights": (0 * ONES, None)}, "zero in every row"),
        ({"weights": (ONES[:5], None)}, "each of the 1024 rows of `source`"),
        ({"weights": ONES}, "must hold 2 entries"),
        ({"weights": (ONES, None), "source": lambda key, n: X}, "`source` is a sampler"),
        ({"conditions": (LETTERS, np.where(ROW_7, "c", LETTERS))}, r"\[1\]` holds 'c', which"),
        ({"conditions": (ROW_7 * 5, ROW_7 * 6)}, "holds 5, which .* fit with floats"),
        ({"conditions": (LETTERS, np.where(ROW_7, None, LETTERS))}, "no value in row 7"),
        ({"conditions": (ONES, np.where(ROW_7, np.nan, 1))}, "NaN in row 7"),
        ({"conditions": (LETTERS, LETTERS[:9])}, "has 9 rows, but `target` has 1024"),
        ({"conditions": (X, ONES)}, r"1 value\(s\) for each row"),
        ({"conditions": (LETTERS,) * 2, "weights": (LETTERS == "a", None)}, "condition 'b' and a"),
        ({"conditions": (LETTERS,) * 2, "keypoints": PAIRS}, "Pair 2 leads from .* 'a' to 'b'"),
        (
            {"conditions": (LETTERS,) * 2, "keypoints": PAIRS, "source": X + 1},
            "Pair 0 is not among",
        ),
        ({"conditions": (LETTERS,) * 2, "keypoints": PAIRS.as_routes()}, "Routes and `held_out`"),
        ({"shares": "source"}, "finds 1 in the source and 2 in the target"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*far from every keypoint")
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fsbm.init(**{"source": X, "target": Y, "key": KEY, "closed_form": False} | options)


def test_equal_weights_are_none_and_rows_of_no_weight_are_dropped(model):
    padded, weights = np.vstack([X, [[1e6, 1e6]]]), np.r_[3 * ONES, 0]
    equal, _ = cases.plain(weights=(3 * ONES, ONES))
    np.testing.assert_array_equal(cases.samples(equal), cases.samples(model))
    other, _ = cases.plain(padded, weights=(weights, None))
    assert other.sigma == pytest.approx(model.sigma) and np.abs(cases.samples(other)).max() < 6


@pytest.mark.slow
def test_rows_are_paired_within_their_label_even_if_they_are_equal():
    labels, target = np.where(np.arange(ROWS) < 100, "a", "b"), X + np.c_[np.arange(ROWS) < 100] * 9
    model, _ = cases.brief(X, target, conditions=(LETTERS, labels))
    assert np.all((model.transport(X, condition=LETTERS, key=KEY).sum(1) > 9) == (LETTERS == "a"))
    twins = np.vstack([Y[:1], Y[:-1]])  # Rows 0 and 1 are equal, but for their labels.
    for row in (0, 1):
        pair = fsbm.Keypoints.from_indices(X, twins, [row], [row])
        state = fsbm.init(X, twins, pair, key=KEY, conditions=(LETTERS, LETTERS))
        assert state.history.settings["drift"] == "remainder"


def test_numbers_beyond_the_other_side_are_a_problem():
    doses = np.arange(ROWS) % 4.0
    history = cases.brief(X, Y, conditions=(doses, doses % 3))[1]
    assert "25% of the source has conditions beyond" in history.details()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbm_sde.ExtrapolationWarning")
def test_frames_mix_labels_and_numbers_and_go_by_name():
    table = {"batch": LETTERS, "dose": Y[:, 0]}
    frames = [pd.DataFrame(table).astype({"batch": "category"}), pl.DataFrame(table)[::-1, ::-1]]
    target = (X + np.c_[9 * (LETTERS == "b"), 5 * Y[:, 0]])[::-1]
    model, _ = cases.brief(X, target, conditions=frames)
    outputs = model.transport(X, condition={"dose": 0.5, "batch": "b"}, key=KEY)
    np.testing.assert_allclose(outputs.mean(0), [9, 2.5], atol=0.3)
    with pytest.raises(ValueError, match="'z', which the fit never saw"):
        model.transport(X, condition={"dose": 0.5, "batch": "z"}, key=KEY)
    with pytest.warns(UserWarning, match="holds 50, but the fit saw only"):
        model.transport(X, condition={"dose": 50.0, "batch": "a"}, key=KEY)


@pytest.mark.parametrize("effect", [np.log, lambda d: d / 20], ids=["logarithm", "linear"])
def test_the_data_say_whether_doses_act_by_their_logarithm(effect):
    doses = 10.0 ** (np.arange(ROWS) % 5 - 2)
    model, _ = cases.brief(X / 9, X / 9 + effect(doses)[:, None], conditions=(None, doses))
    for dose in (0.3, 40.0):
        outputs = model.transport(X / 9, condition=dose, key=KEY)
        np.testing.assert_allclose(outputs.mean(0), effect(dose), atol=0.25)


def blobs(shares, seed):
    kinds = np.random.default_rng(seed).choice(len(shares), ROWS, p=shares)
    return 0.4 * cases.normal(seed) + np.array([[0, 0], [4, 0], [0, 4]])[kinds], kinds


@pytest.mark.slow
def test_clusters_are_matched_across_any_shift():
    (x, before), (y, _) = blobs([0.7, 0.2, 0.1], 0), blobs([0.1, 0.3, 0.6], 1)
    outputs = fit(x, y + 50, shares="source", steps=600)[0].transport(x, key=KEY) - 50
    assert np.mean((np.asarray(outputs) > 2) @ [1, 2] == before) > 0.98


@pytest.mark.slow
def test_the_shares_are_the_weighted_targets_or_the_sources():
    (x, before), (y, after) = blobs([0.5, 0.5], 0), blobs([0.5, 0.5], 1)
    options = {"weights": (None, np.where(after, 4.0, 1.0)), "steps": 600}
    moved = fit(x, y + 9, **options)[0].transport(x, key=KEY)[:, 0] > 11
    assert moved.mean() == pytest.approx(0.8, abs=0.04)
    moved = fit(x, y + 9, shares="source", **options)[0].transport(x, key=KEY)[:, 0] > 11
    assert np.mean(moved == before) > 0.99


def treated(doses, seed):
    return cases.normal(seed, len(doses)) * (0.3 + 0.2 * doses[:, None]) + np.c_[doses**2, -doses]


@pytest.mark.slow
def test_a_dose_between_those_seen_gets_its_own_mean_and_spread(tmp_path):
    doses, source = np.tile([0, 0.5, 1, 2, 2.5, 3], 500), cases.normal(0, 3000)
    fit(source, treated(doses, 1), conditions=(None, doses), steps=600)[0].save(tmp_path / "model")
    model = fsbm.load(tmp_path / "model")
    outputs = model.transport(X, condition=1.5, key=KEY)
    np.testing.assert_allclose(outputs.mean(0), [2.25, -1.5], atol=0.12)
    np.testing.assert_allclose(outputs.std(0), 0.6, rtol=0.12)
    back = model.transport(treated(3 * ONES, 2), condition=3, direction="backward", key=KEY)
    np.testing.assert_allclose(back.std(0), 1, rtol=0.12)
    slope = jax.grad(lambda dose: model.transport(X[:64], condition=dose, key=KEY)[:, 0].mean())
    assert slope(jnp.float32(1.5)) == pytest.approx(3, abs=0.4)
    speeds = [model.forward.drift(0.5, jnp.array([d * d, -d]) / 2, condition=d) for d in (0.0, 2.0)]
    np.testing.assert_allclose(speeds, [[0, 0], [4, -2]], atol=0.3)
    with pytest.raises(ValueError, match="Pass `condition`"):
        model.transport(X, key=KEY)


@pytest.mark.slow
def test_pairs_and_labels_work_together():
    shifts = np.where(LETTERS == "a", 4, -4)[:, None]
    target = shifts - np.vstack([X[:30], cases.normal(5)[30:]]) + 0.05 * cases.normal(6)
    pairs = fsbm.Keypoints.from_indices(X, target, range(30), range(30))
    model, x = fit(X, target, pairs, conditions=(LETTERS, LETTERS), steps=300)[0], cases.normal(7)
    for call in (model.transport, model.predict):
        assert np.abs(call(x, condition=LETTERS, key=KEY) - (shifts - x)).mean() < 0.2
    fates = model.label_shares(x[:8], target, LETTERS, condition="b", draws=16, key=KEY)
    assert fates.shares[:, 1].min() > 0.9


@pytest.mark.slow
def test_a_condition_that_misses_is_named():
    target = cases.normal(1) * np.where(np.arange(ROWS) < 100, 3, 1)[:, None]
    labels = np.where(np.arange(ROWS) < 100, "rare", "usual")
    with pytest.warns(fsbm.FitWarning):
        history = fit(X, target, conditions=(labels, labels), steps=1, rounds=2)[1]
    assert any("Under the condition 'rare'" in p for p in history.problems)
