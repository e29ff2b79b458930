import struct
import sys
import zlib

import numpy as np
import pytest
from PIL import Image

from fsbm_sde.images import read_folder, read_paired_folders

ORANGE, GREY, WHITE = (255, 128, 0), (128, 128, 128), (255, 255, 255)


def plain(mode, colour, size=(20, 12)):
    return Image.new(mode, size, colour)


def fill(folder, *names):
    for shade, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        plain("L", 40 * shade, (10 + shade, 30 - shade)).save(folder / name)
    return folder


def write_png(path, width, height, depth, colour_type, rows):
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


@pytest.mark.parametrize(
    ("name", "picture", "options", "expected"),
    [
        ("a.JPG", plain("RGB", ORANGE), {}, ORANGE),
        ("a.WebP", plain("RGB", ORANGE), {"lossless": True}, ORANGE),
        ("a.bmp", plain("RGB", ORANGE), {}, ORANGE),
        ("misnamed.jpg", plain("RGB", ORANGE), {"format": "PNG"}, ORANGE),
        ("cmyk.jpeg", plain("CMYK", (0, 127, 255, 0)), {}, ORANGE),
        ("grey.png", plain("L", 128), {}, GREY),
        ("bilevel.png", plain("1", 1), {}, WHITE),
        ("deep.png", plain("I;16", 128 * 257), {}, GREY),
        ("deep_clear.png", plain("I;16", 300), {"transparency": 300}, WHITE),
        ("palette.png", plain("P", ORANGE), {}, ORANGE),
        ("palette_clear.png", plain("P", ORANGE), {"transparency": 0}, WHITE),
        ("half_clear.png", plain("RGBA", (0, 0, 0, 127)), {}, GREY),
        ("grey_clear.png", plain("LA", (0, 0)), {}, WHITE),
    ],
)
def test_colours_survive(tmp_path, name, picture, options, expected):
    picture.save(tmp_path / name, **options)
    images = read_folder(tmp_path, size=4).images
    assert images.dtype == np.float32
    np.testing.assert_allclose(255 * images, np.broadcast_to(expected, (1, 4, 4, 3)), atol=3)


def test_sixteen_bit_colour(tmp_path):
    write_png(tmp_path / "a.png", 1, 1, 16, 2, b"\0" + struct.pack(">HHH", 65535, 32896, 0))
    np.testing.assert_allclose(255 * read_folder(tmp_path, size=1).images.ravel(), ORANGE, atol=1)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp"])
def test_exif_rotation(tmp_path, name):
    picture, exif = plain("L", 0, (128, 64)), Image.Exif()
    picture.paste(255, (0, 0, 64, 64))
    exif[0x0112] = 6  # To be turned clockwise, which brings the white left half to the top.
    picture.save(tmp_path / name, exif=exif)
    image = read_folder(tmp_path, size=(8, 4), channels=1).images[0]
    assert image.shape == (8, 4, 1)
    assert image[:3].min() > 0.9 > 0.1 > image[5:].max()


def test_wide_pictures_are_cropped_not_squeezed(tmp_path):
    picture = plain("L", 0, (90, 16))
    picture.paste(255, (25, 0, 65, 16))
    picture.save(tmp_path / "a.png")
    assert read_folder(tmp_path, size=8).images.min() == 1


def test_names_sizes_and_stray_files(tmp_path):
    names = ("b.png", "trip/a.png", "лицо.png", "وجه.png", "顔 1.png")
    fill(tmp_path, *names, ".thumbnails/a.png", "__MACOSX/b.png")
    for stray in (".DS_Store", "Thumbs.db", "._b.png", "notes.txt"):
        (tmp_path / stray).write_bytes(b"stray")
    folder = read_folder(str(tmp_path), size=4)
    assert folder.names == names
    np.testing.assert_allclose(255 * folder.images.mean((1, 2, 3)), [0, 40, 80, 120, 160], atol=0.1)


def test_other_picture_formats_are_not_dropped_silently(tmp_path):
    with pytest.warns(UserWarning, match=r"b\.gif"):
        assert read_folder(fill(tmp_path, "a.png", "b.gif")).names == ("a.png",)


@pytest.mark.parametrize("name", ["bad.jpg", "bad.png", "bad.webp"])
@pytest.mark.parametrize("kept", [0, 0.7])
def test_a_corrupt_picture_is_named(tmp_path, name, kept):
    path = fill(tmp_path, "good.png") / name
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{name} cannot be read"):
        read_folder(tmp_path)


@pytest.mark.parametrize("side", [8_001, 10_000, 50_000])
def test_an_oversized_picture_is_refused_from_its_header(tmp_path, side):
    write_png(tmp_path / "huge.png", side, side, 8, 0, b"")
    with pytest.raises(ValueError, match=r"huge\.png has more than 64,000,000 pixels"):
        read_folder(tmp_path)


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="not a folder"):
        read_folder(tmp_path / "missing")
    with pytest.raises(ValueError, match="holds no JPEG"):
        read_folder(tmp_path)
    with pytest.raises(ValueError, match="`channels` is 4"):
        read_folder(fill(tmp_path, "a.png"), channels=4)


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    fill(tmp_path, "a.png")
    monkeypatch.setitem(sys.modules, "PIL.Image", None)
    with pytest.raises(ImportError, match=r"pip install .*\[images\]"):
        read_folder(tmp_path)


def test_pairs_follow_names(tmp_path):
    source = fill(tmp_path / "x", "alone.png", "b.jpg", "b.png", "caf\u00e9.png", "v1.2.jpg")
    target = fill(tmp_path / "y", "b.png", "cafe\u0301.png", "v1.1.jpg", "v1.2.PNG")
    folders = read_paired_folders(source, target, size=4)
    assert (folders.i.tolist(), folders.j.tolist()) == ([2, 3, 4], [0, 1, 3])
    assert (len(folders.source.images), len(folders.target.images)) == (5, 4)


def test_absent_and_ambiguous_pairs_are_refused(tmp_path):
    source = fill(tmp_path / "x", "a.jpg", "a.png")
    with pytest.raises(ValueError, match="No picture in"):
        read_paired_folders(source, fill(tmp_path / "y", "b.png"))
    with pytest.raises(ValueError, match="more than one way"):
        read_paired_folders(source, fill(tmp_path / "z", "a.webp"))


@pytest.mark.parametrize(
    "block",
    [
        b"MM\0*\0\0\0\x08\0\x02\x01\x12\0\x03\0\0\0\x01\0\x06\0\0"
        b"\x01\x1a\0\x02\0\0\0\x03ab\0\0\0\0\0\0",
        b"MM\0*\0\0\0\x08\xff\xff\x01\x12",
        b"no header here",
    ],
    ids=["a tag of the wrong type", "cut short", "no header"],
)
def test_a_malformed_exif_block_does_not_hide_the_pixels(tmp_path, block):
    plain("RGB", ORANGE).save(tmp_path / "a.jpg", exif=b"Exif\0\0" + block)
    np.testing.assert_allclose(255 * read_folder(tmp_path, size=1).images.ravel(), ORANGE, atol=3)


def test_linked_subfolders_are_read_and_circles_are_not(tmp_path):
    folder, elsewhere = fill(tmp_path / "folder", "a.png"), fill(tmp_path / "elsewhere", "b.png")
    (folder / "linked").symlink_to(elsewhere)
    (elsewhere / "back").symlink_to(folder)
    (folder / "up").symlink_to(tmp_path)
    assert read_folder(folder).names == ("a.png", "linked/b.png")
