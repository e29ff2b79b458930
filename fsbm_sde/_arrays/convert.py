"""Turns data, as people hold it, into checked float32 arrays."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from . import frames
from .devices import unsharded
from .types import AnyArray, Data, HostPoints, Points, array_module, is_traced

_MOST_DENSE = 2**30  # Values. A fit holds several copies, of up to 8 GB each.


def without_tensors(data: Data) -> Data:
    """With an array for each PyTorch tensor, at any depth of a list."""
    if isinstance(data, list | tuple):
        return [without_tensors(item) for item in data]
    if not hasattr(data, "detach"):
        return data
    tensor = data.detach().cpu().to_dense()
    array = (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    return array if array.ndim else array[()]


def _as_array(rows: Any) -> np.ndarray:
    try:
        return np.asarray(rows)
    except (RuntimeError, TypeError):  # Only now, since walking a long list is slow.
        return np.asarray(without_tensors(rows))


def _from_nested(rows: Any, name: str) -> np.ndarray:
    try:
        return _as_array(rows)
    except ValueError as error:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
        odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
        detail = "" if odd is None else f": row {odd} has {lengths[odd]}, row 0 has {lengths[0]}"
        raise ValueError(
            f"`{name}` has ragged rows{detail}. Give every row the same number of values."
        ) from error


def _unwrap(data: Data, name: str) -> np.ndarray:
    frames.check_readable(data, name)
    if data is None:
        raise ValueError(f"`{name}` is None. Pass an array of numbers.")
    if type(data) not in (list, tuple) and is_traced(data):
        raise ValueError(
            f"`{name}` is traced, but this call reads it on the host, so not under `jit`, `vmap` "
            "or `grad`. Make it outside them. A fitted model's `transport` can be differentiated."
        )
    if frames.column_labels(data) is not None:
        return frames.from_columns(data, name)
    if isinstance(data, Mapping):
        raise ValueError(
            f"`{name}` is not numeric: it is a {type(data).__name__}. Pass an array of numbers, or "
            "a frame of its columns."
        )
    if frames.is_anndata(data):
        return _unwrap(frames.from_anndata(data, name), name)
    if hasattr(data, "toarray"):
        if math.prod(data.shape) > _MOST_DENSE:
            raise ValueError(
                f"`{name}` is a sparse matrix of shape {data.shape}, too large to make dense. Pass "
                "a few dozen principal components, as from scikit-learn's `TruncatedSVD`."
            )
        return data.toarray()
    if hasattr(data, "detach"):
        return np.asarray(without_tensors(data))
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(np.float64), np.nan)
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim > 0:
        data = data.tolist()
    return _from_nested(data, name)


def as_numbers(data: Data, name: str) -> Float[np.ndarray, "..."]:
    """A finite, non-empty host array of any rank: float32 if it came so, or else float64."""
    array = _unwrap(data, name)
    if array.dtype.kind in "cmMUS" or array.dtype.names:
        kind = "text" if array.dtype.kind in "US" else str(array.dtype)
        raise ValueError(f"`{name}` holds {kind} values. Convert it to real numbers.")
    try:
        array = array if array.dtype == np.float32 else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` is not numeric ({type(data).__name__}: {error}). Pass an array of numbers."
        ) from error
    if array.size == 0:
        raise ValueError(f"`{name}` is empty (shape {array.shape}). Pass at least one value.")
    bad = ~(np.abs(array) <= 1e15)  # Squares of larger values overflow float32 sums.
    if bad.any():
        place = np.unravel_index(np.argmax(bad), array.shape)
        where = f" in row {place[0]}" if place else ""
        where += f", column {place[-1]}" if len(place) > 1 else ""
        value = array[place]
        if np.isfinite(value):
            raise ValueError(f"`{name}` holds {value:g}{where}: too large for float32. Rescale it.")
        kind = "NaN" if np.isnan(value) else "an infinite value"
        raise ValueError(f"`{name}` holds {kind}{where}. Drop or fill such rows first.")
    return array


def _as_matrix(array: Any, name: str) -> Any:
    if array.ndim not in (1, 2):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but must be (n, dim), or (n,) for one-dimensional "
            f"samples. Flatten each sample, as in `{name}.reshape(len({name}), -1)`."
        )
    return array.reshape(len(array), -1)


def as_matrix(data: Data, name: str) -> HostPoints:
    """Checked (n, dim) samples on the host, at the precision that they came in."""
    return _as_matrix(as_numbers(data, name), name)


def as_samples(data: Data, name: str) -> HostPoints:
    """Checked (n, dim) float32 samples on the host. A flat vector is n samples of one number."""
    return np.ascontiguousarray(as_matrix(data, name), dtype=np.float32)


def as_paths(data: Data) -> Float[np.ndarray, "n times dim"]:
    """Checked (n, times, dim) positions on the host, at the precision that they came in."""
    paths = as_numbers(data, "paths")
    if paths.ndim != 3:
        raise ValueError(
            f"`paths` has shape {paths.shape}, but must be (n, times, dim). "
            "Write a single path as `paths[None]`."
        )
    return paths


def as_model_input(data: Data, name: str, dim: int) -> Points | HostPoints:
    """Like `as_samples`, for a model of `dim` dimensions. Traced values pass unchecked."""
    if is_traced(data):
        samples = _as_matrix(unsharded(jnp.asarray(data, jnp.float32)), name)
    else:
        samples = as_samples(data, name)
    if samples.shape[1] != dim:
        raise ValueError(
            f"`{name}` holds samples of dimension {samples.shape[1]}, but the model's is {dim}. "
            f"Pass shape (n, {dim}); write a single sample as `{name}[None]`."
        )
    return samples


def widened(
    x: Float[AnyArray, "*n _columns"], width: int, fill: float = 0
) -> Float[AnyArray, "*n width"]:
    """With constant columns added, on the host or under JAX."""
    extra = [(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])]
    return array_module(x).pad(x, extra, constant_values=fill)
