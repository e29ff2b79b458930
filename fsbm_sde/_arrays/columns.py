"""Matches columns by name, wherever both tables have names."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from . import frames
from .convert import as_matrix, as_model_input, as_numbers
from .types import Data, HostPoints, Points

Columns: TypeAlias = tuple[str, ...] | None
_Values = TypeVar("_Values")
_MOST_SHOWN = 8


def column_names(data: Data) -> Columns:
    """A table's column names; None for other data."""
    labels = frames.column_labels(data) or frames.matrix_labels(data)
    return None if labels is None else tuple(map(str, labels))


def _places(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def are_names(columns: Columns) -> bool:
    """The 0, 1, 2, … that pandas puts on a bare array are only places."""
    return bool(columns) and columns != _places(len(columns or ()))


def composed(names: Iterable[str]) -> list[str]:
    """In one Unicode normal form, in which text that looks the same is equal."""
    return [unicodedata.normalize("NFC", name) for name in names]


def shown(values: Sequence[Any]) -> str:
    return ", ".join(map(repr, values[:_MOST_SHOWN])) + ", …" * (len(values) > _MOST_SHOWN)


def name_of_column(place: int, names: Columns) -> str:
    return repr(names[place]) if names and are_names(names) else str(place)


def order_by_name(names: Columns, wanted: Columns) -> list[int] | None:
    """The place among `names` of each wanted column, if they are the same distinct names."""
    if not (names and wanted and are_names(names)):
        return None
    places = {column: place for place, column in enumerate(composed(names))}
    are_same = len(places) == len(names) and sorted(places) == sorted(composed(wanted))
    return [places[column] for column in composed(wanted)] if are_same else None


def _order(names: Columns, wanted: Columns, name: str, of: str) -> list[int] | None:
    """The place among `names` of each wanted column; None to go by position."""
    if not (names and wanted and are_names(names)) or names == wanted or len(names) != len(wanted):
        return None
    if order := order_by_name(names, wanted):
        return order
    present, pairs = set(composed(names)), zip(composed(wanted), composed(names), strict=True)
    if moved := [a for a, b in pairs if a != b and a in present]:
        raise ValueError(
            f"The columns of `{name}` ({shown(names)}) and of {of} ({shown(wanted)}) can be "
            f"matched neither by name nor by position: {shown(moved)} would change places. Give "
            "both the same distinct names, or pass arrays to go by position."
        )
    return None


def in_order(values: _Values, names: Columns, wanted: Columns, name: str, of: str) -> _Values:
    """The values, with their last axis in the wanted order. Other names go by position."""
    order = _order(names, wanted, name, of)
    return values if order is None else values[..., order]  # pyright: ignore[reportIndexIssue]


def matched_names(first: Data, second: Data) -> tuple[Columns, Columns]:
    """Both tables' names, once the second is in the order of the first."""
    names, others = column_names(first), column_names(second)
    return names, names if order_by_name(others, names) else others


def leading_names(tables: Iterable[Data]) -> Columns:
    """The names whose order the tables take: the first that are more than column numbers."""
    found = [names for names in map(column_names, tables) if names]
    named = (names for names in found if set(names) != set(_places(len(names))))
    return next(named, found[0] if found else None)


def as_matched(**tables: Data) -> dict[str, HostPoints]:
    """Checked samples, each in the order of the first table that has names."""
    wanted = leading_names(tables.values())
    named = next(name for name, data in tables.items() if column_names(data) == wanted)
    return {
        name: in_order(as_matrix(data, name), column_names(data), wanted, name, f"`{named}`")
        for name, data in tables.items()
    }


def as_named_input(data: Data, name: str, dim: int, wanted: Columns) -> Points | HostPoints:
    """Like `as_model_input`, for a model that was fitted to these columns."""
    names = column_names(data)
    if names and wanted and are_names(names) and are_names(wanted):
        given, seen = set(composed(names)), set(composed(wanted))
        unseen, lacking = sorted(given - seen), sorted(seen - given)
        faults = [f"has {shown(unseen)}, which the fit never saw"] * bool(unseen)
        faults += [f"lacks {shown(lacking)}"] * bool(lacking)
        if faults:
            raise ValueError(
                f"`{name}` {', and '.join(faults)}. Pass the columns of the side that it starts "
                f"from ({shown(wanted)}), or an array to go by position."
            )
    return in_order(as_model_input(data, name, dim), names, wanted, name, "the fit")


def for_each_column(data: Data, name: str, wanted: Columns, of: str) -> Data:
    """An option with a labelled number for each column, in the wanted order. Others pass as is."""
    if (items := frames.row_items(data)) is not None:
        names = tuple(str(label) for label, _ in items)
        values = as_numbers([value for _, value in items], name)
    elif (names := column_names(data)) and len(table := as_matrix(data, name)) == 1:
        values = table[0]
    else:
        return data
    if isinstance(data, Mapping) and names != wanted and not order_by_name(names, wanted):
        columns = f"the columns {shown(wanted)}" if wanted else "no column names to match them"
        raise ValueError(
            f"`{name}` has the keys {shown(names)}, but {of} has {columns}. Pass a list, to go by "
            "position."
        )
    return in_order(values, names, wanted, name, of)
