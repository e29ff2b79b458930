"""Reads tracks from a table with one row for each sighting."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from .._arrays.convert import as_numbers
from .._arrays.frames import check_not_lazy, column_labels, columns_of, values_of
from .._arrays.types import Data
from .ids import Column, missing_cells, read_ids
from .tracks import SinglePoints, Track, tracks_from_rows

_MOST_NAMED = 5


def read_sightings(
    frame: Data,
    id: Hashable,
    time: Hashable,
    names: Sequence[Hashable],
    allow_jumps: bool,
    periods: Data,
) -> list[Track]:
    """Checked tracks, in the order of their ids. `names` are the position's columns."""
    ids, times, *coordinates = _columns(frame, [id, time, *names])
    if (missing := missing_cells(ids)).any():
        row = int(missing.argmax())
        raise ValueError(
            f"Row {row} has no track id in column {id!r}: it holds {ids.tolist()[row]!r} (rows "
            f"like it: {missing.sum()}). Drop such rows, or give them another id."
        )
    labels, track_of = read_ids(ids, f"Column {id!r}")
    for name, values in zip([time, *names], [times, *coordinates], strict=True):
        if (missing := missing_cells(values)).any():
            row = missing.argmax()
            raise ValueError(
                f"Track {labels[track_of[row]]!r} has a missing or infinite value in column "
                f"{name!r}, in row {row} (from 0; rows like it: {missing.sum()}). Drop such rows: "
                "a route runs straight across the gap."
            )
    positions = np.column_stack([_numbers(*pair) for pair in zip(coordinates, names, strict=True)])
    try:
        return tracks_from_rows(
            [f"Track {label!r}" for label in labels],
            track_of,
            times,
            positions,
            time_name=f"Column {time!r}",
            columns=list(map(str, names)),
            allow_jumps=allow_jumps,
            periods=periods,
        )
    except SinglePoints as error:
        lone = [labels[track] for track in error.tracks]
    shown = ", ".join(map(repr, lone[:_MOST_NAMED])) + ", …" * (len(lone) > _MOST_NAMED)
    remedy = "Drop them."
    if len(lone) == len(labels):
        remedy = "If that column only numbers the rows, name another `id`. Otherwise check `time`."
    raise ValueError(
        f"A route needs sightings at two times, but {len(lone)} of the {len(labels)} tracks "
        f"in column {id!r} have a single point: {shown}. {remedy}"
    )


def position_names(
    frame: Data, id: Hashable, time: Hashable, columns: Sequence[Hashable] | None
) -> Sequence[Hashable]:
    check_not_lazy(frame, "frame")
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise ValueError(
            f"`frame` is a {type(frame).__name__}. Pass a data frame, such as "
            "`pandas.read_csv(path)`, or a dictionary of columns."
        )
    present = column_labels(frame) or list(frame if isinstance(frame, Mapping) else frame.columns)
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
    """The first column holds the ids."""
    if (labels := column_labels(frame)) is not None:
        every = columns_of(frame)
        columns = [values_of(every[labels.index(name)]) for name in names]
    else:
        columns = [np.asarray(frame[name]) for name in names]
        if isinstance(ids := frame[names[0]], list | tuple):
            columns[0] = np.array(ids, object)  # One float would make NumPy round long integers.
    shapes = {name: column.shape for name, column in zip(names, columns, strict=True)}
    if len(set(shapes.values())) > 1 or columns[0].ndim != 1 or len(columns[0]) == 0:
        raise ValueError(
            f"The columns of `frame` have the shapes {shapes}. Pass flat columns of one length, "
            "with a row for each sighting."
        )
    return columns


def _numbers(values: Column, name: Hashable) -> Float[np.ndarray, " rows"]:
    is_text = values.dtype.kind in "OUS" and any(isinstance(v, str | bytes) for v in values)
    if is_text or values.dtype.kind in "mM":
        raise ValueError(
            f"Column {name!r} is not numeric (it holds {values[:1].tolist()[0]!r}). Convert it to "
            "numbers, or name the position's columns, as in `columns=['x', 'y']`."
        )
    return as_numbers(values, f"frame[{name!r}]")
