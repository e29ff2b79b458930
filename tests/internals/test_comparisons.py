"""The comparisons behind the check, on samples whose faults are known."""

import numpy as np
import pytest
from scipy.stats import norm

from fsbm_sde._stats.classifier import separate
from fsbm_sde._stats.columns import compare_columns
from fsbm_sde._stats.neighbours import Neighbours, originals, standardised

LAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy": lambda rng, shape: rng.standard_t(2, shape),
    "skewed": lambda rng, shape: rng.lognormal(0, 1.5, shape),
    "counts": lambda rng, shape: rng.poisson(0.7, shape).astype(float),
}


def two(rows=800, dim=5, law="normal", seed=0):
    return LAWS[law](np.random.default_rng(seed), (2, rows, dim))


def near(sample, reference):
    return Neighbours.of(standardised(sample, reference))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("rows", "dim"), [(30, 100), (800, 1), (800, 6)])
def test_two_samples_of_one_law_show_nothing(law, rows, dim):
    a, b = two(rows, dim, law)
    gaps, told = compare_columns(a, b), separate(a, b)
    assert not (gaps.wrong_spread(0.005) | gaps.wrong_law(0.005) | gaps.lacks_repeats(0.005)).any()
    assert told.auc < 0.5 + 3 * told.error


def test_each_columns_fault_is_told_apart_in_any_units():
    a, b = two(2000)
    a[:, 1] *= 0.8
    a[:, 2] += 0.6
    b[:, 3] = b[:, 3].clip(0)
    a[:, 3] = a[:, 3].clip(0) + 0.01 * a[:, 0]
    gaps = compare_columns(*(x * [1e4, 1e-4, 1, 10, 1] for x in (a, b)))
    assert np.flatnonzero(gaps.wrong_spread(0.005)).tolist() == [1]
    assert np.flatnonzero(gaps.wrong_law(0.005)).tolist() == [2]
    assert np.flatnonzero(gaps.lacks_repeats(0.005)).tolist() == [3]
    assert gaps.ratio[1] == pytest.approx(0.8, abs=0.05)
    assert set(gaps.worst_first()[:3]) == {1, 2, 3}


def test_the_auc_of_a_shift_is_near_the_best_possible():
    a, b = two()
    assert separate(a + 1 / 5**0.5, b).auc == pytest.approx(norm.cdf(0.5**0.5), abs=0.03)


def test_the_classifier_sees_what_no_column_shows():
    a, b = two(dim=2)
    tied = np.c_[b[:, 0], 0.9 * b[:, 0] + 0.19**0.5 * b[:, 1]]
    crossed = np.c_[b[:, 0], np.sign(b[:, 1]) * np.abs(b[:, 0])]
    assert separate(a, tied).auc > 0.75 and separate(a, tied).by == "spreads and correlations"
    assert separate(a, crossed).auc > 0.9 and separate(a, crossed).by == "fine structure"
    assert not compare_columns(a, crossed).differ(0.005)


@pytest.mark.parametrize("dim", [2, 40])
def test_strays_and_missed_groups_are_counted(dim):
    a, b = two(dim=dim)
    a[:400] += 12
    b[:400] += 12
    assert near(a, b).alone().mean() < 0.01
    a[:40] -= 6
    b[-80:] -= 12
    strays, missed = near(a, b).alone()
    assert strays[:40].mean() > 0.9 and strays[40:].mean() < 0.01
    assert missed[-80:].all() and missed[:-80].mean() < 0.01


@pytest.mark.parametrize("dim", [1, 2, 30])
def test_copies_are_counted_against_what_chance_gives(dim):
    a, b = two(dim=dim)
    fresh, real = near(a, b).copies().mean(1)
    assert fresh == pytest.approx(real, abs=0.06)
    assert near(b[::-1] + 1e-5 * a, b).copies()[0].mean() > 0.95


def test_repeated_rows_are_found_unless_the_data_is_discrete():
    rows = two(50)[0]
    np.testing.assert_array_equal(originals(np.tile(rows, (3, 1))), np.arange(150) % 50)
    np.testing.assert_array_equal(originals(two(law="counts")[0]), np.arange(800))
