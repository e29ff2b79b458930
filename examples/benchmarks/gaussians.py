"""Bridges whose answer is known, at σ = 1.

    python examples/benchmarks/gaussians.py
    python examples/benchmarks/gaussians.py --parts mixtures --mixture-dims 2 --keypoints none

The parts:
  brownian    N(−1, I) to N(1, I)
  ou          the same under the prior f = −x, passed as a plain function
  mixtures    cBW-UVP against random LightSB bridges, without keypoints and with 2% true pairs

In the first two, a cell is the absolute error from the closed form: its mean over the coordinates,
then the worst coordinate. The row "exact" draws from the true plan, so it shows the scoring's own
sampling noise.
"""

import argparse
from collections.abc import Callable
from typing import Any

import harness
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import fsbm_sde as fsbm

PAIRED_SHARE = 0.02


def normal(mean: float, dim: int) -> Callable[[PRNGKeyArray, int], np.ndarray]:
    def sample(key: PRNGKeyArray, n: int) -> np.ndarray:
        rng = np.random.default_rng(np.asarray(jr.key_data(key)))
        return mean + rng.standard_normal((n, dim), np.float32)

    return sample


def towards_zero(t: Array, x: Array) -> Array:
    return -x


def cross_covariance(epsilon: float) -> float:
    """Of the entropic plan between two unit Gaussians."""
    return ((4 + epsilon**2) ** 0.5 - epsilon) / 2


def errors(x: Any, y: Any, mean: float, covariance: float) -> np.ndarray:
    """The outputs' errors in mean, variance and covariance with the inputs, as (3, dim)."""
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    between = ((x - x.mean(0)) * (y - y.mean(0))).mean(0)
    return np.abs([y.mean(0) - mean, y.var(0) - 1, between - covariance])


def closed_form(dims: list[int], with_prior: bool, args: argparse.Namespace) -> None:
    covariance = cross_covariance(float(np.sinh(1)) if with_prior else 1.0)
    title = "Ornstein–Uhlenbeck" if with_prior else "Brownian"
    columns = ("dim", "direction", "mean", "variance", "cross-covariance", "network", "fit seconds")
    harness.table(f"{title} prior: cross-covariance {covariance:.3f}, mean / worst error", *columns)

    def cells(found: list[np.ndarray]) -> list[str]:
        return [f"{e.mean():.4f} / {e.max(1).mean():.4f}" for e in np.stack(found, axis=1)]

    for dim in dims:
        found, seconds, used = {"forward": [], "backward": [], "exact": []}, [], set()
        for seed in args.seeds:
            keys = jr.split(jr.key(seed), 4)
            options = {"sigma": 1.0, "prior": towards_zero if with_prior else None}
            (model, history), took = harness.timed(
                fsbm.fit, normal(-1, dim), normal(1, dim), key=keys[0], progress=False, **options
            )
            seconds.append(f"{took:.1f}")
            used |= {record.direction for record in history.rounds[-2:] if record.uses_network}
            for direction, mean in (("forward", 1), ("backward", -1)):
                x = normal(-mean, dim)(keys[1], args.samples)
                y = model.transport(x, key=keys[2], direction=direction)
                found[direction].append(errors(x, y, mean, covariance))
            x, noise = (normal(0, dim)(key, args.samples) for key in (keys[1], keys[3]))
            y = covariance * x + (1 - covariance**2) ** 0.5 * noise
            found["exact"].append(errors(x, y, 0, covariance))
        for direction in ("forward", "backward"):
            network = "used" if direction in used else "skipped"
            harness.row(dim, direction, *cells(found[direction]), network, ", ".join(seconds))
        harness.row(dim, "exact", *cells(found["exact"]), "-", "-")


def mixture(dim: int, kind: str, seed: int, args: argparse.Namespace) -> list[float]:
    """cBW-UVP of `fit` and `LightSB`, and our seconds. The target lacks all other partners."""
    keys, known = jr.split(jr.key(seed), 7), round(PAIRED_SHARE * args.rows)
    truth = fsbm.LightSB.random(dim, key=keys[0])
    source, others, unseen = (normal(0, dim)(key, args.rows) for key in keys[1:4])
    target = np.asarray(truth.transport(np.vstack([source[:known], others[known:]]), key=keys[4]))
    pairs = fsbm.Keypoints.from_pairs(source[:known], target[:known])
    keypoints = {"none": None, "pairs": pairs, "routes": pairs.as_routes()}[kind]
    (model, _), seconds = harness.timed(
        fsbm.fit,
        source,
        target,
        keypoints,
        key=keys[5],
        sigma=1.0,
        bridges=args.bridges,
        progress=False,
    )
    models = (model, fsbm.LightSB.fit(source, target, key=keys[5], sigma=1.0))
    scoring = {"key": keys[6], "inputs": args.inputs}
    return [*(fsbm.metrics.cbw_uvp(m, truth, unseen, **scoring) for m in models), seconds]


def main() -> None:
    parser = harness.parser(__doc__)
    harness.add_choices(parser, "--parts", ("brownian", "ou", "mixtures"))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--dims", nargs="+", type=int, default=[1, 5, 50])
    parser.add_argument("--ou-dims", nargs="+", type=int, default=[5])
    parser.add_argument("--samples", type=int, default=100_000, help="scored in each direction")
    parser.add_argument("--mixture-dims", nargs="+", type=int, default=[2, 16, 64])
    parser.add_argument(
        "--keypoints", nargs="+", choices=("none", "pairs", "routes"), default=["none", "pairs"]
    )
    parser.add_argument("--rows", type=int, default=20_000, help="on each side of a mixture")
    parser.add_argument("--bridges", type=int, help="as for `fit`, in the mixtures")
    parser.add_argument("--inputs", type=int, default=100, help="scored by cBW-UVP")
    args = parser.parse_args()

    if "brownian" in args.parts:
        closed_form(args.dims, False, args)
    if "ou" in args.parts:
        closed_form(args.ou_dims, True, args)
    if "mixtures" in args.parts:
        title = f"Random LightSB bridges, {args.rows:,} rows a side"
        harness.table(title, "dim", "keypoints", "cBW-UVP", "`LightSB`", "fit seconds")
        for dim in args.mixture_dims:
            for kind in args.keypoints:
                *scores, seconds = np.transpose([mixture(dim, kind, s, args) for s in args.seeds])
                means = (f"{score.mean():.2f}%" for score in scores)
                harness.row(dim, kind, *means, ", ".join(f"{s:.1f}" for s in seconds))


if __name__ == "__main__":
    main()
