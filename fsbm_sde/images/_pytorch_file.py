"""Reads tensors from a PyTorch checkpoint, without PyTorch and without running code from it.

A checkpoint is a pickle, which names functions for the reader to import and call. Here no name is
ever imported. The few that describe tensors become plain records, and every other an inert object.
"""

import collections
import io
import math
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_DTYPES = {
    "DoubleStorage": "<f8",
    "FloatStorage": "<f4",
    "HalfStorage": "<f2",
    "LongStorage": "<i8",
    "IntStorage": "<i4",
    "ShortStorage": "<i2",
    "CharStorage": "i1",
    "ByteStorage": "u1",
    "BoolStorage": "?",
}


class _Storage(NamedTuple):
    key: str
    dtype: str
    start: int


class _Tensor(NamedTuple):
    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Inert:
    """Takes whatever a pickle can do to an object, and does nothing."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __call__(self, *args: Any, **kwargs: Any) -> "_Inert":
        return _Inert()

    __setstate__ = __setitem__ = append = extend = add = __call__


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes] | io.BufferedIOBase):
        super().__init__(file, encoding="latin1")
        self.dtypes: dict[str, str] = {}

    def find_class(self, module: str, name: str) -> Any:
        # Functions and classes are made afresh, since a pickle can set attributes on them.
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *fields: _Tensor(*fields[:4])
        if module == "torch._utils" and name == "_rebuild_parameter":
            return lambda tensor, *_: tensor
        if module in ("torch", "torch.cuda") and name in _DTYPES:
            return _DTYPES[name]
        return type("StandIn", (_Inert,), {})

    def persistent_load(self, pid: Any) -> Any:
        if pid[0] != "storage":
            return type("StandIn", (_Inert,), {})
        dtype, key = pid[1:3]
        if dtype not in _DTYPES.values():
            raise ValueError("it holds tensors of an unsupported type, such as bfloat16")
        self.dtypes[key] = dtype
        view = pid[5] if len(pid) > 5 else None  # Old versions could save part of a storage.
        return _Storage(key, dtype, view[1] if view else 0)


def _as_array(tensor: _Tensor, data: bytes) -> np.ndarray:
    dtype = np.dtype(tensor.storage.dtype)
    if math.prod(tensor.shape) * dtype.itemsize > len(data):
        raise ValueError("a tensor is larger than its data")
    offset = (tensor.storage.start + tensor.offset) * dtype.itemsize
    strides = [stride * dtype.itemsize for stride in tensor.strides]
    # Unlike `as_strided`, this constructor refuses a view that reaches outside the buffer.
    return np.ndarray(tensor.shape, dtype, data, offset, strides).copy()


def _select(
    contents: Any, keys: tuple[str, ...], read: Callable[[str], bytes]
) -> dict[str, np.ndarray]:
    for key in keys:
        if not isinstance(contents, dict) or key not in contents:
            raise ValueError(f"it has no entry {key!r}")
        contents = contents[key]
    return {
        name: _as_array(tensor, read(tensor.storage.key))
        for name, tensor in dict.items(contents)
        if isinstance(tensor, _Tensor)
    }


def _read_zip(file: IO[bytes], keys: tuple[str, ...]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        root = names[0].partition("/")[0]
        if f"{root}/byteorder" in names and archive.read(f"{root}/byteorder") != b"little":
            raise ValueError("it was saved on a big-endian machine")
        with archive.open(f"{root}/data.pkl") as pickled:
            contents = _Unpickler(pickled).load()
        return _select(contents, keys, lambda key: archive.read(f"{root}/data/{key}"))


def _read_legacy(file: IO[bytes], keys: tuple[str, ...]) -> dict[str, np.ndarray]:
    # Five pickles (magic number, version, system, contents, order of storages), then the storages.
    if _Unpickler(file).load() != _LEGACY_MAGIC:
        raise ValueError("it was not written by `torch.save`")
    for _ in ("version", "system"):
        _Unpickler(file).load()
    unpickler = _Unpickler(file)
    contents = unpickler.load()
    extents = {}
    for key in _Unpickler(file).load():
        size = int.from_bytes(file.read(8), "little") * np.dtype(unpickler.dtypes[key]).itemsize
        extents[key] = file.tell(), size
        file.seek(size, 1)
    if file.tell() > file.seek(0, 2):
        raise ValueError("it is cut short")

    def read(key: str) -> bytes:
        start, size = extents[key]
        file.seek(start)
        return file.read(size)

    return _select(contents, keys, read)


def read_tensors(path: str | Path, keys: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The tensors in `checkpoint[keys[0]][keys[1]]...`, from either of PyTorch's file formats."""
    with open(path, "rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
        file.seek(0)
        try:
            return (_read_zip if zipped else _read_legacy)(file, keys)
        except Exception as error:  # A damaged pickle can raise nearly anything.
            raise ValueError(
                f"Cannot read {'/'.join(keys)} from the PyTorch checkpoint {path}: {error}. "
                "Check that this is the right file, and that it was downloaded in full."
            ) from error
