"""How the single-cell example reads a user's cells, and writes their fates."""

import csv
import runpy
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

from fsbm_sde.cells import Cells

FILES = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "cell_files.py"))
NAMES = ["=cmd|' /C calc'!A0", "-1+1", " @x", 'é, "b"']


@pytest.fixture
def path(tmp_path):
    obs = pd.DataFrame({"day": [0, 0, 2, np.nan], "type": ["+a", None, "b", "b"]}, NAMES)
    embeddings = {"X_pca": np.eye(4, 2), "holes": np.where(np.eye(4, 2), np.nan, 0)}
    anndata.AnnData(obs=obs, obsm=embeddings).write_h5ad(tmp_path / "cells.h5ad")
    return tmp_path / "cells.h5ad"


def test_the_table_holds_every_cell_and_no_formula(path):
    cells, shares = Cells.of(FILES["read_h5ad"](path, "X_pca"), "day", "X_pca"), np.eye(4, 2)
    shares[3] = np.nan
    fates = pd.DataFrame(shares, cells.adata.obs_names, ["+a", "b"])
    FILES["write_fates"](table := path.with_suffix(".csv"), cells.times, fates, None)
    with table.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[3] == "share of +a"
    assert [row[0] for row in rows] == [*("'" + name for name in NAMES[:3]), NAMES[3]]
    assert rows[0][1:] == ["0.0", "'+a", "1.0", "0.0"] and rows[3][1:] == [""] * 4


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ((None, "X_pca"), r"Pass `time`. Choose from \['day', 'type'\]"),
        (("day", "X"), "no 'X' for `--embedding`"),
        (("day", "holes"), "Cell .*calc.* has a missing value"),
    ],
)
def test_wrong_names_and_holes_are_refused(path, names, message):
    with pytest.raises(ValueError, match=message):
        Cells.of(FILES["read_h5ad"](path, names[1]), *names)


def test_only_what_is_used_is_read(tmp_path):
    obs = pd.DataFrame({"day": [0, 0, 2, 2], "clone": ["1", "NA", "1.0", None]}, list("abcd"))
    x, path = np.eye(4, 3), tmp_path / "cells.h5ad"
    arrays = {"layers": {"counts": x}, "obsm": {"X_pca": x[:, :2], "X_umap": x}}
    anndata.AnnData(x, obs, **arrays).write_h5ad(path)
    np.testing.assert_array_equal(FILES["read_h5ad"](path, "X").obsm["X"], x)
    with h5py.File(path, "r+") as file:
        for unused in ("X", "layers/counts", "obsm/X_umap"):
            file[unused].attrs["encoding-type"] = "unreadable"
    np.testing.assert_array_equal(FILES["read_h5ad"](path, "X_pca").obsm["X_pca"], x[:, :2])


def test_every_day_of_an_npz_file_is_read(tmp_path):
    keys = ["pca50_day2", "pca50_day2.5", "pca50_Day4", "PCA50_day_10", "pca50_day2_names"]
    np.savez(path := tmp_path / "cells.npz", **dict.fromkeys(keys, np.eye(1, 2)))
    assert FILES["read_npz"](path).obs["day"].tolist() == [2, 2.5, 4, 10]
    np.savez(path, **dict.fromkeys([*keys, "pca50_day04"], np.eye(1, 2)))
    with pytest.raises(ValueError, match="name one day"):
        FILES["read_npz"](path)


@pytest.mark.parametrize("suffix", ["h5ad", "npz"])
def test_other_files_are_refused(tmp_path, suffix):
    (path := tmp_path / f"cells.{suffix}").write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match="Cannot read"):
        FILES[f"read_{suffix}"](*[path, "X"][: 2 if suffix == "h5ad" else 1])
