"""Conditions, weights, and whose shares win."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fsbm_sde as fsbm
from fsbm_sde._arrays.random import weighted_draws
from fsbm_sde._data.groups import matched_clusters, same_mix
from fsbm_sde._defaults.conditions import Conditions
from fsbm_sde._stats.smoothing_spline import SmoothingSpline

from .. import cases

KEY, X, Y = cases.KEY, cases.SOURCE, cases.TARGET
ROWS, ONES = len(X), np.ones(len(X))
LETTERS = np.array(["a", "b"])[np.arange(ROWS) % 2]
ROW_7 = np.arange(ROWS) == 7
PAIRS = fsbm.Keypoints.from_indices(X, Y, [0, 1, 2], [0, 1, 3])


def fit(source, target, keypoints=None, **options):
    return fsbm.fit(source, target, keypoints, key=KEY, progress=False, **options)


def coupled(source=X, target=Y, keypoints=None, **options):
    return fsbm.init(
        source, target, keypoints, key=KEY, closed_form=False, **options
    )._plan.coupling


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
        coupled(**options)


def test_draws_follow_the_weights_give_or_take_one():
    weights = np.r_[0, np.random.default_rng(0).exponential(size=48), 0]
    counts = np.bincount(weighted_draws(np.random.default_rng(1), 50, 700, weights), minlength=50)
    assert np.abs(counts - 700 * weights / weights.sum()).max() < 1 and counts[[0, -1]].sum() == 0


def test_equal_weights_are_none_and_rows_of_no_weight_are_dropped():
    padded, weights = np.vstack([X, [[1e6, 1e6]]]), np.r_[3 * ONES, 0]
    np.testing.assert_equal(coupled(weights=(3 * ONES, ONES)), coupled())
    state = fsbm.init(padded, Y, key=KEY, weights=(weights, None), closed_form=False)
    assert len(state._plan.problem.initial.rows) == ROWS and state.history.settings["sigma"] < 1


@pytest.mark.slow
def test_pairs_stay_within_their_label_even_between_equal_rows():
    labels = np.where(np.arange(ROWS) < 100, "a", "b")
    i, j = coupled(conditions=(LETTERS, labels))
    assert np.all(LETTERS[i] == labels[j]) and len(set(i)) == len(set(j)) == ROWS
    twins = np.vstack([Y[:1], Y[:-1]])  # Rows 0 and 1 are equal, but for their labels.
    pair = fsbm.Keypoints.from_indices(X, twins, [0], [0])
    state = fsbm.init(X, twins, pair, key=KEY, conditions=(LETTERS, LETTERS))
    assert state._plan.problem.terminal.known.tolist() == [0]


def test_numbers_beyond_the_other_side_are_a_problem():
    doses = np.arange(ROWS) % 4.0
    state = fsbm.init(X, Y, key=KEY, conditions=(doses, doses % 3))
    assert str(state._plan.symptoms[0]).startswith("25% of the source has conditions beyond")


def test_frames_mix_labels_and_numbers_and_go_by_name():
    table = {"batch": LETTERS, "dose": X[:, 0]}
    frames = [pd.DataFrame(table).astype({"batch": "category"}), pl.DataFrame(table)[::-1, ::-1]]
    encoding, sets, _ = Conditions.read(frames, {"source": X, "target": Y})
    np.testing.assert_array_equal(sets[0], sets[1][::-1])
    assert encoding.describe(encoding({"dose": 0.5, "batch": "b"}, 3)[2]) == "('b', 0.5)"
    with pytest.raises(ValueError, match="'z', which the fit never saw"):
        encoding({"dose": 0.5, "batch": "z"}, 1)
    with pytest.warns(UserWarning, match="holds 50, but the fit saw only"):
        encoding({"dose": 50.0, "batch": "a"}, 1)


@pytest.mark.parametrize(("effect", "is_logarithmic"), [(np.log, True), (lambda d: d / 20, False)])
def test_the_data_say_whether_doses_act_by_their_logarithm(effect, is_logarithmic):
    doses = 10.0 ** (np.arange(ROWS) % 5 - 2)
    sides = {"source": X, "target": X + effect(doses)[:, None]}
    encoding = Conditions.read([None, doses], sides).encoding
    assert (encoding.parts[0].knee is not None) == is_logarithmic


def test_a_smooth_map_interpolates_a_curve_and_flattens_noise():
    x, between = (np.arange(ROWS) % 5.0)[:, None], np.array([[1.5], [2.5]])
    curve = SmoothingSpline.fit(x, np.sin(x) + 0.1 * X[:, :1], np.array([True]))
    np.testing.assert_allclose(curve(between), np.sin(between), atol=0.03)
    noise = SmoothingSpline.fit(X[:, :1], X[:, 1:], np.array([True]))
    assert np.abs(noise(between)).max() < 0.1


def test_two_lists_are_thinned_to_one_mix():
    near, far = np.array([0, 0, 0, 1, 2, 2]), np.array([2, 1, 1, 0, 0])
    ours, theirs = same_mix(near, far, 10)
    assert near[ours].tolist() == far[theirs].tolist() and sorted(near[ours]) == [0, 0, 1, 2]


def blobs(shares, seed):
    kinds = np.random.default_rng(seed).choice(len(shares), ROWS, p=shares)
    return 0.4 * cases.normal(seed) + np.array([[0, 0], [4, 0], [0, 4]])[kinds], kinds


def test_clusters_are_matched_across_any_shift():
    (x, before), (y, after) = blobs([0.7, 0.2, 0.1], 0), blobs([0.1, 0.3, 0.6], 1)
    near, far = matched_clusters((x, y + 50), (None, None))
    assert len(set(zip(np.r_[near, far], np.r_[before, after], strict=True))) == 3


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
    assert any(p.startswith("Under the condition 'rare', forward") for p in history.problems)
