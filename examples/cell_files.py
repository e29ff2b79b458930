"""Reads cells from an .h5ad or an .npz file, and writes their fates. `single_cell.py` uses this."""

import csv
import re
import zipfile
from pathlib import Path

import anndata
import anndata.io
import h5py
import numpy as np
import pandas as pd

SNAPSHOT_KEY = re.compile(r"pca50[-_. ]?day[_. ]?(-?\d[\d.,_]*)", re.IGNORECASE)
FORMULA_SIGNS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def read_h5ad(path: Path, embedding: str | None) -> anndata.AnnData:
    """The cells' table, and this embedding in `.obsm`. A backed AnnData would load every layer."""
    try:
        with h5py.File(path, "r") as file:
            if isinstance(file["obs"], h5py.Group):
                obs, arrays = anndata.io.read_elem(file["obs"]), dict(file.get("obsm", {}))
                arrays |= {"X": file["X"]} if "X" in file and "X" not in arrays else {}
                values = anndata.io.read_elem(arrays[embedding]) if embedding in arrays else None
            else:  # Only anndata's own reader knows the layout from before its version 0.7.
                old = anndata.read_h5ad(path, backed="r")
                obs, arrays = old.obs, dict(old.obsm) | ({"X": None} if "X" in file else {})
                values = old.X[:] if embedding == "X" else arrays.get(embedding)
                old.file.close()
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot read {path} as an .h5ad file: {error}") from error
    if embedding not in arrays:
        problem = "Pass" if embedding is None else f"{path} has no {embedding!r} for"
        raise ValueError(f"{problem} `--embedding`. Choose from {list(arrays)}.")
    return anndata.AnnData(obs=obs, obsm={embedding: values})


def day_of(name: re.Match) -> float:
    if not re.fullmatch(r"-?\d+(\.\d+)?", name[1]):
        raise ValueError(f"the name {name[0]!r} gives no day of its own, as pca50_day2.5 does")
    return float(name[1])


def read_npz(path: Path) -> anndata.AnnData:
    """With each cell's "day", and its "X_pca"."""
    try:
        with np.load(path) as file:
            found = filter(None, map(SNAPSHOT_KEY.fullmatch, file))
            snapshots = {match[0]: (day_of(match), file[match[0]]) for match in found}
        if not snapshots:
            raise ValueError("no array has a name such as pca50_day2")
        days, arrays = zip(*snapshots.values(), strict=True)
        embedding = np.vstack(arrays)
    except (OSError, EOFError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"Cannot read {path}: {error}. See --help for what it must hold."
        ) from error
    keys = list(snapshots)
    if len(set(days)) < len(days):
        raise ValueError(f"Two of {keys} in {path} name one day. Join them, or drop one.")
    counts = list(map(len, arrays))
    names = [
        f"day {day:.12g} row {row}" for day, n in zip(days, counts, strict=True) for row in range(n)
    ]
    obs = pd.DataFrame({"day": np.repeat(days, counts)}, names)
    return anndata.AnnData(obs=obs, obsm={"X_pca": embedding})


def inert(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, even within quotes."""
    is_risky = text.lstrip().startswith(FORMULA_SIGNS) or text.startswith(("\t", "\r", "\n"))
    return "'" * is_risky + text


def write_fates(
    path: Path, times: np.ndarray, fates: pd.DataFrame, growth: pd.Series | None
) -> None:
    """One row for each cell, in the file's order. Numbers that are NaN stay empty."""
    numbers = fates.add_prefix("share of ")
    numbers = numbers if growth is None else numbers.assign(**{"growth rate": growth.to_numpy()})
    # The byte order mark tells Excel that this is UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        table = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        table.writerow(["cell", "time", "likeliest fate", *numbers.columns])
        for name, time, row in zip(fates.index, times.tolist(), numbers.to_numpy(), strict=True):
            likeliest = fates.columns[row[: fates.shape[1]].argmax()]
            found = [inert(likeliest), *(round(float(number), 4) for number in row)]
            found = found if np.isfinite(row).all() else [""] * len(found)
            table.writerow([inert(name), time if np.isfinite(time) else "", *found])
