"""Reads a CSV file as spreadsheets and people save it. `recorded_routes.py` uses this."""

import codecs
import csv
import dataclasses
import datetime
import io
import re
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

DELIMITERS = ",;\t|"
LEAST_COLUMNS = 3
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}


def plain(text: str) -> str:
    """A name without the case and the spacing that typing adds."""
    return " ".join(text.replace("_", " ").split()).casefold()


def decode(path: Path, encoding: str | None) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot open {path}: {error.strerror}.") from error
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        text = "\0"
    if "\0" in text:
        raise ValueError(
            f"{path} is not {encoding or 'UTF-8'} text. Save it as CSV in UTF-8, or name its "
            "encoding, as in `--encoding cp1252`."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def split(text: str, delimiter: str, expected: set[str]) -> dict[int, list[str]]:
    """The rows from the header on, by their line numbers. Titles and empty rows are left out."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = dict((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    filled = {line: sum(map(bool, row)) for line, row in rows.items() if any(row)}
    wide = [line for line, count in filled.items() if count >= LEAST_COLUMNS]
    words = {line for line in wide if not any(map(is_number, rows[line]))}
    # The header has an expected name, or else is the first row of words above one of numbers.
    named = (line for line in sorted(words) if expected & set(map(plain, rows[line])))
    above = (line for line, below in pairwise(wide) if line in words and below not in words)
    header = next(chain(named, above), None)
    if header is None or header == max(filled):
        return {}
    return {line: rows[line] for line in filled if line >= header}


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+−]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?", cell, re.IGNORECASE) is not None


def as_iso(cell: str) -> str:
    """ISO 8601 for the spellings of a time that have one meaning: 2024/3/1 and 1.3.2024 8:15."""
    cell = re.sub(r"^(\d{4})/(\d\d?)/(\d\d?)\b", r"\1-\2-\3", cell)
    cell = re.sub(r"^(\d\d?)\.(\d\d?)\.(\d{4})\b", r"\3-\2-\1", cell)
    return re.sub(r"(?<![\d.,])\d(?![\d.,])", r"0\g<0>", cell)


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table's cells as text, with each row's line in the file."""

    path: Path
    names: list[str]
    rows: dict[int, list[str]]
    delimiter: str

    @classmethod
    def read(cls, path: Path, encoding: str | None, expected: set[str]) -> "Sheet":
        """`expected` holds `plain` names, any of which marks the header."""
        text = decode(path, encoding)
        try:
            tables = {delimiter: split(text, delimiter, expected) for delimiter in DELIMITERS}
        except csv.Error as error:
            raise ValueError(f"{path} is not a CSV file ({error}). Close its quotes.") from error

        def whole_rows(delimiter: str) -> int:
            widths = [len(row) for row in tables[delimiter].values()]
            return widths.count(widths[0]) if widths else 0

        delimiter = max(DELIMITERS, key=whole_rows)
        if not (rows := tables[delimiter]):
            raise ValueError(
                f"{path} has no header of {LEAST_COLUMNS} or more names with numbers below it. "
                "Begin it with a line such as `track,t,x,y`."
            )
        names = rows.pop(min(rows))
        width = max(i for i, name in enumerate(names) if name) + 1
        for line, row in rows.items():
            if len(row) < width or any(row[width:]):
                raise ValueError(
                    f"Line {line} of {path} has {len(row)} cells, but the header has {width}. Mend "
                    f"or delete that line, and quote any cell that holds {delimiter!r}."
                )
        # Files that were joined end to end repeat their header.
        rows = {line: row for line, row in rows.items() if row != names}
        return cls(path, names[:width], rows, delimiter)

    def find(self, flag: str, *choices: str) -> str:
        """The column that has the first of these names."""
        for choice in choices:
            found = [name for name in self.names if plain(name) == plain(choice)]
            if len(found) > 1:
                raise ValueError(f"{self.path} has several columns named {choice!r}. Rename them.")
            if found:
                return found[0]
        raise ValueError(
            f"{self.path} has no column named {' or '.join(map(repr, choices))}. Choose from "
            f"{self.names} with `{flag}`."
        )

    def text(self, name: str) -> list[str]:
        index = self.names.index(name)
        return [row[index] for row in self.rows.values()]

    def numbers(self, name: str, decimal: str | None = None) -> np.ndarray:
        """The column's numbers, with NaN where one is missing."""
        cells = [cell.replace("−", "-") for cell in self.text(name)]
        decimal = decimal or self._decimal_mark(name)
        group = "[" + ",."[decimal == ","] + "' \u00a0\u202f]"
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+({re.escape(decimal)}\d*)?")

        def number(line: int, cell: str) -> float:
            digits = re.sub(group, "", cell) if grouped.fullmatch(cell) else cell
            try:
                if re.search(group, digits):
                    raise ValueError(digits)
                return float(digits.replace(decimal, "."))
            except ValueError:
                if cell.casefold() in MISSING:
                    return np.nan
                raise ValueError(
                    f"Line {line} of {self.path} holds {cell!r} in column {name!r}. Write a plain "
                    f"number there, with {decimal!r} as its decimal mark, or pass `--decimal`."
                ) from None

        return np.array([number(*pair) for pair in zip(self.rows, cells, strict=True)])

    def _decimal_mark(self, name: str) -> str:
        """The mark that the column shows, or else the file. 1,234 and 1.234 alone show nothing."""
        unclear = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
        column, everything = self.text(name), [c for row in self.rows.values() for c in row]
        for cells in (column, everything):
            clear = [cell for cell in cells if is_number(cell) and not unclear.fullmatch(cell)]
            marks = [re.findall("[.,]", cell) for cell in clear]
            if last := [found[-1] for found in marks if found and found.count(found[-1]) == 1]:
                return max(".,", key=last.count)
        example = next(filter(unclear.fullmatch, column), None)
        if example is None or (self.delimiter == "," and "." in example):
            return "."
        raise ValueError(
            f"Column {name!r} of {self.path} holds {example!r}, whose mark may set off decimals or "
            "thousands. Pass `--decimal .` or `--decimal ,`."
        )

    def times(self, name: str, decimal: str | None, time_format: str | None) -> np.ndarray | list:
        """Numbers where the column holds them; otherwise date-times, or their text."""
        cells = self.text(name)
        if time_format is not None:
            lines = zip(self.rows, cells, strict=True)
            return [self._date_time(line, cell, time_format) for line, cell in lines]
        if not any(re.search(r"\d[-:/]\d|\d\.\d+\.\d{4}", cell) for cell in cells):
            return self.numbers(name, decimal)
        cells = [as_iso(cell) for cell in cells]
        for line, cell in zip(self.rows, cells, strict=True):
            if cell and not re.match(r"\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d([.,]\d+)?$", cell):
                raise ValueError(
                    f"Line {line} of {self.path} holds the time {cell!r}, which may be read in "
                    "several ways. Pass its format, as in `--time-format '%d/%m/%Y %H:%M:%S'`."
                )
        return cells

    def _date_time(self, line: int, cell: str, time_format: str) -> datetime.datetime:
        try:
            return datetime.datetime.strptime(cell, time_format)
        except ValueError as error:
            raise ValueError(
                f"Line {line} of {self.path}: {error}. Mend it, or change `--time-format`."
            ) from None
