"""A convolutional network of one's own, on images of 14 × 14 with 5% pairs.

    python examples/benchmarks/convolutional.py DATA

DATA holds mfeat.npz, whose digits are cropped. The source's are blurred and noisy, and the target's
are other, sharp ones: 750 a side. The error is the root mean square for each pixel of 400 further
digits, of the mean of four draws. Ridge regression gets the same 38 pairs, and chooses its penalty
by leaving each one out.
"""

import warnings
from pathlib import Path

import equinox as eqx
import harness
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.linear_model import RidgeCV

import fsbm_sde as fsbm

SIDE, CHANNELS, ROWS, PAIRS, SCORED, DRAWS = 14, 32, 750, 38, 400, 4


class Convolutional(eqx.Module):
    layers: list[eqx.nn.Conv2d]

    def __init__(self, in_size: int, out_size: int, *, key: jax.Array):
        sizes = [in_size // SIDE**2 + 1, CHANNELS, CHANNELS, out_size // SIDE**2]
        self.layers = [
            eqx.nn.Conv2d(before, after, 3, padding=1, key=each)
            for before, after, each in zip(sizes, sizes[1:], jr.split(key, 3), strict=False)
        ]

    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        x = jnp.concatenate([x.reshape(-1, SIDE, SIDE), jnp.full((1, SIDE, SIDE), t)])
        for layer in self.layers[:-1]:
            x = jax.nn.silu(layer(x))
        return self.layers[-1](x).ravel()


def measure(data: Path, seed: int) -> tuple[float, float, float, bool]:
    warnings.simplefilter("ignore", fsbm.FitWarning)
    rng = np.random.default_rng(seed)
    with np.load(data / "mfeat.npz") as file:
        sharp = rng.permutation(file["pix"].reshape(-1, 16, 15)[:, 1:15, :SIDE] / 6)
    blurred = gaussian_filter(sharp, (0, 1, 1)) + rng.normal(0, 0.05, sharp.shape)
    source, target, known, scored = zip(
        *(
            np.split(x.reshape(len(x), -1), np.cumsum([ROWS, ROWS, PAIRS]))
            for x in (blurred, sharp)
        ),
        strict=True,
    )
    (model, history), seconds = harness.timed(
        fsbm.fit,
        source[0],
        target[1],
        fsbm.Keypoints.from_pairs(*known),
        network=Convolutional,
        key=jr.key(seed),
        progress=False,
    )
    starts, truth = (x[:SCORED] for x in scored)
    draws = np.asarray(model.transport(np.tile(starts, (DRAWS, 1)), key=jr.key(seed)))
    ridge = RidgeCV(np.logspace(-3, 3, 13)).fit(*known)
    outputs = (draws.reshape(DRAWS, *truth.shape).mean(0), ridge.predict(starts))
    ours, theirs = (float(np.sqrt(np.mean((y - truth) ** 2))) for y in outputs)
    return ours, theirs, seconds, any(record.uses_network for record in history.rounds)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    harness.table("A convolutional network", "seed", "error", "ridge's", "seconds", "network")
    for seed in args.seeds:
        ours, theirs, seconds, is_used = harness.in_new_process(measure, args.data, seed)
        figures = (f"{ours:.3f}", f"{theirs:.3f}", f"{seconds:.0f}")
        harness.row(seed, *figures, "used" if is_used else "skipped")


if __name__ == "__main__":
    main()
