"""Every two of the options that change the problem both take effect, or are refused by name."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import fsbm_sde as fsbm
from fsbm_sde._series import fit as series_fit

from ..cases import KEY

ROWS, SIGMAS = 300, np.array([0.3, 0.6])
NOISE = 0.4 * np.random.default_rng(0).normal(size=(3, ROWS, 2))
# Two clusters, whose shares go from 80/20 to 20/80. Labels and weights are unrelated to them.
IS_UPPER = np.arange(ROWS) % 10 < np.array([[2], [8]])
SOURCE, TARGET = NOISE[:2] + np.stack([0 * IS_UPPER + [[0], [3]], 8 * IS_UPPER], axis=2)
LABELS, IS_HEAVY = np.arange(ROWS) // 10 % 2, np.arange(ROWS) // 20 % 3 == 0
PAIRED = np.flatnonzero(IS_UPPER[0] == IS_UPPER[1])[:24]
TARGET[PAIRED] = SOURCE[PAIRED] * [-1, 1] + [3, 0] + 0.1 * NOISE[2, PAIRED]
ROUTES = np.linspace(SOURCE[PAIRED], TARGET[PAIRED], 5, axis=1)


def wind(t, x):
    return jnp.array([0.0, 2.0]) + 0 * x


def toll(t, x):
    return 3 * x[1]


OPTIONS = {
    "pairs": {"keypoints": fsbm.Keypoints.from_indices(SOURCE, TARGET, PAIRED, PAIRED)},
    "routes": {"keypoints": fsbm.Keypoints.from_paths(ROUTES)},
    "prior": {"prior": wind},
    "costs": {"costs": toll},
    "sigma": {"sigma": SIGMAS},
    "duration": {"duration": 4.0},
    "weights": {"weights": (1 + 3.0 * IS_HEAVY, None)},
    "conditions": {"conditions": (LABELS, LABELS)},
    "shares": {"shares": "source"},
    "periods": {"periods": [600, None]},
    "snapshots": {},
}
REFUSED = {
    ("routes", "conditions"): "Routes .* cannot join `conditions`",
    ("routes", "shares"): '`shares="source"` cannot serve routes',
    ("duration", "snapshots"): "`fit_snapshots` takes no `duration`",
}


def first_state(names, monkeypatch):
    options = {"key": KEY, "spline_steps": 2} | OPTIONS[names[0]] | OPTIONS[names[1]]
    if "snapshots" not in names:
        return fsbm.init(SOURCE, TARGET, **options)

    def stop(states, *_):
        raise StopIteration(states[0])

    monkeypatch.setattr(series_fit, "run_rounds", stop)
    with pytest.raises(StopIteration) as caught:
        fsbm.fit_snapshots([SOURCE, TARGET], [0, 1], **options)
    return caught.value.value


def assert_takes_effect(name, state, names=()):
    plan, t, x = state._plan, np.float32(0.5), np.ones(2, np.float32)
    problem, units, (i, j) = plan.problem.control, plan.units.lengths, plan.coupling or ([], [])
    length = state.model.duration or 1
    match name:
        case "duration":
            np.testing.assert_allclose(problem.sigma * units, 2 * state.model.sigma, rtol=1e-5)
        case "pairs":  # They mirror the first column, which no plain bridge would.
            assert np.corrcoef(SOURCE[i, 0], TARGET[j, 0])[0, 1] < -0.5
        case "routes" if "snapshots" in names:  # They are tracks, with sightings on the way.
            assert type(state._plan.problem.control.prior) is not fsbm.Brownian
        case "routes":
            assert problem.objective.neighbours == 1
            np.testing.assert_allclose(problem.keypoints.target * units, ROUTES[:, -1], atol=1e-5)
        case "prior":
            np.testing.assert_allclose(
                problem.prior(t, x / units) * units, [0, 2 * length], rtol=1e-5
            )
        case "costs":
            crowd = fsbm.Crowd(x, x[None], x[None])
            assert problem.costs[0](t, x / units, crowd) == pytest.approx(3 * length**2)
        case "sigma":
            np.testing.assert_allclose(state.model.sigma, SIGMAS, rtol=1e-5)
        case "weights":
            starts = i if len(i) else plan.problem.initial.draw(np.random.default_rng(0), 4096)
            assert (
                IS_HEAVY[starts].mean() > 0.5
            )  # A third of the rows, and two thirds of the weight.
        case "conditions":
            assert len(i) and np.array_equal(LABELS[i], LABELS[j])
        case "shares":
            assert np.mean(IS_UPPER[0, i] == IS_UPPER[1, j]) > 0.97
        case "periods":
            standard = plan.units.coordinates.standard
            np.testing.assert_allclose(standard(x + np.float32([600, 0])), standard(x), atol=1e-3)
        case "snapshots":
            assert state.model.sigma.shape == (2,) and not state.history.rounds


def cases():
    for names in itertools.combinations(OPTIONS, 2):
        if names != ("pairs", "routes"):  # One argument takes either.
            compiles = {"prior", "costs", "routes"} & set(names) and names not in REFUSED
            yield pytest.param(names, id="+".join(names), marks=[pytest.mark.slow] * bool(compiles))


@pytest.mark.parametrize("names", list(cases()))
def test_both_take_effect_or_are_refused(names, monkeypatch):
    if names in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[names]):
            first_state(names, monkeypatch)
        return
    state = first_state(names, monkeypatch)
    for name in names:
        assert_takes_effect(name, state, names)


@pytest.mark.slow
def test_no_sample_changes_cluster_under_unrelated_labels():
    options = OPTIONS["conditions"] | OPTIONS["shares"]
    model, _ = fsbm.fit(SOURCE, TARGET, key=KEY, progress=False, **options)
    outputs = model.transport(SOURCE, key=KEY, condition=LABELS)
    assert np.mean((outputs[:, 1] > 4) != IS_UPPER[0]) < 0.01


@pytest.mark.parametrize("labels", [IS_UPPER, 2 * [np.arange(ROWS) // 30], 2 * [LABELS * 0.5]])
def test_shares_hold_beside_labels_that_name_the_clusters_or_have_few_rows_or_are_numbers(labels):
    state = fsbm.init(SOURCE, TARGET, key=KEY, conditions=tuple(labels), shares="source")
    assert_takes_effect("shares", state)


@pytest.mark.parametrize("weight", [1e-12, 1e-5])
def test_far_rows_of_little_weight_do_not_set_the_noise(weight):
    def sigma(weight):
        source, weights = np.vstack([SOURCE, 500 * NOISE[2]]), np.repeat([1, weight], ROWS)
        return fsbm.init(source, TARGET, key=KEY, weights=(weights, None)).model.sigma

    np.testing.assert_allclose(sigma(weight), sigma(0), rtol=0.02)


def test_a_paired_row_without_a_label_takes_each_of_its_partners():
    target = SOURCE + np.outer(1 + LABELS, [5, 0])
    i, j = np.r_[np.arange(40), 0], np.r_[np.arange(40), 10]  # Row 0 is a control for both labels.
    starts = SOURCE[i] + 1e-3 * (np.arange(41) == 5)[:, None]  # Pair 5 starts at a new point.
    pairs = fsbm.Keypoints.from_pairs(starts, target[j])
    options = {"conditions": (None, LABELS), "trust_pairs": True}
    problem = fsbm.init(SOURCE, target, pairs, key=KEY, **options)._plan.problem
    near, far = (side.conditions[side.known] for side in (problem.initial, problem.terminal))
    np.testing.assert_array_equal(near, far)
    np.testing.assert_array_equal(far.argmax(1), LABELS[j])
    np.testing.assert_allclose(problem.initial.rows[problem.initial.known], starts, atol=1e-5)
