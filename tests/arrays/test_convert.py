"""Input as people hold it gives the clean array, or a message that names the cause."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from fsbm_sde._arrays.checks import as_key
from fsbm_sde._arrays.convert import as_samples
from fsbm_sde._arrays.sides import read_sides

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
    "csr_matrix": sparse.csr_matrix(CLEAN),
    "coo_array": sparse.coo_array(CLEAN),
    "dense matrix": sparse.csr_matrix(CLEAN).todense(),
} | {kind: CLEAN.astype(kind) for kind in ("uint8", "int64", "float16", "float64", ">f4", "O")}


def assert_clean(data, expected=CLEAN):
    found = as_samples(data, "x")
    assert type(found) is np.ndarray
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_clean_array(kind):
    assert_clean(KINDS[kind])


def test_torch_tensors():
    torch = pytest.importorskip("torch")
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
        as_samples(data, "x")


def test_frames_whose_columns_differ_in_order_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"`target` \['b', 'a'\] differ in order"):
        read_sides(FRAME, FRAME[["b", "a"]], 0, rng)
    _, renamed = read_sides(FRAME, FRAME.set_axis(["c", "d"], axis=1), 0, rng)
    np.testing.assert_array_equal(renamed, CLEAN)


def test_old_and_new_keys_agree():
    for key in (jr.key(3), jr.PRNGKey(3), np.asarray(jr.PRNGKey(3))):
        np.testing.assert_array_equal(jr.key_data(as_key(key)), [0, 3])
