"""Saves rows of images as one labelled picture."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._arrays.checks import import_extra
from .._arrays.types import Data
from ._batches import as_images

_GAP = 2
_MARGIN = 8
_FONT_SIZE = 14
_LEAST_SIDE = 56  # Smaller images are enlarged by a whole factor, which keeps their pixels sharp.


def save_grid(path: str | Path, rows: Mapping[str, Data]) -> None:
    """Saves a PNG with one labelled row for each batch of images.

    Args:
        path: A file name that ends in `.png`. Missing folders are made.
        rows: Each row's label and its images, from the top. All images have one height and width.
    """
    pil, drawing, fonts = (
        import_extra(f"PIL.{module}", "images") for module in ("Image", "ImageDraw", "ImageFont")
    )
    path = Path(path)
    if path.suffix.lower() != ".png":
        raise ValueError(f"`path` is {path}, but the grid is a PNG. End the name in .png.")
    if not isinstance(rows, Mapping) or not rows:
        raise ValueError('`rows` must map labels to images, as in {"input": x, "output": y}.')
    batches = [(str(label), as_images(row, f"rows[{label!r}]")) for label, row in rows.items()]
    sizes = {label: images.shape[1:3] for label, images in batches}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The rows differ in image size: {sizes}. Resize them to one size.")
    height, width = batches[0][1].shape[1:3]
    zoom = math.ceil(_LEAST_SIDE / max(height, width))
    down, across = max(zoom * height, _FONT_SIZE) + _GAP, zoom * width + _GAP
    font = fonts.load_default(_FONT_SIZE)
    left = math.ceil(max(font.getlength(label) for label in sizes)) + 2 * _MARGIN
    columns = max(len(images) for _, images in batches)
    grid = pil.new("RGB", (left + columns * across, _GAP + len(batches) * down), "white")
    for row, (label, images) in enumerate(batches):
        top = _GAP + row * down
        drawing.Draw(grid).text((_MARGIN, top + down // 2), label, "black", font, anchor="lm")
        pixels = np.round(255 * images).astype(np.uint8).repeat(3 // images.shape[-1], -1)
        for column, image in enumerate(pixels.repeat(zoom, 1).repeat(zoom, 2)):
            grid.paste(pil.fromarray(image), (left + column * across, top))
    path.parent.mkdir(parents=True, exist_ok=True)
    grid.save(path)
