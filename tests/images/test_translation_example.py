"""The image-translation example, on the fewest pictures that it accepts."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fsbm_sde as fsbm

SCRIPT = Path(__file__).parents[2] / "examples" / "image_translation.py"


def test_lightsb_gets_no_more_components_than_pictures(tmp_path, monkeypatch):
    rng, folders = np.random.default_rng(0), [tmp_path / "a", tmp_path / "b"]
    for folder in folders:
        folder.mkdir()
        for i in range(4):
            Image.fromarray(rng.integers(256, size=(8, 8, 3), dtype=np.uint8)).save(
                folder / f"{i}.png"
            )

    def stop(source, target, *, components, **options):
        sys.exit(f"{components} components for {len(target)} pictures")

    monkeypatch.setattr(fsbm.LightSB, "fit", stop)
    options = ["--folders", *map(str, folders), "--size", "8", "--latent", "linear"]
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), *options])
    example = runpy.run_path(str(SCRIPT))
    with pytest.raises(SystemExit, match="4 components for 4 pictures"):
        example["main"](example["parse_arguments"]())
