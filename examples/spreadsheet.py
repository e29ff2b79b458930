"""Reads a table of sightings as trackers and spreadsheets export it, for `recorded_routes.py`."""

import csv
import dataclasses
import json
import re
import unicodedata
from itertools import takewhile
from pathlib import Path

import pandas as pd

DELIMITERS = ",;\t| "
MISSING = {"", "-", "na", "<na>", "n/a", "#n/a", "nan", "nat", "null", "none", "inf", "-inf"}
NUMBER = r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?"
UNCLEAR = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # Its mark may set off decimals or thousands.


def plain(text: str) -> str:
    """A name without the case and the spacing that typing adds."""
    return " ".join(unicodedata.normalize("NFC", text).replace("_", " ").split()).casefold()


def split(lines: list[str], delimiter: str) -> dict[int, list[str]]:
    """The rows that are not empty, by their line numbers. NumPy writes its header as a comment."""
    lines = [line.removeprefix("# ") for line in lines]
    lines = [line.replace("\t", " ").strip() for line in lines] if delimiter == " " else lines
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return {line: row for line, row in rows if any(row)}


def is_subheader(row: list[str]) -> bool:
    """Longer names or units, as TrackMate puts below its header. A lone word is a track's id."""
    has_values = any(re.match(r"[-+.,]?\d", cell) for cell in row)
    return not has_values and sum(cell.casefold() not in MISSING for cell in row) != 1


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table's cells as text, indexed by their lines in the file."""

    path: Path
    cells: pd.DataFrame
    delimiter: str

    @classmethod
    def read(cls, path: Path, encoding: str | None, ids: list[str], times: list[str]) -> "Sheet":
        """The header is the first line that names one of the `ids` and one of the `times`."""
        try:
            data = path.read_bytes()
            text = unicodedata.normalize("NFC", data.decode(encoding or json.detect_encoding(data)))
            lines = text.strip("\ufeff\x1a").replace("−", "-").splitlines()
            tables = {delimiter: split(lines, delimiter) for delimiter in DELIMITERS}
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"Cannot decode {path}: {error}. Pass, say, `--encoding cp1252`."
            ) from error
        except (OSError, csv.Error) as error:
            raise ValueError(f"Cannot read {path} as a CSV file: {error}.") from error
        wanted = set(map(plain, ids)), set(map(plain, times))
        headers = (
            (line, delimiter)
            for delimiter, rows in tables.items()
            for line, row in rows.items()
            if len(row) > 2 and all(names.intersection(map(plain, row)) for names in wanted)
        )
        header, delimiter = next(headers, (0, ","))
        if not header:
            raise ValueError(
                f"{path} has no header with a column named {' or '.join(ids)}, and another named "
                f"{' or '.join(times)}. Add one such as `track,t,x,y`, or pass `--id` and `--time`."
            )
        rows = {line: row for line, row in tables[delimiter].items() if line >= header}
        names, *below = rows.values()
        repeated = [names, *takewhile(is_subheader, below)]  # Where files were joined end to end.
        rows = {line: row for line, row in rows.items() if row not in repeated}
        width = max(i for i, name in enumerate(names) if name) + 1
        for line, row in rows.items():
            if len(row) < width or any(row[width:]):
                raise ValueError(
                    f"Line {line} of {path} has {len(row)} cells, but the header has {width}. Mend "
                    f"or delete that line, and quote any cell that holds {delimiter!r}."
                )
        cells = [row[:width] for row in rows.values()]
        return cls(path, pd.DataFrame(cells, list(rows), names[:width], object), delimiter)

    def find(self, flag: str, *choices: str) -> str:
        """The column that has the first of these names."""
        for choice in choices:
            found = [name for name in self.cells if plain(name) == plain(choice)]
            if len(found) > 1:
                raise ValueError(f"{self.path} has several columns named {choice!r}. Rename them.")
            if found:
                return found[0]
        raise ValueError(
            f"{self.path} has no column named {' or '.join(map(repr, choices))}. Choose from "
            f"{list(self.cells)} with `{flag}`."
        )

    def text(self, name: str) -> pd.Series:
        """The column's cells, less those that hold no value."""
        return self.cells[name][~self.cells[name].str.casefold().isin(MISSING)]

    def decimal_mark(self, names: list[str]) -> str:
        """The one that these columns show."""
        cells = pd.concat([self.text(name) for name in names])
        cells = cells[cells.str.fullmatch(NUMBER)]
        is_unclear = cells.str.fullmatch(UNCLEAR)
        marks = set(cells[~is_unclear].str.extract(r"^(?!.*([.,]).*\1).*([.,])")[1].dropna())
        if not marks and is_unclear.any():
            is_usual = self.delimiter in ", " and not cells.str.contains(",").any()
            marks = {"."} if is_usual else {".", ","}
        if len(marks) > 1:
            raise ValueError(
                f"The marks in the numbers of {self.path} may set off decimals or thousands. Pass "
                "`--decimal .` or `--decimal ,`."
            )
        return next(iter(marks), ".")

    def numbers(self, name: str, decimal: str) -> pd.Series:
        cells, group = self.text(name), "[" + ",."[decimal == ","] + "' \u00a0\u202f]"
        # pandas' own `thousands` would read 1,5 as 15.
        grouped = rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:{re.escape(decimal)}\d*)?"
        digits = cells.mask(cells.str.fullmatch(grouped), cells.str.replace(group, "", regex=True))
        numbers = pd.to_numeric(digits.str.replace(decimal, "."), errors="coerce")
        if (bad := numbers.isna() | digits.str.contains(group)).any():
            raise ValueError(
                f"Line {bad.idxmax()} of {self.path} holds {cells[bad.idxmax()]!r} in column "
                f"{name!r}. Write a plain number there, with {decimal!r} as its `--decimal` mark."
            )
        return numbers

    def times(self, name: str, decimal: str, time_format: str | None) -> pd.Series:
        """Numbers, or date-times of this format. Other text is left to `Keypoints.from_table`."""
        cells = self.text(name)
        if time_format is None:
            is_number = cells.str.fullmatch(NUMBER) & ~cells.str.contains(r"\.\d+\.\d{4}")
            return self.numbers(name, decimal) if is_number.any() else cells
        times = pd.to_datetime(cells, format=time_format, errors="coerce", utc=True)
        if (bad := times.isna()).any():
            raise ValueError(
                f"Line {bad.idxmax()} of {self.path} holds the time {cells[bad.idxmax()]!r}, which "
                f"does not match {time_format!r}. Mend it, or change `--time-format`."
            )
        has_date = re.search("%[dmyYjbBcxUWV]|ISO8601|mixed", time_format)
        return times.dt.tz_localize(None) if has_date else times.dt.time
