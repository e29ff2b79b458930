"""The file format: a tree of built-in modules, as JSON and arrays in one safetensors file."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import numpy as np
import safetensors
import safetensors.numpy

from .atomic_write import write_atomically

FilePath: TypeAlias = str | os.PathLike[str]
FORMAT_VERSION = 11
_FORMAT = "fsbm_sde"
_Class = TypeVar("_Class", bound=type)
_STORABLE: dict[str, type] = {}
Arrays: TypeAlias = dict[str, np.ndarray]


def storable(cls: _Class) -> _Class:
    """Lets files hold this dataclass. To rename it or a field, see `_model/migration.py`."""
    _STORABLE[cls.__name__] = cls
    return cls


def _encode(node: Any, path: str, arrays: Arrays) -> Any:
    if eqx.is_array(node):
        while path in arrays:  # A dict's keys may hold dots themselves.
            path += "'"
        arrays[path] = np.array(node, order="C")
        return {"array": path}
    if node is None or isinstance(node, str | int | float):
        return node
    if type(node) is tuple:
        return [_encode(item, f"{path}.{i}", arrays) for i, item in enumerate(node)]
    if type(node) is dict and all(isinstance(name, str) for name in node):
        return {"dict": {name: _encode(v, f"{path}.{name}", arrays) for name, v in node.items()}}
    if _STORABLE.get(name := type(node).__name__) is type(node):
        fields = {
            field.name: getattr(node, field.name) for field in dataclasses.fields(_STORABLE[name])
        }
        return {"type": name, "fields": _encode(fields, path, arrays)["dict"]}
    raise TypeError(f"{type(node).__name__} is not a built-in part.")


def decode(node: Any, arrays: Arrays) -> Any:
    if isinstance(node, list):
        return tuple(decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "dict" in node:
        return {name: decode(value, arrays) for name, value in node["dict"].items()}
    cls = _STORABLE[node["type"]]  # A name only ever selects from this table; nothing is imported.
    instance, saved = object.__new__(cls), node["fields"]
    for field in dataclasses.fields(cls):
        value = saved.get(field.name) if field.default is None else saved[field.name]
        object.__setattr__(instance, field.name, decode(value, arrays))
    return instance


def is_storable(tree: Any) -> bool:
    try:
        _encode(tree, "", {})
    except TypeError:
        return False
    return True


def digest(text: str, arrays: Arrays) -> str:
    """A SHA-256 of the text and of each array's name, type, shape and bytes."""
    sha = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        sha.update(f"{name}:{array.dtype.name}:{list(array.shape)}".encode())
        sha.update(array.tobytes())
    return sha.hexdigest()


def encode(contents: dict[str, Any]) -> tuple[str, Arrays]:
    arrays: Arrays = {}
    return json.dumps(
        {name: _encode(node, name, arrays) for name, node in contents.items()}
    ), arrays


def write(path: FilePath, contents: dict[str, Any]) -> None:
    """Replaces `path` in one step: a reader, or a crash, finds the old file or the new one."""
    tree, arrays = encode(contents)
    metadata = {"format": _FORMAT, "version": str(FORMAT_VERSION), "tree": tree}
    data = safetensors.numpy.save(arrays, metadata | {"sha256": digest(tree, arrays)})
    write_atomically(path, data)


def read(path: Path) -> tuple[int, str, Arrays]:
    """A sound file's version, tree and arrays."""
    with path.open("rb") as file:
        head = file.read(9)
    foreign = f"{path} is not an fsbm_sde file. Pass one that `save` or `checkpoint=` wrote."
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            ours = metadata.get("format") == _FORMAT
            arrays = {name: file.get_tensor(name) for name in file.keys() if ours}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        if len(head) == 9 and not head.endswith(b"{"):
            raise ValueError(foreign) from error
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Restore it from a copy, or fit again."
        ) from error
    if not ours:
        raise ValueError(foreign)
    version, tree = metadata.get("version", ""), metadata.get("tree", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "fsbm_sde reads. Upgrade fsbm_sde."
        )
    if (
        not version.isdecimal()
        or int(version) < 1
        or metadata.get("sha256") != digest(tree, arrays)
    ):
        raise ValueError(f"{path} is damaged: its checksum fails. Restore it from a copy.")
    return int(version), tree, arrays


def save_model(path: FilePath, model: Any) -> None:
    """A checkpoint is never erased. That of this very model opens as it already, and stays."""
    try:
        _, tree, arrays = read(file := Path(path).expanduser())
    except (OSError, ValueError):
        return write(path, {"model": model})
    if "run" not in (contents := json.loads(tree)):
        return write(path, {"model": model})
    theirs = {name: array for name, array in arrays.items() if name.startswith("model")}
    if digest(json.dumps({"model": contents["model"]}), theirs) != digest(
        *encode({"model": model})
    ):
        raise ValueError(
            f"{file} is the checkpoint of another model, whose run would be lost. It is untouched. "
            "Save to another path, or delete the file first."
        )
