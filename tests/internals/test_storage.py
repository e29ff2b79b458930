"""Any tree of plain values and arrays comes back from a file exactly."""

import dataclasses
import json
import re
import sys

import numpy as np
import pyarrow as pa
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import fsbm_sde as fsbm
from fsbm_sde._arrays import storage
from fsbm_sde._model import migration
from fsbm_sde._reference.priors import ScaledPrior

from ..formats.checkpoints import make

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=100)


LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | arrays.arrays(
        st.sampled_from(["bool", "int32", "uint32", "int64", "float16", "float32", "float64"]),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
    ).map(np.transpose)
)
NAMES = st.sampled_from(["a", "a.0", "0", "", "array", "dict", "type", "σ"])
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(NAMES, inner, max_size=3)
        | st.builds(ScaledPrior, inner, inner)
    ),
    max_leaves=8,
)


def exactly(node):
    """A form of the tree in which equality means the same types and the same bits."""
    if isinstance(node, np.ndarray):
        return node.dtype, node.shape, node.tobytes()
    if isinstance(node, ScaledPrior):
        return ScaledPrior, exactly(node.prior), exactly(node.factor)
    if isinstance(node, dict):
        return {name: exactly(value) for name, value in node.items()}
    return [exactly(item) for item in node] if isinstance(node, tuple) else repr(node)


@QUICK
@given(TREES)
def test_any_tree_comes_back_exactly(path, tree):
    storage.write(path, {"model": tree})
    assert exactly(migration.read(path)) == exactly({"model": tree})


def test_names_with_dots_do_not_collide(path):
    contents = {"model": {"a": (np.zeros(1),), "a.0": np.ones(1)}}
    storage.write(path, contents)
    assert exactly(migration.read(path)) == exactly(contents)


def test_a_type_that_the_file_names_is_not_imported(path):
    tree = json.dumps({"model": {"type": "tabnanny.NannyNag", "fields": {}}})
    metadata = {"format": "fsbm_sde", "version": "1", "tree": tree}
    path.write_bytes(safetensors.numpy.save({}, metadata | {"sha256": storage.digest(tree, {})}))
    with pytest.raises(ValueError, match="does not know"):
        fsbm.load(path)
    assert "tabnanny" not in sys.modules


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("storage") / "file.fsbm"


def test_a_file_without_a_model_is_refused(path):
    storage.write(path, {"model": 3})
    with pytest.raises(ValueError, match="holds no model"):
        fsbm.load(path)


def test_costs_that_are_left_out_are_noticed(tmp_path):
    contents = migration.read(make.FOLDER / "plain_9.fsbm")
    rounds = [dataclasses.replace(r, lagrangian=1.0) for r in contents["run"]["rounds"]]
    storage.write(tmp_path / "run", contents | {"run": contents["run"] | {"rounds": tuple(rounds)}})
    with pytest.raises(ValueError, match="differs in `objective`"):
        make.run(make.plain(), checkpoint=tmp_path / "run")


def test_each_class_that_can_be_saved_is_in_a_kept_file():
    kept = b"".join(file.read_bytes() for file in make.FOLDER.parent.glob("*/*.fsbm"))
    found = set(re.findall(r'type\\": \\"(\w+)', kept.decode("latin-1")))
    found |= {migration._CLASSES.get(name) for name in found}
    # These two hold a user's function, so a file has a stand-in for them.
    assert set(storage._STORABLE) - found == {"PotentialGradient", "OverdampedLangevin"}


def test_the_printed_arrow_columns_of_format_9_are_no_names(model, tmp_path, monkeypatch):
    printed = tuple(map(str, pa.table({"a": [1.0], "b": [2.0]}).columns))
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 9)
        dataclasses.replace(model, columns=(printed, ("a", "b"))).save(tmp_path / "old")
    assert fsbm.load(tmp_path / "old").columns == (None, ("a", "b"))
