"""What few rows bear out."""

import numpy as np
import pytest

from fsbm_sde._defaults.standardise import borrowed_rows
from fsbm_sde._defaults.structure import span_of_rows, structure

from ..cases import KEY


def factored(rows, dim, rank, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(2, rows, rank)) @ rng.normal(size=(rank, dim))
    return np.float32(signal + 0.3 * rng.normal(size=signal.shape))


@pytest.mark.parametrize(("rows", "dim"), [(20, 300), (1000, 2), (1000, 30)])
def test_independent_normal_columns_have_no_structure(rows, dim):
    assert structure(*factored(rows, dim, 0), correlates=True).value is None


@pytest.mark.parametrize(("rows", "dim"), [(49, 50), (100, 300)])
def test_left_out_rows_find_the_rank(rows, dim):
    assert 6 <= structure(*factored(rows, dim, 3), correlates=True).value.basis.shape[1] <= 8


def test_only_the_columns_that_are_not_normal_get_a_shape():
    source, target = factored(300, 4, 0)
    target[:, 2] = np.exp(3 * target[:, 2])
    shaped = structure(source, target, correlates=True).value.shaped
    assert shaped[2] and shaped.sum() <= 2  # A normal one passes for shaped one time in ten.


def test_the_span_holds_every_row_of_a_wide_table():
    source, target = factored(10, 200, 2)
    basis, standard = span_of_rows(source, target), (target - target.mean(0)) / target.std(0)
    np.testing.assert_allclose(standard @ basis @ basis.T, standard, atol=1e-4)
    assert basis.shape == (200, 20) and span_of_rows(*factored(100, 200, 2)) is None


def test_small_sides_share_rows_only_if_a_shift_is_all_that_differs():
    source, target = factored(49, 50, 3)
    more = borrowed_rows(source, target + 5, KEY).value
    np.testing.assert_allclose(more[0].mean(0), source.mean(0), atol=1e-4)
    one_wider = target * np.r_[3, np.ones(49)].astype(np.float32)
    for other in (one_wider, factored(49, 50, 3, seed=1)[0]):
        assert borrowed_rows(source, other, KEY).value is None
