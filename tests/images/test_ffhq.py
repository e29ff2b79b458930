import numpy as np
import pytest

from fsbm_sde.images import read_ffhq


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "latents.npy", np.arange(8.0)[:, None].repeat(3, 1))
    np.save(tmp_path / "gender.npy", np.array(["male", "female"] * 4)[:, None])
    np.save(tmp_path / "age.npy", [[-1], [0], [14], [15], [34], [35], [80], [3]])
    return tmp_path


def test_groups(folder):
    groups = read_ffhq(folder, train_rows=6)
    rows = {name: (g.train[:, 0].tolist(), g.test[:, 0].tolist()) for name, g in groups.items()}
    assert rows == {
        "man": ([0, 2, 4], [6]),
        "woman": ([1, 3, 5], [7]),
        "old": ([5], [6]),
        "young": ([1, 2], [7]),
    }


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("age.npy", np.ones(7), "7 ages"),
        ("gender.npy", np.ones(8), "'male' and 'female'"),
        ("gender.npy", np.array(["male"] * 8, object), "pickled"),
    ],
)
def test_unfit_files_are_named(folder, name, values, message):
    np.save(folder / name, values)
    with pytest.raises(ValueError, match=message):
        read_ffhq(folder, train_rows=6)


def test_too_few_rows_and_missing_files(folder):
    with pytest.raises(ValueError, match="holds out none"):
        read_ffhq(folder)
    (folder / "age.npy").unlink()
    with pytest.raises(ValueError, match=r"There is no .*age\.npy"):
        read_ffhq(folder, train_rows=6)
