"""Reads cells from an .h5ad or an .npz file, and writes their fates. `single_cell.py` uses this."""

import csv
import dataclasses
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

MOST_TIMES = 100
NUMBER = re.compile(r"(?:(?<!\S)[-−])?\d*\.?\d+")
FORMULA_SIGNS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


@dataclasses.dataclass(frozen=True)
class Cells:
    """One entry for each cell. A missing time is NaN, and a missing label or lineage is ""."""

    names: np.ndarray
    times: np.ndarray
    embedding: np.ndarray
    labels: np.ndarray | None = None
    lineages: np.ndarray | None = None


def _choose(flag: str, name: str | None, choices: list[str], path: Path) -> str:
    if name not in choices:
        problem = f"Pass `{flag}`" if name is None else f"{path} has no {name!r} for `{flag}`"
        raise ValueError(f"{problem}. Choose from {choices}.")
    return name


def _as_text(column: Any) -> np.ndarray:
    return np.where(column.isna(), "", [str(value).strip() for value in column])


def read_times(column: Any, given: list[str]) -> np.ndarray:
    """Numbers; days since the first date; or labels such as "E7.5" that differ only in a number."""
    if column.dtype.kind in "mM" and not given:
        return np.asarray((column - column.min()).dt.total_seconds(), float) / 86400
    if column.dtype.kind in "iuf" and not given:
        column = column.astype("Float64").to_numpy(float, na_value=np.nan)
        return np.array([float(f"{time:.7g}") if time % 1 else time for time in column])
    text = _as_text(column)
    labels = [
        label for label in dict.fromkeys(text.tolist()) if label.casefold() not in ("", "nan")
    ]
    if given:
        try:
            times = {
                pair.rpartition("=")[0].strip(): float(pair.rpartition("=")[2]) for pair in given
            }
        except ValueError:
            raise ValueError(f"`--times` is {given}. Write each as LABEL=NUMBER.") from None
        if lacking := [label for label in labels if label not in times]:
            raise ValueError(f"`--times` gives no number for {lacking}. Add one for each.")
    else:
        words = {"".join(NUMBER.sub("#", label).casefold().split()) for label in labels}
        if len(words) != 1 or words.pop().count("#") != 1:
            raise ValueError(
                f"The times in {column.name!r}, such as {labels[:6]}, are not one number each in "
                f"one unit. Give their numbers, as in `--times '{[*labels, 'early'][0]}=0' …`."
            )
        times = {label: float(NUMBER.findall(label)[0].replace("−", "-")) for label in labels}
    return np.array([times.get(label, np.nan) for label in text])


def read_h5ad(
    path: Path,
    time: str | None,
    embedding: str | None,
    labels: str | None = None,
    lineage: str | None = None,
    times: list[str] | None = None,
) -> Cells:
    import anndata  # It is slow to import, and other files do not need it.

    try:
        file = anndata.read_h5ad(path, backed="r")  # The counts stay on disk.
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot read {path} as an .h5ad file: {error}") from error
    columns = list(file.obs.columns)
    clock = read_times(file.obs[_choose("--time", time, columns, path)], times or [])
    name = _choose("--embedding", embedding, [*file.obsm, *["X"] * ("X" in file.file)], path)
    values = file.obsm[name] if name in file.obsm else file.X[:]
    extra = [
        None if column is None else _as_text(file.obs[_choose(flag, column, columns, path)])
        for flag, column in (("--labels", labels), ("--lineage", lineage))
    ]
    values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    file.file.close()
    return checked(Cells(np.array(file.obs_names, str), clock, values, *extra), path)


def read_npz(path: Path) -> Cells:
    try:
        with np.load(path) as file:
            found = filter(None, (re.fullmatch(r"pca50_day(\d+)", name) for name in file))
            days = {int(match[1]): file[match[0]] for match in found}
        embedding = np.vstack(list(days.values()))
    except (OSError, EOFError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"Cannot read {path}: {error}. See --help for what it must hold."
        ) from error
    names = [f"day {day} row {row}" for day, cells in days.items() for row in range(len(cells))]
    times = np.repeat(np.array(list(days), float), [len(cells) for cells in days.values()])
    return checked(Cells(np.array(names), times, embedding), path)


def checked(cells: Cells, path: Path) -> Cells:
    is_timed = np.isfinite(cells.times)
    if not 2 <= (count := len(np.unique(cells.times[is_timed]))) <= MOST_TIMES:
        raise ValueError(
            f"The cells of {path} have {count} distinct times, and 2 to {MOST_TIMES} are needed. "
            "Name the column of the snapshots' times, or cut a continuous time into a few bins."
        )
    if cells.embedding.dtype.kind not in "biuf" or cells.embedding.ndim != 2:
        raise ValueError(f"The embedding in {path} is no matrix of numbers. Choose another.")
    if (bad := is_timed & ~np.isfinite(cells.embedding).all(1)).any():
        raise ValueError(
            f"Cell {str(cells.names[bad.argmax()])!r} of {path} has a missing value in its "
            f"embedding (cells like it: {bad.sum()}). Drop such cells."
        )
    return cells


def inert(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, even within quotes."""
    is_risky = text.lstrip().startswith(FORMULA_SIGNS) or text.startswith(("\t", "\r", "\n"))
    return "'" * is_risky + text


def write_fates(path: Path, cells: Cells, fates: list[str], shares: np.ndarray) -> None:
    """One row for each cell, in the file's order. Shares that are NaN stay empty."""
    # The byte order mark tells Excel that this is UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        table = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        table.writerow(["cell", "time", "likeliest fate", *(f"share of {fate}" for fate in fates)])
        for name, time, row in zip(cells.names.tolist(), cells.times.tolist(), shares, strict=True):
            found = [inert(fates[row.argmax()]), *(round(float(share), 4) for share in row)]
            found = found if np.isfinite(row).all() else [""] * len(found)
            table.writerow([inert(name), time if np.isfinite(time) else "", *found])
