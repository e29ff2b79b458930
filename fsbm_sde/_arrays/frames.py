"""Reads and writes other libraries' tables. Frames go through narwhals."""

import ast
import importlib
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, cast

import narwhals as nw
import narwhals.dependencies as nwd
import numpy as np

from .types import Data

_PROTOCOLS = ("__arrow_c_stream__", "__arrow_c_array__", "__dataframe__")


def _as_frame(data: Data) -> nw.DataFrame[Any] | None:
    """With numbers for names, since narwhals refuses the twins that pandas and Arrow allow."""
    if nwd.is_polars_series(data) and hasattr(data.dtype, "fields"):
        data = data.struct.unnest()
    if nwd.is_pandas_like_dataframe(data):
        data = data.set_axis(range(data.shape[1]), axis=1)  # pyright: ignore
    elif (arrow := nwd.get_pyarrow()) and isinstance(data, arrow.Table | arrow.RecordBatch):
        columns = cast(Any, data).columns
        data = arrow.table(columns, names=list(map(str, range(len(columns)))))
    return nw.from_native(data, eager_only=True) if nwd.is_into_dataframe(data) else None


def _as_series(column: Data) -> Any:
    """What narwhals knows as no column stays as it is."""
    if (arrow := nwd.get_pyarrow()) and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    return nw.from_native(column, series_only=True) if nwd.is_into_series(column) else column


def is_frame(data: Data) -> bool:
    return len(getattr(data, "shape", ())) == 2 and _as_frame(data) is not None


def is_anndata(data: Data) -> bool:
    return hasattr(data, "obs_names") and hasattr(data, "var_names")


def is_categorical(column: Data) -> bool:
    """Polars' categories are always text, which is a label anyway."""
    return str(getattr(column, "dtype", getattr(column, "type", ""))).startswith(
        ("category", "dictionary")
    )


def column_labels(data: Data) -> list[Hashable] | None:
    """The column labels of a frame or of a structured array; or None."""
    if isinstance(data, np.ndarray):
        return list(data.dtype.names) if data.dtype.names else None
    if (frame := _as_frame(data)) is None:
        return None
    own = getattr(data, "column_names", None)  # Arrow's `columns` hold the values.
    return list(getattr(data, "columns", frame.columns) if own is None else own)


def columns_of(table: Data) -> list[Data]:
    """Those of a table that has `column_labels`, as its own library holds them."""
    if (frame := _as_frame(table)) is None:
        return [table[name] for name in table.dtype.names]
    return [column.to_native() for column in frame.iter_columns()]


def matrix_labels(data: Data) -> list[Hashable] | None:
    """The column labels of what is read as one matrix, such as an AnnData or a DataArray."""
    if is_anndata(data):
        return list(data.var_names)
    if not hasattr(data, "__array__"):
        return None
    if hasattr(data, "coords"):
        return _last_coordinate(data) if getattr(data, "ndim", 0) == 2 else None
    labels: list[Hashable] = list(getattr(data, "columns", ()))
    # Some libraries' `columns` hold the values.
    return labels if labels and all(isinstance(x, str | int | tuple) for x in labels) else None


def row_items(data: Data) -> list[tuple[Hashable, Any]] | None:
    """The labels and values of one row, such as a pandas Series or a named tuple; or None."""
    if isinstance(data, np.void) and data.dtype.names:
        return [(label, data[label]) for label in data.dtype.names]
    if isinstance(data, tuple) and (fields := getattr(data, "_fields", None)):
        return list(zip(fields, data, strict=True))
    if hasattr(data, "coords") and getattr(data, "ndim", 0) == 1:
        labels = _last_coordinate(data)
        return None if labels is None else list(zip(labels, np.asarray(data), strict=True))
    items: Any = None if hasattr(data, "columns") else getattr(data, "items", None)
    return None if items is None else list(items())


def _last_coordinate(array: Data) -> list[Hashable] | None:
    index = getattr(array, "indexes", {}).get(getattr(array, "dims", [None])[-1])
    return None if index is None else list(index)


def check_not_lazy(data: Data, name: str) -> None:
    if hasattr(data, "collect") and not hasattr(data, "shape"):
        raise ValueError(f"`{name}` is lazy. Pass `{name}.collect()`.")


def check_readable(data: Data, name: str) -> None:
    """Refuses lazy frames, and tables that NumPy would strip of their column names."""
    check_not_lazy(data, name)
    if not any(hasattr(data, protocol) for protocol in _PROTOCOLS):
        return
    is_column = hasattr(data, "__array__") and (hasattr(data, "dtype") or hasattr(data, "type"))
    if not is_column and column_labels(data) is None and matrix_labels(data) is None:
        raise ValueError(
            f"`{name}` is a {type(data).__name__}, whose columns cannot be read by name. Pass a "
            f"pandas, polars or Arrow table, such as `pyarrow.table({name})`."
        )


def values_of(column: Data) -> np.ndarray:
    """Whole numbers stay whole beside nulls, and zoned times become instants in UTC."""
    if not isinstance(series := _as_series(column), nw.Series):
        return np.array(column.tolist(), object) if np.ma.is_masked(column) else np.asarray(column)
    if getattr(series.dtype, "time_zone", None):
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    is_null = series.is_null().to_numpy()
    if is_null.any() and not (
        series.dtype.is_float() or series.dtype in (nw.Datetime, nw.Duration)
    ):
        return np.where(is_null, np.array(None), np.fromiter(series.to_list(), object, len(series)))
    return series.to_numpy()


def from_columns(table: Data, name: str) -> np.ndarray:
    """The numbers of any table that has `column_labels`."""
    frame = _as_frame(table)
    are_floats = frame is not None and all(kind.is_float() for kind in frame.schema.dtypes())
    if frame is not None and are_floats and (values := frame.to_numpy()).dtype.kind == "f":
        return values  # Far quicker for many columns.
    columns = []
    for label, column in zip(column_labels(table) or [], columns_of(table), strict=True):
        values = values_of(column)
        are_numbers = values.dtype.kind in "biuf" or (
            values.dtype == object
            and all(isinstance(v, Real | Decimal | np.bool_ | None) for v in values)
        )
        if not are_numbers or values.ndim != 1 or is_categorical(column):
            raise ValueError(
                f"`{name}` column {label!r} is not numeric (it holds {_as_series(column).dtype}, "
                f"such as {values[:1].tolist()}). Drop the column, or encode it as numbers."
            )
        columns.append(values.astype(np.float64) if values.dtype == object else values)
    return np.column_stack(columns) if columns else np.zeros((len(table), 0))


def from_anndata(cells: Data, name: str) -> Data:
    if cells.X is None:
        raise ValueError(
            f"`{name}` is an AnnData with no `.X`. Pass the array that you mean, such as "
            f'`{name}.obsm["X_pca"]` or one of its layers.'
        )
    return cells.X.to_memory() if hasattr(cells.X, "to_memory") else cells.X


def _as_tuple(name: str) -> Hashable:
    """The label of a MultiIndex, from its text; any other name stays."""
    try:
        label = ast.literal_eval(name) if name.startswith("(") else name
    except (ValueError, SyntaxError):
        return name
    return label if isinstance(label, tuple) and str(label) == name else name


def _pandas_columns(names: Sequence[str], like: Data) -> Any:
    """Names are kept as text, so labels of other types come back from the frame itself."""
    pandas = importlib.import_module("pandas")
    own = like.columns if nwd.is_pandas_dataframe(like) else pandas.Index([])
    places = {str(label): place for place, label in enumerate(own)}
    if places.keys() >= set(names):
        return own[[places[name] for name in names]]
    labels = [own[places[name]] if name in places else _as_tuple(name) for name in names]
    return pandas.Index(labels)


def frame_like(like: Data, values: np.ndarray, names: Sequence[str] | None) -> Any:
    """A frame of `like`'s kind, with its index. AnnData gives pandas."""
    if not (is_anndata(like) or nwd.is_pandas_dataframe(like)):
        names = names or [str(place) for place in range(values.shape[1])]
        library = nw.get_native_namespace(cast(Any, _as_frame(like)))
        return nw.from_numpy(values, list(names), backend=library).to_native()
    index = like.obs_names if is_anndata(like) else like.index
    columns = None if names is None else _pandas_columns(names, like)
    return importlib.import_module("pandas").DataFrame(values, index=index, columns=columns)
