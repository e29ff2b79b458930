"""Reads tracks from a table with one row for each sighting."""

import contextlib
import datetime
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._arrays.convert import as_numbers
from .._arrays.frames import check_not_lazy
from .._arrays.labels import is_missing
from .._arrays.types import Data
from .tracks import Track

Column = Shaped[np.ndarray, " rows"]
_MOST_NAMED = 5


def read_sightings(
    frame: Data, id: Hashable, time: Hashable, columns: Sequence[Hashable] | None
) -> list[Track]:
    """Checked tracks, in the order of their ids."""
    names = position_names(frame, id, time, columns)
    ids, times, *coordinates = _columns(frame, [id, time, *names])
    if (missing := _missing(ids)).any():
        raise ValueError(
            f"Row {missing.argmax()} has no track id in column {id!r}. Drop or fill such rows."
        )
    labels, track_of = _tracks(ids)
    for name, values in zip([time, *names], [times, *coordinates], strict=True):
        if (missing := _missing(values)).any():
            row = missing.argmax()
            raise ValueError(
                f"Track {labels[track_of[row]]!r} has a missing or infinite value in column "
                f"{name!r}, in row {row} (from 0; rows like it: {missing.sum()}). Drop such rows: "
                "a route runs straight across the gap."
            )
    clock = _clock(times, time)
    positions = np.column_stack([_numbers(*pair) for pair in zip(coordinates, names, strict=True)])
    members = np.split(track_of.argsort(), np.cumsum(np.bincount(track_of))[:-1])
    lone = [label for label, rows in zip(labels, members, strict=True) if np.ptp(clock[rows]) == 0]
    if lone:
        shown = ", ".join(map(repr, lone[:_MOST_NAMED])) + ", …" * (len(lone) > _MOST_NAMED)
        raise ValueError(
            f"A route needs sightings at two times, but {len(lone)} of the {len(labels)} tracks "
            f"in column {id!r} have a single point: {shown}. Drop them."
        )
    return [Track.from_sightings(clock[rows], positions[rows]) for rows in members]


def position_names(
    frame: Data, id: Hashable, time: Hashable, columns: Sequence[Hashable] | None
) -> Sequence[Hashable]:
    check_not_lazy(frame, "frame")
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise ValueError(
            f"`frame` is a {type(frame).__name__}. Pass a data frame, such as "
            "`pandas.read_csv(path)`, or a dictionary of columns."
        )
    present = list(frame if isinstance(frame, Mapping) else frame.columns)
    names = [name for name in present if name not in (id, time)]
    if columns is not None:
        names = [columns] if isinstance(columns, str) else list(columns)
    for argument, name in [("id", id), ("time", time), *(("columns", name) for name in names)]:
        if present.count(name) != 1:
            raise ValueError(
                f"`{argument}` names the column {name!r}, but `frame` has {present.count(name)} "
                f"of that name. Choose from {present}."
            )
    if not names or len({id, time, *names}) < len(names) + 2:
        raise ValueError(
            f"`id` is {id!r}, `time` is {time!r} and the positions are in {names}. Name a column "
            "of its own for the id, for the time, and for each of at least one coordinate."
        )
    return names


def _columns(frame: Data, names: Sequence[Hashable]) -> list[Column]:
    columns = [np.asarray(frame[name]) for name in names]
    shapes = {name: column.shape for name, column in zip(names, columns, strict=True)}
    if len(set(shapes.values())) > 1 or columns[0].ndim != 1 or len(columns[0]) == 0:
        raise ValueError(
            f"The columns of `frame` have the shapes {shapes}. Pass flat columns of one length, "
            "with a row for each sighting."
        )
    return columns


def _missing(values: Column) -> Bool[np.ndarray, " rows"]:
    if values.dtype.kind in "biufmM":
        return ~np.isfinite(values)
    return np.array([_is_missing(value) for value in values.tolist()])


def _is_missing(value: object) -> bool:
    return not value.strip() if isinstance(value, str) else is_missing(value)


def _tracks(ids: Column) -> tuple[list[Hashable], Int[np.ndarray, " rows"]]:
    """The distinct ids, and each row's place among them."""
    try:
        labels, track_of = np.unique(ids, return_inverse=True)
    except TypeError:  # Numbers mixed with text have no order.
        labels, track_of = np.unique(ids.astype(str), return_inverse=True)
    return labels.tolist(), track_of


def _numbers(values: Column, name: Hashable) -> Float[np.ndarray, " rows"]:
    is_text = values.dtype.kind in "OUS" and any(isinstance(v, str | bytes) for v in values)
    if is_text or values.dtype.kind in "mM":
        raise ValueError(
            f"Column {name!r} is not numeric (it holds {values[:1].tolist()[0]!r}). Convert it to "
            "numbers, or name the position's columns, as in `columns=['x', 'y']`."
        )
    return as_numbers(values, f"frame[{name!r}]")


def _clock(times: Column, name: Hashable) -> Column:
    """Times as numbers. Whole ones stay whole, since a float cannot hold today's nanoseconds."""
    if times.dtype.kind in "biumM":
        return times.astype(np.int64)
    if times.dtype.kind == "f":
        return times.astype(np.float64)
    seconds = {}
    for row, value in enumerate(times.tolist()):
        if value not in seconds:
            seconds[value] = _seconds(_parsed(value) if isinstance(value, str) else value)
        if not np.isfinite(seconds[value]):
            raise ValueError(
                f"Column {name!r} holds {value!r} in row {row}, which is no time. Pass numbers, "
                "date-times, or ISO text such as '2024-03-01 08:15:00'. Convert other text first, "
                "as with `pandas.to_datetime(column, format=...)`."
            )
    return np.array([seconds[value] for value in times.tolist()])


def _parsed(text: str) -> object:
    for parse in (float, datetime.datetime.fromisoformat, datetime.time.fromisoformat):
        with contextlib.suppress(ValueError):
            return parse(text.strip())
    return None


def _seconds(value: object) -> float:
    """Seconds from some fixed moment; NaN for what is no time."""
    match value:
        case datetime.datetime():  # Without a zone, UTC: the machine's own may skip an hour.
            return value.replace(tzinfo=value.tzinfo or datetime.UTC).timestamp()
        case datetime.date():
            return _seconds(datetime.datetime.combine(value, datetime.time()))
        case datetime.time():
            return _seconds(datetime.datetime.combine(datetime.date(1970, 1, 2), value))
        case datetime.timedelta():
            return value.total_seconds()
    try:
        return float(value)  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError):
        return np.nan
