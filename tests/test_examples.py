"""How the paired-alignment example reads a user's files."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "paired_alignment.py"))
read = EXAMPLE["read"]

rng = np.random.default_rng(0)
GOOD = {
    "source": rng.normal(size=(30, 5)),
    "target": rng.normal(size=(20, 3)),
    "pairs": np.array([[0, 19], [29, 0], [4, 4]]),
}


def write(folder: Path, **changed: np.ndarray) -> list[Path]:
    for name, array in (GOOD | changed).items():
        np.save(folder / name, array)
    return [folder / f"{name}.npy" for name in GOOD]


def test_every_layout_gives_the_same_arrays(tmp_path: Path) -> None:
    np.savez(tmp_path / "all.npz", extra=np.zeros(1), **GOOD)
    for name, array in GOOD.items():
        np.savez(tmp_path / name, array)
    unnamed = [tmp_path / f"{name}.npz" for name in GOOD]
    for files in (write(tmp_path), [tmp_path / "all.npz"], unnamed):
        np.testing.assert_equal(read(files), tuple(GOOD.values()))


def test_a_flat_vector_is_one_dimensional_samples(tmp_path: Path) -> None:
    assert read(write(tmp_path, source=np.arange(30)))[0].shape == (30, 1)


@pytest.mark.parametrize(
    ("name", "array", "message"),
    [
        ("pairs", np.array([[0.5, 1.0]]), "Pass integers"),
        ("pairs", np.zeros((2, 3), int), r"shape \(2, 3\)"),
        ("pairs", np.zeros((0, 2), int), "at least 1"),
        ("pairs", np.array([[0, 20]]), "row 20 of the target"),
        ("pairs", np.array([[-1, 0]]), "row -1 of the source"),
        ("source", np.array([["a", "b"]]), "Pass numbers"),
        ("source", np.zeros((30, 2, 2)), r"shape \(30, 2, 2\)"),
        ("source", np.array([[1], [1, 2]], object), "file of numbers"),
        ("target", np.where(np.arange(20) == 7, np.nan, 0), "Row 7 of the target"),
    ],
)
def test_bad_arrays_are_refused_with_their_file(
    tmp_path: Path, name: str, array: np.ndarray, message: str
) -> None:
    with pytest.raises(ValueError, match=message) as caught:
        read(write(tmp_path, **{name: array}))
    assert f"{name}.npy" in str(caught.value)


@pytest.mark.parametrize("suffix", [".npy", ".npz"])
def test_unreadable_files_are_refused(tmp_path: Path, suffix: str) -> None:
    files, broken = write(tmp_path), tmp_path / f"broken{suffix}"
    with pytest.raises(ValueError, match=r"Cannot open .*broken"):
        read([broken, *files[1:]])
    (np.save if suffix == ".npy" else np.savez)(broken, GOOD["source"])
    for content in (broken.read_bytes()[:200], b"", b"1,2\n3,4\n"):
        broken.write_bytes(content)
        with pytest.raises(ValueError, match=r"broken.* is not a whole"):
            read([broken, *files[1:]])


def test_missing_parts_are_named(tmp_path: Path) -> None:
    np.savez(tmp_path / "two.npz", source=GOOD["source"], target=GOOD["target"])
    with pytest.raises(ValueError, match="Name one of them 'pairs'"):
        read([tmp_path / "two.npz"])
    with pytest.raises(ValueError, match="three files"):
        read(write(tmp_path)[:2])
