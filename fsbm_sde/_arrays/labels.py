"""Reads conditions: columns of labels, of numbers, or of both."""

import contextlib
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from . import frames
from .columns import Columns, are_names, column_names, composed, order_by_name, shown
from .convert import as_numbers, without_tensors
from .types import Data, is_traced

Label: TypeAlias = str | int | float
Column = Shaped[np.ndarray, " _rows"]  # Labels are held as objects, and numbers as float64.

# As Python, NumPy and pandas print them.
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(\.\d+)?)?(?:Z|[+-][\d:]+)?)?")
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d\d?:[0-5]\d:[0-5]\d(\.\d+)?")


class Table(NamedTuple):
    """Conditions by column, and the columns' names if they have any."""

    columns: list[Column]
    names: Columns


def is_missing(value: object) -> bool:
    # NaN and NaT differ from themselves, and pandas' NA does not say whether it does.
    return value is None or str(value == value) != "True"


def label_key(label: Label) -> Label:
    """What all spellings of one label share: nanoseconds for a time, or else composed text."""
    if not isinstance(label, str):
        return label
    if _DURATION.fullmatch(label) or _DATE.fullmatch(label):
        import pandas as pd  # It is slow to import, and seldom needed.

        with contextlib.suppress(ValueError, OverflowError):
            return (pd.Timestamp if _DATE.fullmatch(label) else pd.Timedelta)(label).value
    return composed([label])[0]


def _as_python(values: Any) -> Any:
    """As `tolist`, but times in nanoseconds stay times, unless Python's would round them."""
    if values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] == "ns":
        rounded = values.astype(f"{values.dtype.kind}8[us]")
        if np.array_equal(rounded, values, equal_nan=True):
            return rounded.tolist()
    return values.tolist()


def _as_label(value: Any) -> Label | None:
    """None for a missing value."""
    value = value.as_py() if hasattr(value, "as_py") else without_tensors(value)
    if is_missing(value):
        return None
    value = _as_python(value) if isinstance(value, np.generic) else value
    value = float(value) if isinstance(value, Decimal) else value
    return value if isinstance(value, str | int | float) else str(value)


def _column(data: Data, name: str) -> Column:
    """Floats and decimals are numbers. Anything else, and any category, is a label."""
    if hasattr(data, "detach"):
        data = without_tensors(data)
    if isinstance(data, list | tuple):
        values = np.asarray(without_tensors(data), object)
    else:
        values = np.atleast_1d(frames.values_of(data))
    if values.ndim != 1:
        raise ValueError(f"`{name}` has shape {values.shape}. Pass one value for each row.")
    is_category = frames.is_categorical(data)
    if values.dtype.kind == "f" and not is_category:
        return as_numbers(values, name).astype(np.float64)
    labels = list(map(_as_label, _as_python(values)))
    if None in labels:
        raise ValueError(
            f"`{name}` has no value in row {labels.index(None)}. Drop such rows, or label them "
            '"unknown".'
        )
    kinds = set(map(type, labels))
    if float in kinds and str not in kinds and not is_category:
        return as_numbers(labels, name)
    return np.array(labels, object)


def _named_table(items: list[tuple[Any, Data]], name: str) -> Table:
    names = tuple(str(label) for label, _ in items)
    if not names or len(set(composed(names))) < len(names):
        raise ValueError(f"`{name}` needs flat columns with distinct names, and at least one.")
    columns: list[Any] = [
        jnp.asarray(data, jnp.float32).reshape(-1)
        if is_traced(data)
        else _column(data, f"{name}[{label!r}]")
        for label, data in items
    ]
    return Table(columns, names if are_names(names) else None)


def row_names(row: Data) -> Columns:
    """The names of one row's values, if it is a Series, a dictionary or a named tuple."""
    names = tuple(str(label) for label, _ in frames.row_items(row) or ())
    return names if are_names(names) else None


def read_row(row: Data, name: str) -> Table:
    """One row that has `row_names`, as a table."""
    return _named_table(frames.row_items(row) or [], name)


def _in_order_of_first(rows: Data, name: str) -> list[list[Any]]:
    wanted, ordered = row_names(rows[0]), []
    for place, row in enumerate(rows):
        items = frames.row_items(row)
        if items is None or not (order := order_by_name(row_names(row), wanted)):
            raise ValueError(
                f"Row {place} of `{name}` lacks the names of row 0, or has others. Give all rows "
                "the same distinct names."
            )
        ordered.append([items[k][1] for k in order])
    return ordered


def read_table(data: Data, name: str) -> Table:
    """From one label or number, a flat list of them, a matrix, a table or a dictionary."""
    frames.check_readable(data, name)
    if isinstance(data, Mapping):
        return _named_table(list(data.items()), name)
    if (labels := frames.column_labels(data)) is not None:
        return _named_table(list(zip(labels, frames.columns_of(data), strict=True)), name)
    if hasattr(data, "to_pylist"):  # Arrow's structs are rows with names.
        data = data.to_pylist() if str(data.type).startswith("struct") else data
    names, is_listed = column_names(data), isinstance(data, list | tuple)
    if is_listed and data and (names := row_names(data[0])):
        data = _in_order_of_first(data, name)
    data = without_tensors(data)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"`{name}` has ragged rows. Give all rows one length.") from error
    if array.ndim > 2 or array.size == 0:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass a label or a vector for each row."
        )
    if array.ndim < 2:
        return Table([_column(data, name)], None)
    if array.dtype.kind in "biuf":
        array = as_numbers(array, name).astype(np.float64)
    elif is_listed:  # NumPy would turn the numbers beside any text into text.
        array = np.asarray(data, object)
    return Table([_column(column, name) for column in array.T], names if are_names(names) else None)


def in_columns_of(table: Table, names: Columns, count: int, name: str, of: str) -> list[Column]:
    """The table's columns in the wanted order: by name where both have names."""
    if order := order_by_name(table.names, names):
        return [table.columns[place] for place in order]
    if table.names and names:
        raise ValueError(
            f"`{name}` has the columns {shown(table.names)}, but {of} has "
            f"{shown(names)}. Give both the same."
        )
    if len(table.columns) != count:
        raise ValueError(
            f"`{name}` has {len(table.columns)} value(s) for each row, but {of} has {count}. "
            "Give both the same."
        )
    return table.columns
