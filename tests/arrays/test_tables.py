"""One rule for column names holds for every kind of table, and for every reader of one."""

import collections
import dataclasses
import datetime
import decimal
import unicodedata
import warnings

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import fsbm_sde as fsbm

from ..cases import KEY, SOURCE, TARGET, brief, handed_to_the_coupling

X, Y = np.float32(SOURCE[:40]), np.float32(TARGET[:40])
AB, BA = pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame(Y[:, ::-1], columns=["b", "a"])
Row = collections.namedtuple("Row", "b a")


class DataArray:
    """As much of xarray's as is read."""

    ndim, dims, coords = 2, ("row", "column"), None

    def __init__(self, frame):
        self.values, self.indexes = frame.to_numpy(), {"column": frame.columns}

    def __array__(self, dtype=None, copy=None):
        return self.values


class Tensor:
    """Like PyTorch's when it requires gradients, it converts only once detached."""

    def __init__(self, values, is_detached=False):
        self.values, self.is_detached = np.asarray(values), is_detached

    def __array__(self, dtype=None, copy=None):
        return self.numpy()

    def numpy(self):
        if not self.is_detached:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        return self.values

    def detach(self):
        return Tensor(self.values, True)

    def is_floating_point(self):
        return True

    cpu = to_dense = double = lambda self: self


KINDS = {
    "Arrow table": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
    "structured array": lambda frame: frame.to_records(index=False),
    "polars struct": lambda frame: pl.from_pandas(frame).to_struct(),
    "DataArray": DataArray,
}


def sides(source, target):
    return handed_to_the_coupling(source, target)[:2]


def series(snapshots, times=(0, 1, 2), **options):
    sizes = {"steps": 10, "bridges": 256, "rounds": 2, "progress": False}
    with warnings.catch_warnings(action="ignore", category=fsbm.FitWarning):  # It is too short.
        return fsbm.fit_snapshots(snapshots, times, key=KEY, **sizes, **options)[0]


def with_columns(model, source, target):
    return dataclasses.replace(model, columns=(source, target))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_tables_are_matched_by_name(kind):
    assert_array_equal(sides(kind(AB), kind(BA)), (X, Y))


def test_a_fit_on_arrow_tables_keeps_their_names():
    state = fsbm.init(pa.table(AB), pa.table(BA), key=KEY, coupling=fsbm.IndependentCoupling())
    assert state.model.columns == (("a", "b"), ("a", "b"))


def test_names_in_two_normal_forms_are_one():
    first, second = (unicodedata.normalize(form, "é") for form in ("NFC", "NFD"))
    frames = AB.rename(columns={"a": first}), BA.rename(columns={"a": second})
    assert_array_equal(sides(*frames)[1], Y)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2"], "column 'b' is not numeric"),
        (pa.array([1, 2]).dictionary_encode(), "column 'b' is not numeric"),
        ([datetime.date(2024, 1, 1)] * 2, "column 'b' is not numeric"),
        ([[1.0], [2.0]], "column 'b' is not numeric"),
        ([1, None], "NaN in row 1, column 1"),
        ([True, None], "NaN in row 1, column 1"),
        ([decimal.Decimal(1), None], "NaN in row 1, column 1"),
    ],
)
def test_arrow_columns_are_refused_as_pandas_are(column, message):
    with pytest.raises(ValueError, match=message):
        sides(pa.table({"a": [1.0, 2.0], "b": column}), Y)


def test_other_tables_are_refused_with_the_remedy():
    reader = pa.table(AB).to_reader()
    for arguments in ({"source": reader}, {"conditions": (reader, None)}):
        with pytest.raises(ValueError, match=r"RecordBatchReader.*`pyarrow.table\("):
            fsbm.init(**{"source": X, "target": Y, "key": KEY} | arguments)


@pytest.mark.parametrize("kind", [pd.DataFrame, pa.table, pl.from_pandas])
def test_a_column_keeps_its_digits_and_its_instants(kind):
    instants = ["2024-10-27T00:30", "2024-10-27T01:00", "2024-10-27T02:30"]  # The clocks go back.
    frame = {
        "t": pd.to_datetime(2 * instants, utc=True).tz_convert("Europe/Berlin"),
        "track": pd.array([2**60] * 3 + [2**60 + 1] * 3, "Int64"),
        "x": np.arange(6.0),
    }
    routes = fsbm.Keypoints.from_table(kind(pd.DataFrame(frame)))
    np.testing.assert_allclose(routes.at(0.25), [[1], [4]], atol=1e-4)


def test_default_labels_go_by_position(model):
    shuffled, plain = pd.DataFrame(X, columns=[1, 0]), pd.DataFrame(X)
    fitted = with_columns(model, ("1", "0"), ("1", "0"))
    assert_array_equal(fitted.transport(plain, key=KEY), model.transport(X, key=KEY))
    assert_array_equal(sides(shuffled, plain)[1], X)
    space = fsbm.latent.LinearLatent.fit(shuffled, 2)
    assert_array_equal(space.encode(plain), space.encode(X))


def test_default_labels_do_not_hide_the_names_of_later_tables():
    models = series([pd.DataFrame(X), AB + 1, BA]), series([X, X + 1, Y])
    assert_array_equal(*(model.transport(X, key=KEY) for model in models))


@pytest.mark.parametrize(
    "sigma",
    [{"b": 2, "a": 1}, Row(2, 1), pl.DataFrame({"b": 2, "a": 1}), pa.table({"b": [2], "a": [1]})],
)
def test_a_sigma_for_each_column_goes_by_name(sigma):
    assert fsbm.init(AB, BA, key=KEY, sigma=sigma).model.sigma == pytest.approx([1, 2])
    assert series([AB, BA], [0, 4], sigma=sigma).sigma.ravel() == pytest.approx([1, 2])


@pytest.mark.parametrize("source", [AB.rename(columns={"b": "c"}), X])
def test_a_dictionary_of_sigmas_needs_the_columns_names(source):
    with pytest.raises(ValueError, match="`sigma` has the keys 'a', 'b', but `source` has"):
        fsbm.init(source, Y, key=KEY, sigma={"a": 1, "b": 2})


def test_a_known_gaussian_goes_by_name():
    expected = fsbm.metrics.gaussian_kl(X, Y.mean(0), np.cov(Y.T))
    assert fsbm.metrics.gaussian_kl(AB, BA.mean(), BA.cov()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("matrix", [X, sparse.csr_matrix(X)], ids=["dense", "sparse"])
def test_the_raw_part_of_an_anndata(model, matrix, tmp_path):
    cells = anndata.AnnData(matrix, var=pd.DataFrame(index=["a", "b"]))
    cells.raw = cells
    cells.write_h5ad(tmp_path / "cells.h5ad")
    for raw in (cells.raw, anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r").raw):
        assert_array_equal(sides(raw, BA), (X, Y))
        assert list(model.to_frame(Y, raw).columns) == ["a", "b"]


def test_an_embedding_comes_back_with_the_cells_names(model):
    cells = anndata.AnnData(np.zeros((40, 7)))
    expected = pd.DataFrame(Y, index=cells.obs_names)
    pd.testing.assert_frame_equal(model.to_frame(Y, like=cells), expected)


def test_columns_of_several_levels_are_kept():
    columns = pd.MultiIndex.from_tuples([("x", 1), ("x", 2)], names=["gene", "probe"])
    frame = AB.set_axis(columns, axis=1)
    moved = brief(frame, frame + 1)[0].to_frame(X, like=frame.iloc[:, ::-1])
    pd.testing.assert_frame_equal(moved, frame)
    moved = brief(AB, frame + 1)[0].to_frame(X, like=AB)
    pd.testing.assert_frame_equal(moved, frame, check_names=False)


def test_lists_of_tensors_that_require_gradients():
    for rows in (list(map(Tensor, X)), [tuple(map(Tensor, row)) for row in X]):
        assert_array_equal(sides(rows, Y)[0], X)
        models = (brief(X, Y, conditions=(each, each))[0] for each in (rows, X))
        assert_array_equal(*(model.transport(X, key=KEY, condition=rows) for model in models))


@pytest.mark.parametrize("sampler", [lambda n: X, lambda: X, lambda key, n, dim: X])
def test_a_sampler_is_told_its_arguments(sampler):
    with pytest.raises(ValueError, match=r"sampler `target` takes \(.*\(key, n\)"):
        sides(X, sampler)


def test_a_sampler_keeps_its_own_errors():
    with pytest.raises(TypeError, match="has no len"):
        sides(X, lambda key, n: len(n))


def test_a_sampler_of_frames_goes_by_name():
    def sampler(frame):
        return lambda key, n: frame.iloc[np.arange(n) % len(frame)]

    assert_array_equal(sides(AB, sampler(BA))[1][: len(Y)], Y)
    with pytest.raises(ValueError, match="columns of `target` in another order"):
        sides(sampler(AB), BA)
