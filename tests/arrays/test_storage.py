"""The file format: what goes in comes out, and anything else is refused with its cause."""

import errno
import os
import pickle
import re
import stat
import sys
import time

import equinox as eqx
import jax
import numpy as np
import pytest
import safetensors
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st

import fsbm_sde as fsbm

from ..cases import KEY

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=100)
MODEL, OTHER = (fsbm.LightSB.random(2, key=KEY, sigma=sigma) for sigma in (1.0, 2.0))


def holds(path, model):
    return eqx.tree_equal(*jax.tree.map(np.asarray, (fsbm.load(path), model)))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("storage") / "file.fsbm"


@pytest.fixture(scope="module")
def intact(path):
    MODEL.save(path)
    return path.read_bytes()


def assert_refused(path, cause):
    with pytest.raises(ValueError, match=f"{re.escape(str(path))}.*{cause}"):
        fsbm.load(path)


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
        assert holds(path, MODEL)
    except ValueError as error:
        assert str(path) in str(error)


def test_a_changed_weight_fails_the_checksum(path, intact):
    path.write_bytes(intact[:-1] + b"\x00")
    assert_refused(path, "checksum")


@pytest.mark.parametrize(
    "data",
    [pickle.dumps({"model": 1}), b"x,y\n1,2\n3,4\n", safetensors.numpy.save({"w": np.zeros(2)})],
    ids=["pickle", "text", "safetensors"],
)
def test_foreign_files_are_refused(path, data):
    path.write_bytes(data)
    assert_refused(path, "not an fsbm_sde file")


def test_a_newer_file_asks_for_an_upgrade(path, intact):
    path.write_bytes(re.sub(rb'"version":"\d\d"', b'"version":"99"', intact))
    assert_refused(path, "newer.*Upgrade")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    MODEL.save(tmp_path / "file")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        OTHER.save(tmp_path / "file")
    assert holds(tmp_path / "file", MODEL)
    assert os.listdir(tmp_path) == ["file"]


def test_a_write_removes_only_its_own_leftovers(tmp_path):
    others = [".run1.0123abcd.partial", ".run[1].notes.partial"]
    for name in [*others, ".run[1].0123abcd.partial"]:
        (tmp_path / name).touch()
    MODEL.save(tmp_path / "run[1]")
    assert set(os.listdir(tmp_path)) == {*others, "run[1]"}


def test_overlapping_writes_leave_one_whole_file(tmp_path, monkeypatch):
    def overtake(descriptor):
        monkeypatch.undo()
        MODEL.save(tmp_path / "file")

    monkeypatch.setattr(os, "fsync", overtake)
    OTHER.save(tmp_path / "file")
    assert holds(tmp_path / "file", MODEL)
    assert os.listdir(tmp_path) == ["file"]


posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes.")


@pytest.fixture
def umask():
    before = os.umask(0o027)
    yield
    os.umask(before)


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o400, 0o640, 0o666], ids=oct)
def test_a_write_keeps_the_mode_and_is_never_more_open(tmp_path, monkeypatch, umask, mode):
    def watched_open(*args, real=os.open):
        descriptor = real(*args)
        first_modes.append(stat.S_IMODE(os.fstat(descriptor).st_mode))
        return descriptor

    file, first_modes = tmp_path / "file", []
    OTHER.save(file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o640
    file.chmod(mode)
    (tmp_path / "link").symlink_to(file)
    monkeypatch.setattr(os, "open", watched_open)
    MODEL.save(tmp_path / "link")
    assert stat.S_IMODE(file.stat().st_mode) == mode
    assert first_modes == [mode & 0o700]
    assert holds(file, MODEL)


@posix_only
def test_a_write_keeps_the_owner_or_gives_the_new_group_nothing(tmp_path, monkeypatch):
    def as_anothers(path, real=os.stat, **options):
        found = real(path, **options)
        return os.stat_result((*found[:4], 1234, 5678, *found[6:])) if path == file else found

    file, asked = tmp_path.resolve() / "file", []
    file.touch()
    file.chmod(0o640)
    with monkeypatch.context() as patch:  # Only root could really give the file away.
        patch.setattr(os, "stat", as_anothers)
        patch.setattr(os, "fchown", lambda _, *owners: asked.extend(owners))
        MODEL.save(file)
    assert {1234, 5678} <= set(asked) and stat.S_IMODE(file.stat().st_mode) == 0o600


@posix_only
@pytest.mark.parametrize("name", ["a" * 101, "a" * 240, "a" * 255, "σ" * 127], ids=len)
def test_a_long_name_works_and_its_leftovers_are_tidied(tmp_path, monkeypatch, name):
    sibling = name[:-1] + "b"
    with monkeypatch.context() as killed:
        killed.setattr(os, "replace", lambda *paths: None)
        killed.setattr(os, "unlink", lambda path: None)
        MODEL.save(tmp_path / sibling)
        (of_sibling,) = os.listdir(tmp_path)
        MODEL.save(tmp_path / name)
    assert len(os.listdir(tmp_path)) == 2
    MODEL.save(tmp_path / name)
    assert set(os.listdir(tmp_path)) == {name, of_sibling}
    assert holds(tmp_path / name, MODEL)


def test_a_refused_replacement_is_tried_again_but_not_for_ever(tmp_path, monkeypatch):
    def replace(source, target, real=os.replace):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    refusals = iter(range(3))
    OTHER.save(tmp_path / "file")
    refusals = iter(range(100))
    with pytest.raises(PermissionError, match="Access is denied"):
        MODEL.save(tmp_path / "file")
    assert holds(tmp_path / "file", OTHER)
    assert os.listdir(tmp_path) == ["file"]


@posix_only
@pytest.mark.parametrize(
    ("name", "number"),
    [("folder", errno.EISDIR), ("file/model", errno.ENOTDIR), ("a" * 300, errno.ENAMETOOLONG)],
    ids=["a folder", "under a file", "too long"],
)
def test_a_failed_write_names_the_path_as_it_was_given(tmp_path, monkeypatch, name, number):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=name) as caught:
        MODEL.save(name)
    assert (caught.value.errno, caught.value.filename) == (number, name)
    assert "partial" not in str(caught.value)
    assert set(os.listdir(tmp_path)) == {"file", "folder"}
