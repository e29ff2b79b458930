"""Ordinary tables, with default settings. A problem that a test does not expect fails it."""

import equinox as eqx
import jax.random as jr
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance
from sklearn.datasets import load_breast_cancer

import fsbm_sde as fsbm

from ..cases import KEY, normal

pytestmark = pytest.mark.slow
may_have_problems = pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")


def fit(source, target, keypoints=None, **options):
    return fsbm.fit(source, target, keypoints, key=KEY, progress=False, **options)


def moved(model, x):
    return np.asarray(model.transport(x, key=jr.key(1)), np.float64)


def with_row_numbers(x):
    return np.c_[np.arange(len(x)), x[:, 0]]


@pytest.mark.parametrize("table", [lambda x: x * [1000, 1], with_row_numbers])
def test_a_wide_column_does_not_drown_a_narrow_one(table):
    source, target = table(normal(0)), table(normal(1) + 3)
    outputs = moved(fit(source, target)[0], source)
    np.testing.assert_allclose(outputs.std(0), target.std(0), rtol=0.1)
    assert np.corrcoef(outputs[:, 1], source[:, 1])[0, 1] > 0.8


@may_have_problems
def test_the_breast_cancer_table_as_it_comes():
    x, is_benign = load_breast_cancer(return_X_y=True)
    source, target = x[is_benign == 1], x[is_benign == 0]
    outputs = moved(fit(source, target)[0], source.repeat(8, axis=0))
    ours, theirs = (np.abs(y - np.median(y, 0)).mean(0) for y in (outputs, target))
    np.testing.assert_allclose(ours, theirs, rtol=0.1)
    # One or two rows make up much of some columns' variance.
    np.testing.assert_allclose(outputs.std(0), target.std(0), rtol=0.2)


def test_counts_keep_their_zeros_correlations_and_laws():
    rng = np.random.default_rng(0)
    means = rng.lognormal(0.5, 1, 50) * (np.arange(50) < 45)

    def cells(factor):
        rates = rng.gamma(2, 0.5, (1000, 50)) * rng.lognormal(0, 0.3, (1000, 1)) * means
        return rng.poisson(rates * np.where(np.arange(50) < 10, factor, 1))

    source, target = cells(1), cells(3)
    outputs = moved(fit(source, target)[0], source)
    assert not outputs[:, 45:].any() and (outputs == np.abs(outputs.round())).all()

    def correlation(x):
        return np.corrcoef(x[:, :45].T)[np.triu_indices(45, 1)].mean()

    def gaps(x):
        return np.array(list(map(wasserstein_distance, x.T, target.T)))[:45] / target.std(0)[:45]

    assert correlation(outputs) == pytest.approx(correlation(target), abs=0.01)
    # In the genes that do not change, the source is a sample of the target already.
    assert (gaps(outputs) < gaps(source) / 3)[:10].all() and gaps(outputs).max() < 0.15


@may_have_problems
def test_without_its_network_the_drift_carries_skew_bounds_and_correlations():
    rng, noise = np.random.default_rng(0), normal(1, 1000, 3)
    linked = np.c_[noise[:, 0], 0.8 * noise[:, 0] + 0.6 * noise[:, 1]]
    target = np.c_[rng.exponential(size=1000), 3 * rng.random(1000), linked]
    model, history = fit(normal(0, 1000, 4), target, network=Useless(), steps=10)
    outputs = moved(model, normal(2, 4000, 4))
    assert not any(record.uses_network for record in history.rounds)
    levels = [0.01, 0.1, 0.5, 0.9]
    ours, theirs = (np.quantile(x[:, :2], levels, 0) for x in (outputs, target))
    np.testing.assert_allclose(ours, theirs, atol=0.1)
    assert np.mean((outputs[:, :2] < -0.1).any(1) | (outputs[:, 1] > 3.1)) < 0.01
    np.testing.assert_allclose(np.corrcoef(outputs.T), np.corrcoef(target.T), atol=0.1)


class Useless(eqx.Module):
    weight: float = eqx.field(default_factory=lambda: np.zeros((), np.float32))

    def __call__(self, t, x):
        return 0 * self.weight * x


def test_49_rows_give_new_points_as_good_as_a_shift():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(3, 50))

    def draw(rows):
        return rng.normal(size=(rows, 3)) @ loadings + 0.1 * rng.normal(size=(rows, 50))

    source, target, fresh, goal = draw(49), draw(49) + 1, draw(1000), draw(1000) + 1
    outputs = moved(fit(source, target)[0], fresh)
    shifted = fresh + target.mean(0) - source.mean(0)
    ours, theirs = (fsbm.metrics.half_energy_distance(y, goal) for y in (outputs, shifted))
    assert ours < 1.1 * theirs
    ours, real = (np.median(cdist(x, target).min(1)) for x in (outputs, goal))
    assert ours > 0.8 * real


def test_many_correlated_columns_keep_their_correlations():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, 2, 200))

    def draw(side, rows):
        return rng.normal(size=(rows, 2)) @ loadings[side] + 0.3 * rng.normal(size=(rows, 200))

    model, _ = fit(draw(0, 60), target := draw(1, 60))
    ours, theirs = (
        np.linalg.eigvalsh(np.cov(x.T))[::-1] for x in (moved(model, draw(0, 500)), target)
    )
    assert ours[:2].sum() / ours.sum() == pytest.approx(theirs[:2].sum() / theirs.sum(), abs=0.03)


def test_20_rows_of_2000_columns_take_little_work_and_say_that_they_are_few():
    source, target = np.random.default_rng(0).normal(size=(2, 20, 2000))
    with pytest.warns(fsbm.FitWarning, match="20 and 20 rows are too few for 2000 columns"):
        model, history = fit(source, target + 1)
    assert sum(record.steps for record in history.rounds) < 1000
    assert history.settings["bridges"] <= 512
    assert moved(model, source).mean() == pytest.approx(1, abs=0.02)


def test_samples_that_a_network_strands_between_modes_are_reported():
    rng = np.random.default_rng(0)
    angles = np.arange(8) * np.pi / 4
    modes = 8 * np.c_[np.cos(angles), np.sin(angles)]
    target = modes[rng.integers(8, size=1000)] + 0.3 * rng.normal(size=(1000, 2))
    with pytest.warns(fsbm.FitWarning) as caught:
        model, history = fit(normal(0), target, sigma=0.1, closed_form=False)
    stranded = np.mean(cdist(moved(model, normal(1)), modes).min(1) > 1.3)
    reported = next(p for p in history.problems if "forward outputs lie in empty space" in p)
    assert float(reported.split("%")[0]) / 100 == pytest.approx(stranded, abs=0.05)
    assert [str(warning.message) for warning in caught] == list(history.problems)
    model = fit(normal(0), target, sigma=0.1)[0]
    assert np.mean(cdist(moved(model, normal(1)), modes).min(1) > 1.3) < 0.01


CENTRES = 4 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1], [4, 0]])


def clusters(before, after, move, **options):
    """Each sample's cluster, that of its output, and the history."""
    rng = np.random.default_rng(0)
    types = [rng.choice(len(shares), 1000, p=shares) for shares in (before, after)]
    source, target, known = (
        CENTRES[rows] + 0.5 * rng.normal(size=(len(rows), 2))
        for rows in (*types, np.arange(20) % 4)
    )
    pairs = fsbm.Keypoints.from_pairs(known, known + move + 0.1 * rng.normal(size=known.shape))
    model, history = fit(source, target + move, pairs, **options)
    return types[0], cdist(moved(model, source) - move, CENTRES).argmin(1), history


BEFORE, AFTER = [0.6, 0.2, 0.1, 0.1], [0.1, 0.2, 0.1, 0.6]


@pytest.mark.parametrize("move", [20, 1.5])
def test_types_are_kept_and_other_shares_reported(move):
    with pytest.warns(fsbm.FitWarning, match='shares differ.*`shares="target"`'):
        before, after, history = clusters(BEFORE, AFTER, move)
    assert np.mean(before == after) > 0.99 and "`steps`" not in " ".join(history.problems)


@pytest.mark.filterwarnings("ignore:[12]% of .* lie in empty space")  # Half must change cluster.
def test_either_sides_shares_can_be_asked_for():
    before, after, _ = clusters(BEFORE, AFTER, 20, shares="source")
    assert np.mean(before == after) > 0.99
    _, after, _ = clusters(BEFORE, AFTER, 20, shares="target")
    np.testing.assert_allclose(np.bincount(after) / 1000, AFTER, atol=0.06)


@may_have_problems
def test_a_cluster_that_only_the_target_has_is_reported():
    history = clusters([0.25] * 4, [0.2] * 5, 20)[2]
    assert any("a cluster that the source lacks" in problem for problem in history.problems)
