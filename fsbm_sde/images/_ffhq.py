"""Reads the ALAE latents of the FFHQ faces, in the groups that the paper translates between."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._arrays.checks import as_count
from .._arrays.convert import as_numbers, as_samples


@dataclasses.dataclass(frozen=True, eq=False)
class LatentSplit:
    """The latents of one group of faces.

    Attributes:
        train: (n, dim) latents to fit on.
        test: (m, dim) held-out latents.
    """

    train: Float[np.ndarray, "n dim"]
    test: Float[np.ndarray, "m dim"]


def _load(path: Path) -> np.ndarray:
    if not path.is_file():
        raise ValueError(
            f"There is no {path}. Pass the folder that holds latents.npy, gender.npy and age.npy."
        )
    try:
        return np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged, or holds pickled objects, which could run code. "
            "Download it again, or save it as a plain array of numbers or text."
        ) from error


def read_ffhq(
    folder: str | Path, *, train_rows: int = 60_000, old_from: int = 35, young_below: int = 15
) -> dict[str, LatentSplit]:
    """Reads `latents.npy`, `gender.npy` and `age.npy`. The defaults are the paper's.

    Args:
        folder: Where the three files are.
        train_rows: How many of the first rows are for training. The rest are held out.
        old_from: The lowest age in the old group.
        young_below: The lowest age that is not in the young group.

    Returns:
        The groups "man", "woman", "old" and "young". A face of unknown age (−1) is neither old nor
        young.
    """
    folder, train_rows = Path(folder), as_count(train_rows, "train_rows")
    if as_count(young_below, "young_below") > as_count(old_from, "old_from"):
        raise ValueError("The young and old groups overlap. Keep `young_below` <= `old_from`.")
    latents = as_samples(_load(folder / "latents.npy"), "latents.npy")
    gender = _load(folder / "gender.npy").astype(str).ravel()
    age = as_numbers(_load(folder / "age.npy"), "age.npy").ravel()
    if not len(latents) == len(gender) == len(age):
        raise ValueError(
            f"{folder} holds {len(latents)} latents, {len(gender)} genders and {len(age)} ages. "
            "Use three files that describe the same faces."
        )
    if train_rows >= len(latents):
        raise ValueError(
            f"`train_rows` is {train_rows}, which holds out none of the {len(latents)} latents. "
            "Lower it."
        )
    if not np.isin(gender, ("male", "female")).any():
        raise ValueError(
            f"gender.npy holds values such as {str(gender[0])!r}. Use 'male' and 'female'."
        )
    members = {
        "man": gender == "male",
        "woman": gender == "female",
        "old": age >= old_from,
        "young": (age >= 0) & (age < young_below),
    }
    train = np.arange(len(latents)) < train_rows
    return {
        name: LatentSplit(latents[member & train], latents[member & ~train])
        for name, member in members.items()
    }
