"""A condition means the same, whatever holds it."""

import collections
import datetime
import unicodedata
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fsbm_sde as fsbm

from ..cases import KEY, brief, normal

Row = collections.namedtuple("Row", "hours dose")
DOSES = pd.DataFrame({"dose": [1.0, 2.0, 4.0], "hours": [1.0, 3.0, 5.0]})
ROW = {"hours": 3.0, "dose": 2.0}
DAYS = pd.Series(pd.to_datetime(["2024-01-01", "2024-01-02"]))
COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "é") for form in ("NFC", "NFD"))
GAP = 100


def fitted_on(first, second=None):
    """Where a fit takes rows under a condition. It was shown the k-th one taking them to k gaps."""
    second = first if second is None else second
    source, target = (
        normal(0, 96, 1),
        normal(1, 96, 1) + GAP * (np.arange(96) % len(second))[:, None],
    )
    model, _ = brief(source, target, conditions=(repeated(first), repeated(second)), sigma=1.0)
    return lambda condition, rows: model.transport(source[:rows], condition=condition, key=KEY)


def repeated(values):
    rows = np.arange(96) % len(values)
    if isinstance(values, list):
        return [values[row] for row in rows]
    return values[rows] if isinstance(values, (np.ndarray, pl.Series)) else values.take(rows)


def places(outputs):
    return np.round(np.ravel(outputs) / GAP).tolist()


@pytest.fixture(scope="module")
def carry():
    return fitted_on(DOSES)


@pytest.mark.parametrize(
    "row",
    [
        ROW,
        Row(**ROW),
        pd.Series(ROW),
        pl.DataFrame(ROW),
        pa.Table.from_pylist([ROW]),
        pa.array([ROW]),
        pd.DataFrame([ROW]).to_records(index=False)[0],
        [ROW, {"dose": 2.0, "hours": 3.0}],
        [Row(**ROW), pd.Series(ROW)],
    ],
)
def test_a_row_goes_by_name(carry, row):
    assert_array_equal(carry(row, 2), carry([2.0, 3.0], 2))


@pytest.mark.parametrize("row", [ROW, Row(**ROW)])
def test_a_traced_row_goes_by_name(carry, row):
    assert_allclose(jax.jit(lambda row: carry(row, 2))(row), carry(ROW, 2), atol=1e-3)


def test_a_row_with_other_names(carry):
    with pytest.raises(ValueError, match="has the columns 'hours', 'dosage', but the fit has"):
        carry(pd.Series({"hours": 3.0, "dosage": 2.0}), 2)
    with pytest.warns(UserWarning, match="goes by position"):
        assert_array_equal(carry(pd.Series({"d": 2.0, "h": 3.0}), 2), carry(ROW, 2))
    assert_array_equal(carry(pd.Series([2.0, 3.0]), 2), carry(ROW, 2))


@pytest.mark.parametrize("index", [[0, 1, 2], [2, 0, 1], ["x", "y", "z"]])
def test_a_series_may_still_be_a_column(index):
    carry = fitted_on(DOSES[["dose"]])
    assert_array_equal(carry(DOSES["dose"].set_axis(index), 3), carry([1.0, 2.0, 4.0], 3))


def test_names_count_though_the_first_side_has_none():
    assert places(fitted_on(DOSES.to_numpy(), DOSES)(ROW, 1)) == [1]


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pl.Series, pa.array])
def test_decimals_are_numbers(kind):
    carry = fitted_on(kind([Decimal("0.50"), Decimal("2.00")]))
    assert_array_equal(carry(Decimal(1), 1), fitted_on([0.5, 2.0])(1.0, 1))


def test_numbers_beside_text_stay_numbers():
    carry = fitted_on([[0.5, "a"], [2.5, "a"], [0.5, "b"], [2.5, "b"]])
    assert_allclose(carry([1.5, "b"], 1), 2.5 * GAP, atol=GAP / 10)


DATES = [
    *(DAYS.astype(f"M8[{unit}]") for unit in ("ns", "us", "s")),
    DAYS.astype("category"),
    DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    list(DAYS),
    list(DAYS.to_numpy()),
    list(DAYS.dt.date),
    DAYS.to_numpy().astype("M8[D]"),
    pl.Series(DAYS),
    pl.Series(DAYS).dt.date(),
    pa.array(DAYS),
]

DURATIONS = [DAYS - DAYS[0], list(DAYS - DAYS[0]), [datetime.timedelta(k) for k in (0, 1)]]


@pytest.mark.parametrize("kinds", [DATES, DURATIONS], ids=["dates", "durations"])
def test_times_are_one_label_in_every_unit_and_container(kinds):
    for first, second in zip(kinds, kinds[::-1], strict=True):
        carry = fitted_on(first, second)
        for given in kinds:
            assert places(carry(given, 2)) == [0, 1] and places(carry(given[1], 1)) == [1]


def test_an_unseen_date_is_named_as_a_date():
    with pytest.raises(ValueError, match=r"'2024-01-03 00:00:00', which .* '2024-01-01 00:00:00'"):
        fitted_on(DATES[0])(np.datetime64("2024-01-03", "ns"), 1)


def test_times_a_nanosecond_apart_stay_apart():
    times = np.datetime64("2024-01-01", "ns") + np.arange(2)
    assert places(fitted_on(times)(list(pd.Series(times)), 2)) == [0, 1]


def test_labels_in_two_normal_forms_are_one(model):
    carry = fitted_on(["a", COMPOSED, DECOMPOSED], ["a", DECOMPOSED])
    assert places(carry([COMPOSED, DECOMPOSED], 2)) == [1, 1]
    shares = model.label_shares(np.zeros((1, 2)), normal(0, 4), [COMPOSED, DECOMPOSED] * 2, key=KEY)
    assert shares.shares.tolist() == [[1]]


@pytest.mark.parametrize("given", ["1.1", 16777216.0, "2024-01-02"])
def test_labels_that_are_only_alike_stay_apart(given):
    with pytest.raises(ValueError, match="never saw"):
        fitted_on(["1.10", "16777217", "2024-01-01"])(given, 1)


def test_a_null_among_arrow_categories_is_refused(model):
    labels = pa.chunked_array([pa.array(["a", None, "b"]).dictionary_encode()])
    with pytest.raises(ValueError, match="no value in row 1"):
        fsbm.init(normal(0, 3), normal(1, 3), key=KEY, conditions=(labels, labels))
    with pytest.raises(ValueError, match="none in row 1"):
        model.label_shares(np.zeros((1, 2)), normal(0, 3), labels, key=KEY)
