"""Matches columns by name, wherever both tables have names."""

from typing import Any, TypeAlias, TypeVar

from .convert import as_matrix, as_model_input
from .frames import is_anndata
from .types import Data, HostPoints, Points

Columns: TypeAlias = tuple[str, ...] | None
_Values = TypeVar("_Values")
_MOST_SHOWN = 8


def column_names(data: Data) -> Columns:
    """A frame's column names; None for other data."""
    if is_anndata(data):
        return tuple(map(str, data.var_names))
    has_names = hasattr(data, "shape") and hasattr(data, "columns")
    return tuple(map(str, data.columns)) if has_names else None


def are_names(columns: Columns) -> bool:
    """The 0, 1, 2, … that pandas puts on a bare array are only places."""
    return columns is not None and columns != tuple(map(str, range(len(columns))))


def _shown(names: Any) -> str:
    return ", ".join(map(repr, names[:_MOST_SHOWN])) + ", …" * (len(names) > _MOST_SHOWN)


def _order(names: Columns, wanted: Columns, name: str, of: str) -> list[int] | None:
    """The place among `names` of each wanted column; None to go by position."""
    if names is None or wanted is None or names == wanted or len(names) != len(wanted):
        return None
    places = {column: place for place, column in enumerate(names)}
    if len(places) == len(names) and places.keys() == set(wanted):
        return [places[column] for column in wanted]
    moved = [a for a, b in zip(wanted, names, strict=True) if a != b and a in places]
    if moved:
        raise ValueError(
            f"The columns of `{name}` ({_shown(names)}) and of {of} ({_shown(wanted)}) can be "
            f"matched neither by name nor by position: {_shown(moved)} would change places. Give "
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
    return names, names if names and others and sorted(names) == sorted(others) else others


def as_matched(**tables: Data) -> dict[str, HostPoints]:
    """Checked samples, each in the order of the first table that has names."""
    named = next((name for name, data in tables.items() if column_names(data)), "")
    wanted = column_names(tables.get(named))
    return {
        name: in_order(as_matrix(data, name), column_names(data), wanted, name, f"`{named}`")
        for name, data in tables.items()
    }


def as_named_input(data: Data, name: str, dim: int, wanted: Columns) -> Points | HostPoints:
    """Like `as_model_input`, for a model that was fitted to these columns."""
    names = column_names(data)
    if names and wanted and are_names(names) and are_names(wanted):
        unseen, lacking = (sorted({*a} - {*b}) for a, b in ((names, wanted), (wanted, names)))
        faults = [f"has {_shown(unseen)}, which the fit never saw"] * bool(unseen)
        faults += [f"lacks {_shown(lacking)}"] * bool(lacking)
        if faults:
            raise ValueError(
                f"`{name}` {', and '.join(faults)}. Pass the columns of the side that it starts "
                f"from ({_shown(wanted)}), or an array to go by position."
            )
    return in_order(as_model_input(data, name, dim), names, wanted, name, "the fit")
