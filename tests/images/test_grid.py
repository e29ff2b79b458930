import numpy as np
import pytest
from PIL import Image

from fsbm_sde.images import save_grid


def test_rows_are_drawn_in_order_beside_their_labels(tmp_path):
    red = np.zeros((3, 56, 56, 3), np.uint8)
    red[..., 0] = 255
    path = tmp_path / "new" / "grid.png"
    save_grid(path, {"red": red, "grey": np.full((2, 56, 56), 0.2)})
    with Image.open(path) as picture:
        pixels = np.asarray(picture)
    left = np.nonzero((pixels == (255, 0, 0)).all(-1))[1].min()
    labels, top, bottom = pixels[:, :left], pixels[:59, left:], pixels[59:, left:]
    assert (top == (255, 0, 0)).all(-1).sum() == 3 * 56 * 56
    assert (bottom == 51).all(-1).sum() == 2 * 56 * 56
    assert max(labels[:59].min(), labels[59:].min()) < 128


def test_refusals(tmp_path):
    images = np.zeros((1, 8, 8, 3))
    with pytest.raises(ValueError, match="differ in image size"):
        save_grid(tmp_path / "a.png", {"a": images, "b": images[:, :6]})
    with pytest.raises(ValueError, match=r"End the name in \.png"):
        save_grid(tmp_path / "a.jpg", {"a": images})
    with pytest.raises(ValueError, match="must map labels"):
        save_grid(tmp_path / "a.png", {})
