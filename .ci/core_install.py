"""Checks an install without extras: it is typed, and each missing extra names its command."""

import sys
from pathlib import Path

import numpy as np

import fsbm_sde as fsbm
from fsbm_sde import images

package = Path(fsbm.__file__).resolve().parent
if not package.is_relative_to(Path(sys.prefix).resolve()):
    sys.exit(f"fsbm_sde came from {package}, and not from the environment.")
if not (package / "py.typed").exists():
    sys.exit("The install has no py.typed.")

needs = {
    "plot": lambda: fsbm.plot.trajectories(np.arange(12.0).reshape(2, 3, 2)),
    "images": lambda: images.save_grid("grid.png", {"black": np.zeros((1, 8, 8))}),
}
for extra, call in needs.items():
    try:
        call()
    except ImportError as error:
        if f'pip install ".[{extra}]"' not in str(error):
            sys.exit(f"Without `{extra}`, the error names no install command: {error}")
    else:
        sys.exit(f"The core install already holds the `{extra}` extra.")
print("The core install is typed, and its missing extras name their commands.")
