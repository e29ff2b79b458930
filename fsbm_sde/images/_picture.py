"""Turns one picture file, however it was saved, into upright 8-bit pixels of a given size."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import UInt8

from .._arrays.checks import import_extra

EXTENSIONS = (".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".bmp")
MOST_PIXELS = 64_000_000

_FORMATS = ("JPEG", "PNG", "WEBP", "BMP")
_ORIENTATION = 0x0112
_TURNS = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_270",
    7: "TRANSVERSE",
    8: "ROTATE_90",
}


def read_picture(
    path: Path, height: int, width: int, channels: int
) -> UInt8[np.ndarray, "height width channels"]:
    """The largest central part of the picture that has the wanted proportions, resized."""
    pil, operations = import_extra("PIL.Image", "images"), import_extra("PIL.ImageOps", "images")
    try:
        with warnings.catch_warnings():
            # The limit here is stricter than the one that Pillow warns of.
            warnings.simplefilter("ignore", pil.DecompressionBombWarning)
            warnings.filterwarnings("ignore", module="PIL.TiffImagePlugin")  # Of malformed tags.
            opened = pil.open(path, formats=_FORMATS)
        with opened:
            if opened.width * opened.height > MOST_PIXELS:  # Only the header has been read.
                raise pil.DecompressionBombError
            # A JPEG can be decoded at a fraction of its size, which is many times quicker.
            opened.draft(None, (4 * max(height, width),) * 2)
            picture = _opaque(_eight_bit(_upright(opened, pil), pil), pil)
    except pil.DecompressionBombError:
        raise ValueError(
            f"{path} has more than {MOST_PIXELS:,} pixels. Shrink it, or move it away."
        ) from None
    except Exception as error:  # Pillow's decoders raise many types on damaged files.
        raise ValueError(
            f"{path} cannot be read as a picture ({error}). Replace it, or move it away."
        ) from error
    picture = picture.convert("L" if channels == 1 else "RGB")
    fitted = operations.fit(picture, (width, height), pil.Resampling.LANCZOS)
    return np.asarray(fitted).reshape(height, width, channels)


def _upright(picture: Any, pil: Any) -> Any:
    """Pillow's own `exif_transpose` rewrites the whole EXIF block, and fails on a malformed one."""
    picture.load()  # Here, so that damaged pixels are never taken for a damaged tag.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            turn = _TURNS.get(picture.getexif().get(_ORIENTATION))
    except Exception:  # An unreadable block says nothing about the orientation.
        turn = None
    return picture.copy() if turn is None else picture.transpose(pil.Transpose[turn])


def _eight_bit(picture: Any, pil: Any) -> Any:
    # Pillow narrows 16-bit colour itself, but would clip 16-bit grey to white.
    if not picture.mode.startswith("I"):
        return picture
    values = np.asarray(picture)
    if "transparency" in picture.info:
        values = np.where(values == picture.info["transparency"], 65535, values)
    return pil.fromarray(np.round(values / 257).astype(np.uint8))


def _opaque(picture: Any, pil: Any) -> Any:
    if not picture.has_transparency_data:
        return picture
    return pil.alpha_composite(pil.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
