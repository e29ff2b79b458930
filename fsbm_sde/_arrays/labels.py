"""Reads conditions: columns of labels, of numbers, or of both."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Shaped

from . import frames
from .columns import Columns, are_names, column_names
from .convert import as_numbers
from .types import Data

Label: TypeAlias = str | int | float
Column = Shaped[np.ndarray, " _rows"]  # Labels are held as objects, and numbers as float64.
_MOST_SHOWN = 8


class Table(NamedTuple):
    """Conditions by column, and the columns' names if they have any."""

    columns: list[Column]
    names: Columns


def shown(labels: list[Label]) -> str:
    return ", ".join(map(repr, labels[:_MOST_SHOWN])) + ", …" * (len(labels) > _MOST_SHOWN)


def is_missing(value: object) -> bool:
    # NaN and NaT differ from themselves, and pandas' NA does not say whether it does.
    return value is None or str(value == value) != "True"


def _as_label(value: object) -> Label:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def _column(data: Data, name: str) -> Column:
    """Floats are numbers. Text, whole numbers, booleans and categories are labels."""
    is_category = str(getattr(data, "dtype", "")) == "category"
    values = np.atleast_1d(np.asarray(data, object if isinstance(data, list | tuple) else None))
    if values.dtype.kind == "f" and not is_category:
        return as_numbers(values, name).astype(np.float64)
    items = values.tolist()
    for row, item in enumerate(items):
        if is_missing(item):
            raise ValueError(
                f'`{name}` has no value in row {row}. Drop such rows, or label them "unknown".'
            )
    labels = list(map(_as_label, items))
    kinds = set(map(type, labels))
    if float in kinds and str not in kinds and not is_category:
        return as_numbers(labels, name)
    return np.array(labels, object)


def read_table(data: Data, name: str) -> Table:
    """From one label or number, a flat list of them, a matrix, a frame or a dictionary."""
    frames.check_not_lazy(data, name)
    if isinstance(data, Mapping) or frames.is_pandas(data) or frames.is_polars(data):
        keys = list(data if isinstance(data, Mapping) else data.columns)
        names = tuple(map(str, keys)) if isinstance(data, Mapping) else column_names(data)
        columns = [_column(data[key], f"{name}[{key!r}]") for key in keys]
        if not columns or any(column.ndim != 1 for column in columns):
            raise ValueError(f"`{name}` needs flat columns with distinct names, and at least one.")
        return Table(columns, names if are_names(names) else None)
    try:
        array = np.asarray(data.detach().cpu() if hasattr(data, "detach") else data)
    except ValueError as error:
        raise ValueError(f"`{name}` has ragged rows. Give all rows one length.") from error
    if array.ndim > 2 or array.size == 0:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass a label or a vector for each row."
        )
    if array.ndim < 2:
        return Table([_column(array if hasattr(data, "detach") else data, name)], None)
    array = as_numbers(array, name).astype(np.float64) if array.dtype.kind in "biuf" else array
    return Table([_column(column, name) for column in array.T], None)


def in_columns_of(table: Table, names: Columns, count: int, name: str, of: str) -> list[Column]:
    """The table's columns in the wanted order: by name where both have names."""
    if table.names and names and sorted(table.names) == sorted(names):
        return [table.columns[table.names.index(wanted)] for wanted in names]
    if table.names and names:
        raise ValueError(
            f"`{name}` has the columns {shown(list(table.names))}, but {of} has "
            f"{shown(list(names))}. Give both the same."
        )
    if len(table.columns) != count:
        raise ValueError(
            f"`{name}` has {len(table.columns)} value(s) for each row, but {of} has {count}. "
            "Give both the same."
        )
    return table.columns
