"""Runs the tutorials' Python blocks, all in one process so that they share compilations.

    python .ci/tutorials.py                  # run every page
    python .ci/tutorials.py --redraw PAGE…   # run these, and replace their pictures in docs/

A page fails if its code raises or warns, or does not draw a picture that the page shows.
"""

import argparse
import contextlib
import re
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

TUTORIALS = Path(__file__).resolve().parents[1] / "docs" / "tutorials"
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
MOST_PIXELS = (1000, 1000)


def shrink(picture: Path, destination: Path) -> None:
    with Image.open(picture) as opened:
        image = opened.convert("RGB")
    image.thumbnail(MOST_PIXELS, Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        destination, optimize=True
    )


def run(page: Path, redraw: bool) -> None:
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    if not blocks:
        raise SystemExit(f"{page.name} has no Python block.")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks:
            # Blank lines in front give tracebacks the page's own line numbers.
            code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(code, page, "exec"), names)
        plt.close("all")
        for picture in map(Path, PICTURE.findall(text)):
            if not picture.exists():
                raise SystemExit(f"{page.name} shows {picture}, which its code does not draw.")
            if redraw:
                shrink(picture, page.parent / picture)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, metavar="PAGE")
    parser.add_argument("--redraw", action="store_true", help="replace the pictures in docs/")
    args = parser.parse_args()
    plt.switch_backend("agg")
    plt.rcParams["savefig.bbox"] = "tight"
    for category in (UserWarning, RuntimeWarning):
        warnings.simplefilter("error", category)
    for page in args.pages or sorted(TUTORIALS.glob("*.md")):
        began = time.process_time()
        print(f"--- {page.name}", flush=True)
        run(page.resolve(), args.redraw)
        print(f"--- {page.name} took {time.process_time() - began:.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    main()
