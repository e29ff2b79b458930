"""Whole fits with pairs: of sides that differ in width, and with wrong or useless pairs."""

import functools

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY

slow = pytest.mark.slow
NAMES, WRONG = ["grams", "count", "sum"], [5, 21]
pytestmark = pytest.mark.slow


def measured(rows, seed):
    """Two columns, and three others in units of their own."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 2))
    a, b = (x + 0.1 * rng.normal(size=x.shape)).T
    y = np.c_[5000 + 300 * b, np.round(20 + 4 * a), (a + b + 0.3 * rng.normal(size=rows)) / 100]
    return pd.DataFrame(x, columns=["a", "b"]), pd.DataFrame(y, columns=NAMES)


SOURCE, TARGET, (NEW, TRUTH) = measured(400, 0)[0], measured(400, 1)[1], measured(200, 2)
X0, X1 = measured(40, 3)
PAIRS = fsbm.Keypoints.from_pairs(X0, X1)


def residuals(outputs, truth):
    """In each column, as a share of its spread."""
    return np.sqrt(np.mean((outputs - truth.to_numpy()) ** 2, axis=0)) / truth.std().to_numpy()


def uneven_fit(**options):
    spoiled = X1.copy()
    spoiled.iloc[WRONG] = 2 * X1.mean().round() - X1.iloc[WRONG]
    pairs = fsbm.Keypoints.from_pairs(X0[["b", "a"]], spoiled[NAMES[::-1]])
    held_out = fsbm.Keypoints.from_pairs(NEW, TRUTH)
    return cases.plain(SOURCE, TARGET, pairs, held_out=held_out, **options)


uneven = functools.cache(uneven_fit)


@slow
def test_outputs_have_the_far_sides_columns_and_units():
    model, history = uneven()
    for call in (model.transport, model.predict):
        assert residuals(call(NEW, key=KEY), TRUTH).max() < 0.4
        assert residuals(call(TRUTH, key=KEY, direction="backward"), NEW).max() < 0.3
    draws = np.asarray(model.sample(NEW, 50, key=KEY))
    assert draws.shape == (200, 50, 3) and np.all(draws[..., 1] % 1 == 0)
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    assert 0.8 < np.mean((low <= TRUTH) & (high >= TRUTH)) < 0.97
    assert list(model.to_frame(draws[:, 0], NEW)) == NAMES
    assert history.rounds[0].pair_error == pytest.approx(history.leave_one_out_error, rel=0.5)
    assert history.suspect_pairs == WRONG and "contradict 2: 5, 21" in str(history)
    assert [len(arrival.columns) for arrival in history.arrivals] == [3, 2]


@slow
def test_paths_lie_in_the_far_sides_columns_and_begin_at_the_guess():
    model = uneven()[0]
    paths = model.trajectories(NEW, [0, 0.5, 1], key=KEY)
    assert all(residuals(paths[:, t], TRUTH).max() < 0.4 for t in range(3))
    np.testing.assert_allclose(paths[:, 2], model.transport(NEW, key=KEY), rtol=1e-4, atol=1e-6)
    with pytest.raises(ValueError, match="differ in width"):
        model.terms(diffrax.UnsafeBrownianPath((3,), KEY), start=np.zeros(3))
    with pytest.raises(ValueError, match="dimension 3, but the model's is 2"):
        model.predict(TRUTH.to_numpy(), key=KEY)


@slow
def test_a_checkpoint_holds_the_maps_and_the_laws(tmp_path):
    first = uneven_fit(checkpoint=tmp_path / "run")[0]
    resumed, history = uneven_fit(checkpoint=tmp_path / "run")
    assert history.suspect_pairs == WRONG
    for model in (resumed, fsbm.load(tmp_path / "run")):
        for call in (
            lambda m: m.transport(TRUTH, key=KEY, direction="backward"),
            lambda m: m.sample(NEW, 3, key=KEY),
            lambda m: m.likely_partners(NEW, TRUTH, key=KEY).probabilities,
        ):
            np.testing.assert_array_equal(call(model), call(first))
    with pytest.raises(ValueError, match="`trust_pairs`"):
        uneven_fit(checkpoint=tmp_path / "run", trust_pairs=True)


@slow
def test_guesses_and_draws_run_under_jit_and_grad():
    model, x = uneven()[0], NEW.to_numpy(np.float32)
    draw = jax.jit(lambda x: model.sample(x, 20, key=KEY))
    assert residuals(draw(x).mean(1), TRUTH).max() < 0.4
    slopes = jax.grad(lambda x: model.predict(x, key=KEY)[:, 0].sum())(x)
    np.testing.assert_allclose(np.median(slopes, axis=0), [0, 300], atol=40)


@slow
def test_partners_and_labels_are_found_among_new_rows():
    model = uneven()[0]
    found = model.likely_partners(NEW, TRUTH[NAMES[::-1]], 10, key=KEY)
    assert np.mean((found.rows == np.arange(200)[:, None]).any(1)) > 0.8
    kinds = pd.Series(np.where(NEW["a"] > 0, "right", "left"))
    labels, shares = model.label_shares(TRUTH, NEW, kinds, key=KEY, direction="backward")
    assert np.mean(labels[shares.argmax(1)] == kinds) > 0.9
    np.testing.assert_allclose(shares.sum(1), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("keypoints", "options", "message"),
    [
        (None, {}, "dimension 2 but `target` has dimension 3. Pass pairs"),
        (fsbm.Keypoints.from_pairs(X0[:3], X1[:3]), {}, "at least 4 pairs"),
        (fsbm.Keypoints.from_pairs(X0, X0), {}, "`target` has dimension 3 but `keypoints`"),
        (PAIRS, {"prior": fsbm.OrnsteinUhlenbeck(1.0)}, "no space for a prior"),
        (PAIRS, {"drift": "markov"}, "no space for `drift"),
        (PAIRS, {"sigma": [1.0, 1.0]}, "a `sigma` for each column"),
        (PAIRS, {"coupling": fsbm.GuidedCoupling()}, "a `coupling`"),
    ],
)
def test_what_needs_one_space_is_refused_between_two(keypoints, options, message):
    with pytest.raises(ValueError, match=message):
        fsbm.init(SOURCE, TARGET, keypoints, key=KEY, **options)


SHUFFLED = fsbm.Keypoints.from_pairs(cases.SOURCE[:40], cases.TARGET[:40])


def test_useless_pairs_give_the_fit_without_them_and_are_reported(model):
    with pytest.warns(fsbm.FitWarning, match="teach nothing.*left out"):
        ours, history = cases.plain(keypoints=SHUFFLED)
    np.testing.assert_array_equal(cases.samples(ours), cases.samples(model))
    assert len(history.problems) == 1 and history.suspect_pairs == []


def test_useless_pairs_are_kept_if_trusted():
    _, history = cases.brief(cases.SOURCE, cases.TARGET, SHUFFLED, trust_pairs=True)
    assert history.settings["drift"] == "remainder" and "a guess" in history.details()
    with pytest.raises(ValueError, match="`trust_pairs` needs pairs"):
        fsbm.init(cases.SOURCE, cases.TARGET, key=KEY, trust_pairs=True)


@slow
@pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")
def test_few_rows_of_many_columns_do_not_spoil_a_fine_map():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(250, 3)) @ rng.normal(size=(3, 80)) + 0.02 * rng.normal(size=(250, 80))
    y = x + np.linspace(0, 1, 80) + 0.02 * rng.normal(size=x.shape)
    pairs = fsbm.Keypoints.from_pairs(x[:20], y[:20])
    model, history = fsbm.fit(x[20:60], y[60:100], pairs, key=KEY, progress=False)
    assert "ends" in history.reasons
    assert np.std(model.transport(x[100:], key=KEY) - y[100:]) < 0.05 * y.std()
