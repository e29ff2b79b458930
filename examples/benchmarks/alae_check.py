"""Checks the ALAE decoder against the reference implementation's output on random weights.

    python examples/benchmarks/alae_check.py DATA

DATA holds alae_tiny.npz: a decoder's weights (`generator_s/<name>`), `latents`, and the `expected`
output of ALAE's own code without noise, channels first.
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np

from fsbm_sde.images import ALAEDecoder

TOLERANCE = 1e-4


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder that holds alae_tiny.npz")
    with np.load(parser.parse_args().data / "alae_tiny.npz") as file:
        arrays = {name.removeprefix("generator_s/"): file[name] for name in file}
    latents, expected = arrays.pop("latents"), np.moveaxis(arrays.pop("expected"), 1, -1)
    with jax.default_matmul_precision("highest"):  # GPUs round convolutions coarsely by default.
        output = np.asarray(jax.jit(jax.vmap(ALAEDecoder(arrays)))(latents))
    error = np.abs(output - expected).max()
    print(
        f"Largest error {error:.1e}, on outputs from {expected.min():.2f} to {expected.max():.2f}."
    )
    if not error <= TOLERANCE:
        sys.exit(f"That is above the tolerance of {TOLERANCE:.0e}.")


if __name__ == "__main__":
    main()
