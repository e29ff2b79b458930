"""Clones, fates, and the way in and out of an AnnData."""

import anndata
import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm
from fsbm_sde.cells import Cells

from .cases import KEY

ROWS = np.arange(6.0)[:, None]


def test_clones_are_joined_without_using_a_cell_twice():
    labels = [["a", "a", "a", 1, None, -1], ["a", "a", "1.0", "b", "NA", -1]]
    pairs = fsbm.Keypoints.from_clones([ROWS, 10 + ROWS], labels)
    assert pairs.source[0] == 3 and sorted(pairs.target.ravel()) == [10, 11, 12]
    assert len(set(pairs.source[1:].ravel()) & {0, 1, 2}) == 2


@pytest.mark.parametrize(
    ("clones", "message"),
    [
        ([range(6)], "one entry for each snapshot"),
        ([range(6), range(5)], "each of the 6 rows"),
        ([range(6), range(6, 12)], "No clone is seen in two"),
    ],
)
def test_bad_clones_are_refused(clones, message):
    with pytest.raises(ValueError, match=message):
        fsbm.Keypoints.from_clones([ROWS, ROWS], clones)


def test_clones_must_be_in_the_snapshots_that_are_fitted():
    clones = fsbm.Keypoints.from_clones([ROWS] * 3, [range(6)] * 3)
    with pytest.raises(ValueError, match="clones in 3 snapshots, where two"):
        fsbm.fit(ROWS, ROWS, clones, key=KEY)
    with pytest.raises(ValueError, match="clones in 3 snapshots, but there are 2"):
        fsbm.fit_snapshots([ROWS] * 2, [0, 1], clones, key=KEY)


@pytest.fixture(scope="module")
def crossing():
    """Two types swap places, which only the clones can show. Three cells make a clone."""
    rng, is_upper = np.random.default_rng(0), np.tile(np.arange(300) // 3 % 2, 2)
    day = np.repeat([0, 1], 300)
    x = 0.3 * rng.normal(size=(600, 2)) + np.c_[2 * day, 4 * (is_upper != day)]
    obs = {
        "day": pd.Categorical.from_codes(day, ["day 0", "day 2"]),
        "type": np.where(is_upper, "red", "white"),
        "clone": np.tile([f"c{k // 3}" if k < 60 else None for k in range(300)], 2),
    }
    adata = anndata.AnnData(obs=pd.DataFrame(obs, map(str, range(600))), obsm={"X_pca": x})
    return adata[rng.permutation(600)].copy()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")
def test_a_cluster_without_clones_follows_transport():
    x = np.random.default_rng(0).normal(size=(2, 200, 2)) + np.repeat([[0, 0], [14, 0]], 100, 0)
    x[1, :100] = x[0, :100] * [1, -1] + [0, 8]
    clones = fsbm.Keypoints.from_clones(
        list(x), [np.where(np.arange(200) < 30, range(200), -1)] * 2
    )
    model, _ = fsbm.fit(*x, clones, key=KEY, progress=False)
    is_second = np.arange(200) >= 100
    assert np.mean((model.transport(x[0], key=KEY)[:, 0] > 7) == is_second) > 0.98
    assert model.label_shares(x[0, 100:], x[1], is_second, key=KEY).shares[:, 1].mean() > 0.98


def test_wrong_names_are_refused(crossing):
    with pytest.raises(ValueError, match=r"no 'X' for `embedding`. Choose from \['X_pca'\]"):
        Cells.of(crossing, "day", "X")
    with pytest.raises(ValueError, match="No cell has the time 1"):
        Cells.of(crossing, "day", "X_pca").fit(key=KEY, leave_out=1)


@pytest.mark.slow
def test_fates_growth_and_transitions_come_back(crossing, tmp_path):
    cells = Cells.of(crossing, "day", "X_pca", clone="clone")
    model, history = cells.fit(key=KEY, growth="learn", progress=False)
    assert "clones that were left out" in str(history)
    model.save(tmp_path / "model")
    model = fsbm.load(tmp_path / "model")
    cells.write(model, "type", key=KEY)
    crossing.write_h5ad(tmp_path / "cells.h5ad")
    obs = anndata.read_h5ad(tmp_path / "cells.h5ad").obs
    assert (obs["fsbm_fate"] == obs["type"]).mean() > 0.99 and obs["fsbm_growth"].abs().max() < 0.05
    for span in ((0, 2), (2, 0)):
        np.testing.assert_allclose(
            cells.transitions(model, "type", *span, key=KEY), np.eye(2), atol=0.05
        )
    matrix, is_red = cells.transition_matrix(model, key=KEY), (obs["type"] == "red").to_numpy(float)
    np.testing.assert_allclose(matrix @ cells.times, 2)
    assert np.abs(matrix @ is_red - is_red).mean() < 0.05
