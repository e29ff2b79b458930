"""The rule by which a column's times become numbers."""

import contextlib
import datetime
import functools
import re
from typing import Any, NamedTuple

import numpy as np

from .ids import Column

DAY = 86_400
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Straight after a word, a dash or a dot only sets the number off, as in day-1 and day.1.
_IN_LABEL = re.compile(r"(?<!\S)-?\d*\.?\d+|\d+(?:\.\d+)?")
# The dates and the times of day that have one meaning. 01/02/2024 has two.
_MOMENT = re.compile(
    r"(?P<date>\d{4}[-/]\d\d?[-/]\d\d?|\d{8}|\d\d?[- ][a-z]+[- ]\d{4}|[a-z]+ \d\d?, \d{4})?,? ?"
    r"(?P<time>T?\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?|\d\d? ?[ap]m|(T|(?=.*[Z+]))\d{6}(\.\d+)?)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(:?\d\d)?)?",
    re.IGNORECASE,
)
_DAY_FIRST = re.compile(r"^(\d\d?)\.(\d\d?)\.(\d{4})")
_COMPACT_YEARS = range(1800, 2200)


class Times(NamedTuple):
    """A column's times.

    Attributes:
        values: Numbers in proportion to time. Whole ones stay whole, since a float cannot hold
            today's nanoseconds.
        clock: The numbers by which `fit_snapshots` finds these times among its own.
        seconds: The length of one unit of `values`, if the column tells it.
        lack_dates: Whether these are times of day.
    """

    values: Column
    clock: Column
    seconds: float | None = None
    lack_dates: bool = False


class UnreadableTime(ValueError):
    """Keeps the row and the reason apart, for callers that have remedies of their own."""

    row: int
    reason: str


def read_times(values: Column, name: str) -> Times:
    """From numbers, dates, times of day, durations, or labels such as "E7.5". None may be missing.

    Whole numbers are dates if every one of them spells a date, as 20240131 does.
    """
    if values.dtype.kind in "mM":
        return _from_numpy(values)
    if values.dtype.kind in "biuf":
        return _from_numbers(values)
    given = values.tolist()
    parse = functools.cache(_parsed)  # Text alone: zoned times an hour apart can compare equal.
    items = [parse(item) if isinstance(item, str) else item for item in given]
    kinds, numbers = zip(*map(_kind_and_number, items), strict=True)
    for row, kind in enumerate(kinds):
        if kind is None or not np.isfinite(float(numbers[row])):
            raise _unreadable(name, given, row, "which is no time, or may be read in several ways")
        if kind != kinds[0]:
            raise _unreadable(name, given, row, f"which is not a time of the form of {given[0]!r}")
    is_whole = all(isinstance(number, int) and abs(number) < 2**63 for number in numbers)
    numbers = np.array(numbers, np.int64 if is_whole else np.float64)
    if kinds[0] == "number":
        return _from_numbers(numbers)
    if isinstance(items[0], _Label):
        _check_labels_differ(items, given, name)
        return Times(numbers, numbers)
    return Times(numbers, numbers, 1.0, lack_dates=isinstance(items[0], datetime.time))


def _unreadable(name: str, given: list[Any], row: int, reason: str) -> UnreadableTime:
    error = UnreadableTime(
        f"{name} holds {given[row]!r} in row {row}, {reason}. Pass numbers, date-times, or ISO "
        "text such as '2024-03-01 08:15:00', all in one form. Convert other text first, as with "
        "`pandas.to_datetime(column, format=...)`."
    )
    error.row, error.reason = row, reason
    return error


def _from_numpy(values: Column) -> Times:
    ticks, (unit, count) = values.astype(np.int64), np.datetime_data(values.dtype)
    if unit in ("Y", "M", "generic"):  # These have no fixed length.
        return Times(ticks, ticks)
    seconds = float(np.timedelta64(count, unit) / np.timedelta64(1, "s"))  # pyright: ignore
    is_too_fine = values.dtype.kind == "M" and seconds < 1e-3  # For the times of snapshots.
    return Times(ticks, ticks * seconds if is_too_fine else ticks, seconds)


def _from_numbers(values: Column) -> Times:
    values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    distinct, places = np.unique(values, return_inverse=True)
    try:
        seconds = np.array([_seconds(_compact_date(number)) for number in distinct.tolist()])
    except ValueError:
        return Times(values, values)
    return Times(seconds[places], values, 1.0)


def _compact_date(number: float) -> datetime.datetime:
    """From 20240131, perhaps with the hour, the minute and the second behind it."""
    digits = str(int(number))
    if number % 1 or len(digits) not in (8, 10, 12, 14) or int(digits[:4]) not in _COMPACT_YEARS:
        raise ValueError(f"{number} spells no date.")
    return datetime.datetime.fromisoformat(f"{digits[:8]}T{digits[8:]:0<6}")


class _Label(NamedTuple):
    """Words about one number."""

    words: str
    digits: str


def _parsed(text: str) -> object:
    text = " ".join(text.replace("−", "-").split())
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("-+").isdigit() else float(text)
    found = _MOMENT.fullmatch(_DAY_FIRST.sub(r"\3-\2-\1", text))
    if found and (found["time"] or (found["date"] and not found["zone"])):
        return _moment(*found.group("date", "time", "zone"))
    if len(numbers := _IN_LABEL.findall(text)) != 1:
        return None
    return _Label(_IN_LABEL.sub("#", text).replace(" ", "").casefold(), numbers[0])


def _moment(date: str | None, time: str | None, zone: str | None) -> object:
    import pandas as pd  # It is slow to import, and seldom needed.

    time = (time or "").lstrip("Tt").replace(",", ".")
    with contextlib.suppress(ValueError):
        moment: Any = pd.Timestamp(
            f"{date or '2000-01-01'} {time}{(zone or '').upper().replace('UTC', 'Z')}"
        )
        return moment if date else moment.timetz()
    return None


def _kind_and_number(value: Any) -> tuple[object, float]:
    """Only times of one kind can be compared. What is no time has the kind None."""
    zoned = getattr(value, "tzinfo", None) is not None
    match value:
        case _Label(words, digits):
            return ("label", words), float(digits)
        case datetime.datetime():
            return ("date", zoned), _seconds(value)
        case datetime.date():
            return ("date", zoned), _seconds(datetime.datetime.combine(value, datetime.time()))
        case datetime.time():
            moment = datetime.datetime.combine(datetime.date(1970, 1, 2), value)
            return ("time of day", zoned), _seconds(moment)
        case datetime.timedelta():
            return "duration", value.total_seconds()
        case int():
            return "number", value
    try:
        return "number", float(value)
    except (TypeError, ValueError):
        return None, np.nan


def _seconds(moment: datetime.datetime) -> float:
    # Without a zone, UTC: the machine's own may skip an hour.
    return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()


def _check_labels_differ(labels: list[Any], given: list[Any], name: str) -> None:
    """Beside t1.1, t1.10 is a tenth part, and so the dot is no decimal mark."""
    first: dict[float, int] = {}
    for row, label in enumerate(labels):
        other = first.setdefault(float(label.digits), row)
        fractions = {labels[at].digits.partition(".")[2] for at in (row, other)}
        if len(fractions) > 1 and float(label.digits) % 1:
            raise _unreadable(name, given, row, f"which has the same number as {given[other]!r}")
