import anndata
import numpy as np
import pandas as pd
import pytest

from fsbm_sde.cells import Cells


def read_labelled_times(column, given=None):
    obs = pd.DataFrame({"day": column}).rename(index=str)
    adata = anndata.AnnData(obs=obs, obsm={"X_pca": np.zeros((len(obs), 2))})
    return Cells.of(adata, "day", "X_pca", times=given).times


@pytest.mark.parametrize(
    ("column", "given", "times"),
    [
        (pd.Series(["Day 10", "day2", None], dtype="category"), None, [10, 2, np.nan]),
        (pd.Series(["E7.5", "E10"]), None, [7.5, 10]),
        (pd.Series(["-1", "0.5"]), None, [-1, 0.5]),
        (pd.Series([3, 12], dtype="category"), None, [3, 12]),
        (pd.Series(np.float32([0.1, 2])), None, [0.1, 2]),
        (pd.Series([1, None, 2], dtype="Int64"), None, [1, np.nan, 2]),
        (pd.Series(["8h", "2d"]), {"8h": 8, "2d": 48}, [8, 48]),
        (pd.Series(["day.1", "day.2", "day.10", "day.14"]), None, [1, 2, 10, 14]),
        (pd.Series(["d_0.5", "D_2", "NA"]), None, [0.5, 2, np.nan]),
        (pd.Series(["day -1", "day .5"]), None, [-1, 0.5]),
        (pd.Series([2460000.25, 2460000.5]), None, [2460000.25, 2460000.5]),
        (pd.Series([0.1 + 0.2, 0.3, 1]), None, [0.3, 0.3, 1]),
        (pd.Series([20240130, 20240131, 20240201]), None, [0, 1, 2]),
        (pd.Series(["2024-01-31", None, "2024-02-02"], dtype="category"), None, [0, np.nan, 2]),
        (pd.to_datetime(pd.Series(["2024-01-31", None, "2024-02-02"])), None, [0, np.nan, 2]),
    ],
)
def test_times_are_read(column, given, times):
    np.testing.assert_array_equal(read_labelled_times(column, given), times)


@pytest.mark.parametrize(
    "labels", [["8h", "2d"], ["Day 00-03", "Day 06-09"], ["1,5", "2,5"], ["a"]]
)
def test_unclear_times_are_refused(labels):
    with pytest.raises(ValueError, match="`times`"):
        read_labelled_times(pd.Series(labels))
