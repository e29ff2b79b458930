"""Every two of the options that change the problem both take effect, or are refused by name.

Each option acts on a column of its own, so that its effect shows in the paths whatever the other.
"""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY, brief

ROWS, TS = 600, np.linspace(0, 1, 9)
MIRRORED, CLUSTERED, ARCHED, LIFTED, TOLLED, WEIGHED, LABELLED, ANGLE = range(8)
AXES, SIGMAS = np.eye(8, dtype=np.float32), np.array([0.2, 0.4, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2])
# Two clusters, whose shares go from 80/20 to 20/80. Labels are unrelated to them.
IS_UPPER, LABELS = np.arange(ROWS) % 10 < np.array([[2], [8]]), np.arange(ROWS) // 10 % 2
PAIRED = np.flatnonzero(IS_UPPER[0] == IS_UPPER[1])[:40]
NAMES = ["pairs", "routes", "prior", "costs", "sigma", "duration", "weights", "conditions"]
NAMES += ["shares", "periods", "snapshots"]
REFUSED = {
    ("routes", "conditions"): "Routes .* cannot join `conditions`",
    ("routes", "shares"): '`shares="source"` cannot serve routes',
    ("duration", "snapshots"): "`fit_snapshots` takes no `duration`",
}


def length_of(names):
    return 4.0 if {"duration", "snapshots"} & {*names} else 1.0


def problem(names):
    """The two sides, and the options. The data differ only where an option needs them to."""
    noise, length = 0.4 * np.random.default_rng(0).normal(size=(3, ROWS, 8)), length_of(names)
    source, target = noise[:2] + ("shares" in names) * 8 * IS_UPPER[..., None] * AXES[CLUSTERED]
    if "conditions" in names:  # The labels swap places.
        source[:, LABELLED] += 3 * LABELS
        target[:, LABELLED] += 3 - 3 * LABELS
    partners = source[PAIRED] * (1 - 2 * AXES[MIRRORED]) + 0.1 * noise[2, PAIRED]
    partners[:, LABELLED] += ("conditions" in names) * (3 - 6 * LABELS[PAIRED])
    target[PAIRED] = partners if "pairs" in names else target[PAIRED]
    if "periods" in names:  # The short way from −18 to 18 passes the seam at ±20.
        source[:, ANGLE] -= 18
        target[:, ANGLE] += 18
    arch = 2 * np.sin(np.pi * TS)[:, None] * (AXES[ARCHED] + ("prior" in names) * AXES[LIFTED])
    sag = ("costs" in names) * 8 * (TS * (1 - TS))[:, None] * AXES[TOLLED]
    far = target[PAIRED] - ("periods" in names) * 40 * AXES[ANGLE]
    routes = np.linspace(source[PAIRED], far, len(TS), axis=1) + arch - sag
    options = {
        "pairs": {"keypoints": fsbm.Keypoints.from_indices(source, target, PAIRED, PAIRED)},
        "routes": {"keypoints": fsbm.Keypoints.from_paths(list(routes), [length * TS] * 40)},
        "prior": {"prior": Tide(np.float32(length))},
        "costs": {"costs": Toll(np.float32(length))},
        "sigma": {"sigma": SIGMAS},
        "duration": {"duration": length},
        "weights": {"weights": (None, np.exp(target[:, WEIGHED] / 0.4))},
        "conditions": {"conditions": (LABELS, LABELS)},
        "shares": {"shares": "source"},
        "periods": {"periods": [None] * 7 + [40]},
        "snapshots": {},
    }
    return source, target, options[names[0]] | options[names[1]]


class Tide(fsbm.AbstractPrior):
    """It lifts its column by 2, and sets it down again."""

    length: np.ndarray

    def __call__(self, t, x):
        return 2 * jnp.pi / self.length * jnp.cos(jnp.pi * t / self.length) * AXES[LIFTED]


class Toll(fsbm.AbstractStateCost):
    """It makes its column sag by 2."""

    length: np.ndarray

    def __call__(self, t, x, crowd):
        return 16 * x[TOLLED] / self.length**2


def fit(names):
    source, target, options = problem(names)
    if "snapshots" not in names:
        return source, *brief(source, target, steps=100, **options)
    sizes = {"key": KEY, "steps": 100, "bridges": 1024, "rounds": 2, "progress": False}
    with warnings.catch_warnings(action="ignore", category=fsbm.FitWarning):
        return source, *fsbm.fit_snapshots([source, target], [0, 4], **sizes, **options)


def assert_takes_effect(name, names, model, paths):
    start, middle, end = paths[:, 0], paths[:, 1], paths[:, 2]
    match name:
        case "pairs":  # They mirror a column, which no plain bridge would.
            assert np.corrcoef(start[:, MIRRORED], end[:, MIRRORED])[0, 1] < -0.5
        case "routes":
            assert middle[:, ARCHED].mean() == pytest.approx(2, abs=0.7)
        case "prior":
            assert middle[:, LIFTED].mean() == pytest.approx(2, abs=0.5)
        case "costs":
            # A control is dearer in a column of less noise.
            ease = SIGMAS[TOLLED] ** 2 / np.mean(SIGMAS**2) if "sigma" in names else 1
            assert middle[:, TOLLED].mean() == pytest.approx(-2 * ease, abs=0.5)
        case "sigma":
            np.testing.assert_allclose(np.ravel(model.sigma), SIGMAS, rtol=1e-5)
            shakes = np.std(paths[:, 3] - middle, axis=0) / (length_of(names) / 1000) ** 0.5
            np.testing.assert_allclose(shakes[:2], SIGMAS[:2], rtol=0.2)
        case "duration" | "snapshots":
            assert model.grid()[-1] == 4 if name == "duration" else model.times == (0, 4)
        case "weights" if "pairs" in names:  # Outputs follow the pairs' map, and only lean.
            assert end[:, WEIGHED].mean() > 0.12
        case "weights":  # They tilt a normal column by one deviation.
            assert end[:, WEIGHED].mean() == pytest.approx(0.4, abs=0.15)
        case "conditions":
            assert np.mean((end[:, LABELLED] < 1.5) == LABELS) > 0.97
        case "shares":
            assert np.mean((end[:, CLUSTERED] > 4) == IS_UPPER[0]) > 0.95
        case "periods":
            assert np.abs(middle[:, ANGLE]).min() > 15


def combinations():
    for names in itertools.combinations(NAMES, 2):
        if names != ("pairs", "routes"):  # One argument takes either.
            marks = [pytest.mark.slow] * (names not in REFUSED)
            yield pytest.param(names, id="+".join(names), marks=marks)


@pytest.mark.parametrize("names", list(combinations()))
def test_both_take_effect_or_are_refused(names):
    if names in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[names]):
            fit(names)
        return
    source, model, _ = fit(names)
    ts, condition = length_of(names) * np.array([0, 0.5, 1, 0.501]), None
    if "conditions" in names:
        condition = LABELS
    paths = np.asarray(model.trajectories(source, ts, key=KEY, condition=condition))
    for name in names:
        assert_takes_effect(name, names, model, paths)


SOURCE, TARGET, _ = problem(("shares", "shares"))


@pytest.mark.slow
@pytest.mark.parametrize("labels", [IS_UPPER, 2 * [np.arange(ROWS) // 30], 2 * [LABELS * 0.5]])
def test_shares_hold_beside_labels_that_name_the_clusters_or_have_few_rows_or_are_numbers(labels):
    model, _ = brief(SOURCE, TARGET, steps=100, conditions=tuple(labels), shares="source")
    ends = model.transport(SOURCE, key=KEY, condition=labels[0])
    assert np.mean((ends[:, CLUSTERED] > 4) == IS_UPPER[0]) > 0.97


@pytest.mark.parametrize("weight", [1e-12, 1e-5])
def test_far_rows_of_little_weight_do_not_set_the_noise(weight):
    def sigma(weight):
        source, weights = np.vstack([SOURCE, 500 * TARGET]), np.repeat([1, weight], ROWS)
        options = {"weights": (weights, None), "closed_form": False}
        return fsbm.init(source[:, [0, 2]], TARGET[:, [0, 2]], key=KEY, **options).model.sigma

    np.testing.assert_allclose(sigma(weight), sigma(0), rtol=0.02)


@pytest.mark.slow
def test_a_paired_row_without_a_label_takes_each_of_its_partners():
    source = SOURCE[:, :2]
    target = source + np.outer(1 + LABELS, [5, 0])
    i, j = np.r_[np.arange(40), 0], np.r_[np.arange(40), 10]  # Row 0 is a control for both labels.
    starts = source[i] + 1e-3 * (np.arange(41) == 5)[:, None]  # Pair 5 starts at a new point.
    pairs = fsbm.Keypoints.from_pairs(starts, target[j])
    model, _ = brief(source, target, pairs, conditions=(None, LABELS), trust_pairs=True)
    for label in (0, 1):
        moves = model.predict(starts, key=KEY, condition=label) - starts
        np.testing.assert_allclose(moves.mean(0), [5 + 5 * label, 0], atol=0.2)
