"""Reads folders of pictures, and pairs two folders by file name."""

import collections
import dataclasses
import os
import unicodedata
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Int

from .._arrays.checks import as_count
from ._batches import Images
from ._picture import EXTENSIONS, read_picture

_UNREAD_PICTURES = (
    ".avif",
    ".cr2",
    ".dng",
    ".gif",
    ".heic",
    ".heif",
    ".jxl",
    ".nef",
    ".tif",
    ".tiff",
)
_THUMBNAIL_FOLDERS = ("__MACOSX", "@eaDir")


@dataclasses.dataclass(frozen=True, eq=False)
class Folder:
    """The pictures in a folder, in order of name.

    Attributes:
        images: (n, height, width, channels) float32 images in [0, 1].
        names: Each picture's path within the folder.
    """

    images: Images
    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class FolderPair:
    """Two folders, in which `source.images[i[k]]` and `target.images[j[k]]` are a pair.

    Attributes:
        source: All pictures in the first folder, paired or not.
        target: All pictures in the second.
        i: The pairs' rows in `source`, as `Keypoints.from_indices` takes them.
        j: The pairs' rows in `target`.
    """

    source: Folder
    target: Folder
    i: Int[np.ndarray, " k"]
    j: Int[np.ndarray, " k"]


def read_folder(
    folder: str | Path, *, size: int | tuple[int, int] = 64, channels: int = 3
) -> Folder:
    """Reads the JPEG, PNG, WebP and BMP pictures in a folder and its subfolders, linked or not.

    Each is turned upright by its EXIF tag, laid on white if transparent, cropped about its centre
    and resized. Hidden files and files of other kinds are passed over.

    Args:
        folder: The folder.
        size: The side of the square images, or their (height, width).
        channels: 3 for colour, or 1 for grey.

    Raises:
        ValueError: If there are no pictures, or one is corrupt or has over 64 million pixels.
    """
    return _read(Path(folder), _picture_names(Path(folder)), size, channels)


def read_paired_folders(
    source: str | Path, target: str | Path, *, size: int | tuple[int, int] = 64, channels: int = 3
) -> FolderPair:
    """Reads two folders as `read_folder` does, and pairs the files that have the same name.

    The extensions may differ: `cat.jpg` pairs with `cat.PNG`. Other files are read but not paired.

    Args:
        source: The first folder.
        target: The second folder.
        size: The side of the square images, or their (height, width).
        channels: 3 for colour, or 1 for grey.

    Raises:
        ValueError: If no names match, or a file could pair with several.
    """
    source, target = Path(source), Path(target)
    source_names, target_names = _picture_names(source), _picture_names(target)
    pairs = _match(source_names, target_names)
    if not pairs:
        raise ValueError(
            f"No picture in {source} has the name of one in {target} (they hold names such as "
            f"{source_names[0]!r} and {target_names[0]!r}). Give both files of a pair one name, or "
            "use `read_folder` for unpaired folders."
        )
    i, j = np.array(pairs).T
    return FolderPair(
        _read(source, source_names, size, channels),
        _read(target, target_names, size, channels),
        i,
        j,
    )


def _composed(name: str) -> str:
    # macOS stores "é" as two characters, and other systems as one.
    return unicodedata.normalize("NFC", name)


def _stem(name: str) -> str:
    return _composed(name).rpartition(".")[0]


def _raise(error: OSError) -> None:
    raise error


def _is_entered(child: Path, folder: Path) -> bool:
    if child.name.startswith(".") or child.name in _THUMBNAIL_FOLDERS:
        return False
    # A link to a folder that holds it would lead round in a circle.
    above = (folder / part for part in child.relative_to(folder).parents)
    return not any(part.resolve().is_relative_to(child.resolve()) for part in above)


def _picture_names(folder: Path) -> list[str]:
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Pass the folder that holds the pictures.")
    files = []
    for parent, children, names in os.walk(folder, onerror=_raise, followlinks=True):
        children[:] = [child for child in children if _is_entered(Path(parent, child), folder)]
        within = Path(parent).relative_to(folder)
        files += [(within / name).as_posix() for name in names if not name.startswith(".")]
    files.sort(key=_composed)
    pictures = [name for name in files if name.lower().endswith(EXTENSIONS)]
    unread = [name for name in files if name.lower().endswith(_UNREAD_PICTURES)]
    if not pictures:
        raise ValueError(
            f"{folder} holds no JPEG, PNG, WebP or BMP pictures. Check the path, or convert them."
        )
    if unread:
        warnings.warn(
            f"Left out {len(unread)} picture(s) of other formats in {folder}, such as "
            f"{unread[0]!r}. Convert them to JPEG, PNG or WebP to use them.",
            stacklevel=3,
        )
    return pictures


def _read(folder: Path, names: list[str], size: int | tuple[int, int], channels: int) -> Folder:
    sides = size if isinstance(size, tuple | list) and len(size) == 2 else (size, size)
    height, width = (as_count(side, "size") for side in sides)
    if as_count(channels, "channels") not in (1, 3):
        raise ValueError(f"`channels` is {channels}. Pass 3 for colour, or 1 for grey.")
    images = np.empty((len(names), height, width, channels), np.float32)
    for row, name in enumerate(names):
        images[row] = read_picture(folder / name, height, width, channels) / np.float32(255)
    return Folder(images, tuple(names))


def _rows_by(
    label: Callable[[str], str], names: list[str], taken: set[int]
) -> dict[str, list[int]]:
    rows = collections.defaultdict(list)
    for row, name in enumerate(names):
        if row not in taken:
            rows[label(name)].append(row)
    return rows


def _match(source: list[str], target: list[str]) -> list[tuple[int, int]]:
    """Pairs whole names first, and then what is left by name without extension."""
    pairs: list[tuple[int, int]] = []
    for label in (_composed, _stem):
        left = _rows_by(label, source, {i for i, _ in pairs})
        right = _rows_by(label, target, {j for _, j in pairs})
        for name in sorted(left.keys() & right.keys()):
            if len(left[name]) > 1 or len(right[name]) > 1:
                raise ValueError(
                    f"{[source[i] for i in left[name]]} and {[target[j] for j in right[name]]} "
                    "could be paired in more than one way. Rename or remove the extra files."
                )
            pairs.append((left[name][0], right[name][0]))
    return sorted(pairs)
