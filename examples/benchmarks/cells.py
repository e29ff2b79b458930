"""Predicts a held-out day of single cells, by the protocol of the LightSB authors.

    python examples/benchmarks/cells.py DATA
    python examples/benchmarks/cells.py DATA --methods LightSB --seeds 0

DATA holds cite.npz, with the arrays pca50_day2 to pca100_day7: cells from Open Problems, Multimodal
Single-Cell Integration (Burkhardt et al. 2022), as processed in github.com/ngushchin/LightSB.

Day 3 is predicted from days 2 and 4, and day 4 from days 3 and 7. The score is the half energy
distance in the data's units, whose floor is zero. Seconds are those of the first fit, which pays
for compilation, and the mean of the rest.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import harness
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

SIGMA = 0.1**0.5
NEIGHBOURS = {3: (2, 4), 4: (3, 7)}


class Split(NamedTuple):
    """The two days to fit on, divided by `scale`, and the day between them in its own units."""

    source: np.ndarray
    target: np.ndarray
    held_out: np.ndarray
    time: float
    scale: float

    def score(self, predicted: Any) -> float:
        return fsbm.metrics.half_energy_distance(np.asarray(predicted) * self.scale, self.held_out)

    def score_model(self, model: fsbm.Model | fsbm.LightSB, seed: int) -> float:
        key = jr.fold_in(jr.key(seed), 1)
        return self.score(model.trajectories(self.source, [self.time], key=key)[:, 0])


@functools.cache
def split(data: Path, day: int, dim: int = 50) -> Split:
    before, after = NEIGHBOURS[day]
    with np.load(data / "cite.npz") as file:
        source, held_out, target = (file[f"pca{dim}_day{d}"] for d in (before, day, after))
    scale = float(np.vstack([source, held_out, target]).std(0).mean())
    return Split(source / scale, target / scale, held_out, (day - before) / (after - before), scale)


def train(method: str, cells: Split, seed: int) -> fsbm.Model | fsbm.LightSB:
    sides, key = (cells.source, cells.target), jr.key(seed)
    if method == "fit":
        return fsbm.fit(*sides, key=key, sigma=SIGMA, progress=False)[0]
    loss = "matching" if method == "LightSB-M" else "likelihood"
    return fsbm.LightSB.fit(*sides, key=key, sigma=SIGMA, method=loss)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path)
    harness.add_choices(parser, "--methods", ("fit", "LightSB", "LightSB-M"))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--dim", type=int, choices=(50, 100), default=50)
    args = parser.parse_args()

    splits = [split(args.data, day, args.dim) for day in NEIGHBOURS]
    columns = ("method", "day 3", "day 4", "mean", "each seed", "first seconds", "later seconds")
    harness.table(f"Half energy distance, {args.dim} dimensions", *columns)
    for method in args.methods:
        scores, seconds = np.zeros((len(args.seeds), len(splits))), []
        for i, j in np.ndindex(scores.shape):
            model, took = harness.timed(train, method, splits[j], args.seeds[i])
            scores[i, j] = splits[j].score_model(model, args.seeds[i])
            seconds.append(took)
        harness.row(
            method,
            *(f"{score:.3f}" for score in (*scores.mean(0), scores.mean())),
            ", ".join(f"{score:.3f}" for score in scores.mean(1)),
            f"{seconds[0]:.1f}",
            f"{np.mean(seconds[1:]):.1f}",
        )


if __name__ == "__main__":
    main()
