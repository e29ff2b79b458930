"""Input as people hold it gives the clean array, or a message that names the cause."""

import anndata
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import fsbm_sde as fsbm

KEY = jr.key(0)
CLEAN = np.array([[0, 1], [2, 0], [250, 3]], np.float32)
FRAME = pd.DataFrame(CLEAN, columns=["a", "b"], index=[7, 3, 5])
KINDS = {
    "list": CLEAN.tolist(),
    "list of arrays": list(CLEAN),
    "jax": jnp.asarray(CLEAN),
    "bfloat16": jnp.asarray(CLEAN, jnp.bfloat16),
    "fortran order": np.asfortranarray(CLEAN),
    "masked": np.ma.masked_invalid(CLEAN),
    "frame": FRAME,
    "frame of mixed types": FRAME.astype({"a": "Int64", "b": object}),
    "frame of whole numbers": FRAME.astype(int),
    "polars": pl.DataFrame({"a": [0, 2, 250], "b": [1.0, 0, 3]}),
    "polars of decimals": pl.DataFrame(CLEAN).cast(pl.Decimal(9, 2)),
    "AnnData": anndata.AnnData(CLEAN),
    "sparse AnnData": anndata.AnnData(sparse.csr_matrix(CLEAN)),
    "view of an AnnData": anndata.AnnData(np.vstack([CLEAN, CLEAN]))[:3],
    "csr_matrix": sparse.csr_matrix(CLEAN),
    "coo_array": sparse.coo_array(CLEAN),
    "dense matrix": sparse.csr_matrix(CLEAN).todense(),
} | {kind: CLEAN.astype(kind) for kind in ("uint8", "int64", "float16", "float64", ">f4", "O")}


def read(x, dim=2):
    """Paths begin at their starts, so this is `x` as a model reads it."""
    return np.asarray(fsbm.LightSB.random(dim, key=KEY).trajectories(x, [0], key=KEY))[:, 0]


def assert_clean(data, expected=CLEAN):
    np.testing.assert_array_equal(read(data, expected.shape[1]), expected, strict=True)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_clean_array(kind):
    assert_clean(KINDS[kind])


@pytest.mark.parametrize("matrix", [CLEAN, sparse.csr_matrix(CLEAN)], ids=["dense", "sparse"])
def test_an_anndata_that_stays_on_disk(tmp_path, matrix):
    anndata.AnnData(matrix).write_h5ad(tmp_path / "cells.h5ad")
    assert_clean(anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"))


@pytest.mark.slow
def test_torch_tensors():
    import torch

    tensor = torch.tensor(CLEAN)
    for data in (tensor.long(), tensor.bfloat16(), tensor.to_sparse(), tensor.requires_grad_()):
        assert_clean(data)


@pytest.mark.parametrize("data", [CLEAN[:, 0], [0, 2, 250], FRAME["a"], FRAME["a"].astype("Int64")])
def test_a_flat_vector_is_one_dimensional_samples(data):
    assert_clean(data, CLEAN[:, :1])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.assign(label=["u", "v", "w"]), "column 'label' is not numeric"),
        (FRAME.assign(label=pd.Categorical([1, 2, 1])), "column 'label' is not numeric"),
        (FRAME.assign(day=pd.Timestamp("2020-01-01")), "column 'day' is not numeric"),
        (FRAME.assign(b=pd.array([1, None, 2], "Int64")), "NaN in row 1, column 1"),
        (pl.DataFrame({"a": [1], "label": ["u"]}), "column 'label' is not numeric"),
        (pl.DataFrame({"a": [1, 2], "b": [True, None]}), "NaN in row 1, column 1"),
        (pl.LazyFrame(CLEAN), r"lazy. Pass `x.collect\(\)`"),
        (anndata.AnnData(shape=(3, 2)), "no `.X`"),
        (np.ma.masked_equal(CLEAN, 250), "NaN in row 2, column 0"),
        ([[1, 2], [3, 4], [5]], "ragged rows: row 2 has 1, row 0 has 2"),
        ([[1, 2], [3, None]], "NaN in row 1, column 1"),
        ([["1", "2"]], "text"),
        ("cells.csv", "text"),
        ({"a": [1, 2]}, "not numeric"),
        (CLEAN + 1j, "complex"),
        ([[1e30]], "too large for float32"),
        ([], "empty"),
        (3.0, r"shape \(\)"),
        (np.zeros((2, 3, 4)), "Flatten each sample"),
    ],
)
def test_errors_name_the_argument_and_the_cause(data, message):
    with pytest.raises(ValueError, match=f"`x`.*{message}"):
        read(data)


def test_old_and_new_keys_agree():
    model, keys = fsbm.LightSB.random(2, key=KEY), (jr.PRNGKey(3), np.asarray(jr.PRNGKey(3)))
    for key in keys:
        np.testing.assert_array_equal(*(model.transport(CLEAN, key=k) for k in (key, jr.key(3))))
