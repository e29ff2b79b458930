"""The file format: what goes in comes out, and anything else is refused with its cause."""

import json
import os
import pickle
import re
import sys

import numpy as np
import pytest
import safetensors
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fsbm_sde._arrays import storage
from fsbm_sde._sde.priors import ScaledPrior

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=100)
CONTENTS = {"model": (np.arange(6, dtype=np.float32).reshape(2, 3), "Heun", 0.25)}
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


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("storage") / "file.fsbm"


@pytest.fixture(scope="module")
def intact(path):
    storage.write(path, CONTENTS)
    return path.read_bytes()


def assert_refused(path, cause):
    with pytest.raises(ValueError, match=f"{re.escape(str(path))}.*{cause}"):
        storage.read(path)


@QUICK
@given(TREES)
def test_any_tree_comes_back_exactly(path, tree):
    storage.write(path, {"model": tree})
    assert exactly(storage.read(path)) == exactly({"model": tree})


def test_names_with_dots_do_not_collide(path):
    contents = {"model": {"a": (np.zeros(1),), "a.0": np.ones(1)}}
    storage.write(path, contents)
    assert exactly(storage.read(path)) == exactly(contents)


def test_a_file_cut_anywhere_is_called_truncated(path, intact):
    for length in range(len(intact)):
        path.write_bytes(intact[:length])
        assert_refused(path, "truncated")


@QUICK
@given(st.data())
def test_a_changed_byte_never_changes_the_contents_unnoticed(path, intact, data):
    damaged = bytearray(intact)
    damaged[data.draw(st.integers(0, len(intact) - 1))] ^= data.draw(st.integers(1, 255))
    path.write_bytes(damaged)
    try:
        assert exactly(storage.read(path)) == exactly(CONTENTS)
    except ValueError as error:
        assert str(path) in str(error)


def test_a_changed_weight_fails_the_checksum(path, intact):
    path.write_bytes(intact[:-1] + b"\x00")
    assert_refused(path, "checksum")


@pytest.mark.parametrize(
    "data",
    [pickle.dumps(CONTENTS), b"x,y\n1,2\n3,4\n", safetensors.numpy.save({"w": np.zeros(2)})],
    ids=["pickle", "text", "safetensors"],
)
def test_foreign_files_are_refused(path, data):
    path.write_bytes(data)
    assert_refused(path, "not an fsbm_sde file")


def test_a_newer_file_asks_for_an_upgrade(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        storage.write(path, CONTENTS)
    assert_refused(path, "newer.*Upgrade")


def test_a_type_that_the_file_names_is_not_imported(path):
    tree = json.dumps({"model": {"type": "tabnanny.NannyNag", "fields": {}}})
    metadata = {"format": "fsbm_sde", "version": "1", "tree": tree}
    path.write_bytes(safetensors.numpy.save({}, metadata | {"sha256": storage.digest(tree, {})}))
    assert_refused(path, "does not know")
    assert "tabnanny" not in sys.modules


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    storage.write(tmp_path / "file", CONTENTS)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        storage.write(tmp_path / "file", {"model": 1})
    assert exactly(storage.read(tmp_path / "file")) == exactly(CONTENTS)
    assert os.listdir(tmp_path) == ["file"]


def test_a_write_removes_only_its_own_leftovers(tmp_path):
    others = [".run1.0123abcd.partial", ".run[1].notes.partial"]
    for name in [*others, ".run[1].0123abcd.partial"]:
        (tmp_path / name).touch()
    storage.write(tmp_path / "run[1]", CONTENTS)
    assert set(os.listdir(tmp_path)) == {*others, "run[1]"}


def test_overlapping_writes_leave_one_whole_file(tmp_path, monkeypatch):
    def overtake(descriptor):
        monkeypatch.undo()
        storage.write(tmp_path / "file", CONTENTS)

    monkeypatch.setattr(os, "fsync", overtake)
    storage.write(tmp_path / "file", {"model": 1})
    assert exactly(storage.read(tmp_path / "file")) == exactly(CONTENTS)
    assert os.listdir(tmp_path) == ["file"]
