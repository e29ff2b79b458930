"""Opinion depolarization: steers a population that would split in two to one broad Gaussian.

    python examples/benchmarks/opinions.py
    python examples/benchmarks/opinions.py --dim 1000 --methods FSBM --bridges 256 --seeds 0

The population is 10,240. FSBM pairs 2% of it by optimal transport and joins the pairs by straight
lines; "no-hold" is the same with `allow_hold=False`; DSBM has no keypoints; GSBM has a congestion
cost instead. Each model moves fresh opinions with the prior's field taken from those particles
(live), or from training (frozen). A cell is the Fréchet distance over its floor, which scores
samples of the far side itself: the mean over seeds, and the worst seed in brackets. Each seed
averages 8 populations of 512, or 2 of 5,000. The top eigenvalue is that of the small live
populations' covariance. Seconds are those of a first fit in a new process, with FSBM's pairing.
"""

from collections.abc import Callable
from typing import Any

import harness
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

POPULATION, PAIRED_SHARE = 10_240, 0.02
DRAWS = {512: 8, 5000: 2}


def train(
    method: str, task: fsbm.tasks.OpinionTask, seed: int, **options: Any
) -> tuple[fsbm.Model, fsbm.History]:
    keys, keypoints = jr.split(jr.key(seed), 4), None
    source, target = task.source(keys[0], POPULATION), task.target(keys[1], POPULATION)
    if method in ("FSBM", "no-hold"):
        count = round(PAIRED_SHARE * POPULATION)
        keypoints = fsbm.transport_pairs(source, target, count, key=keys[2]).as_routes()
    if method == "no-hold":
        options["allow_hold"] = False
    if method == "GSBM":
        options["costs"] = fsbm.CongestionCost(10.0)
    options |= {"sigma": task.sigma, "prior": task.prior, "progress": False}
    return fsbm.fit(source, target, keypoints, key=keys[3], **options)


def score(
    move: Callable[..., Any], sides: tuple[Any, Any], rows: int, seed: int
) -> tuple[float, float]:
    """The Fréchet distance over its floor, and the top eigenvalue."""
    found = []
    for key in jr.split(jr.key(seed + 1_000_000), DRAWS[rows]):
        keys = jr.split(key, 4)
        ends = move(sides[0](keys[0], rows), key=keys[1])
        goal, again = (sides[1](key, rows) for key in keys[2:])
        distances = [fsbm.metrics.frechet_distance(y, goal) for y in (ends, again)]
        found.append([*distances, np.linalg.eigvalsh(np.cov(ends, rowvar=False))[-1]])
    distance, floor, top = np.mean(found, axis=0)
    return distance / floor, top


def score_model(
    model: fsbm.Model, task: fsbm.tasks.OpinionTask, direction: str, seed: int
) -> list[float]:
    sides = (task.source, task.target) if direction == "forward" else (task.target, task.source)

    def moved(rows: int, live: bool) -> tuple[float, float]:
        def move(x: Any, key: Any) -> Any:
            return model.transport(x, key=key, direction=direction, live=live)

        return score(move, sides, rows, seed)

    few, top = moved(512, live=True)
    return [few, moved(5000, live=True)[0], moved(5000, live=False)[0], top]


def run(method: str, dim: int, seeds: list[int], options: dict[str, Any]) -> list[list[str]]:
    task, fits, rows = fsbm.tasks.opinions(dim), [], []
    for seed in seeds:
        fits.append((seed, *harness.timed(train, method, task, seed, **options)))
    for direction in ("forward", "backward"):
        scores = np.array([score_model(fit[0], task, direction, seed) for seed, fit, _ in fits])
        energies = [
            [r.energy for r in history.rounds if r.direction == direction][-1]
            for _, (_, history), _ in fits
        ]
        ratios = [f"{each.mean():.2f} ({each.max():.2f})" for each in scores.T[:3]]
        rest = [f"{scores[:, 3].mean():.1f}", f"{np.mean(energies):.0f}", f"{fits[0][2]:.0f}"]
        rows.append([method, direction, *ratios, *rest])
    return rows


def report_references(task: fsbm.tasks.OpinionTask, seed: int) -> None:
    moves = {
        "the target": lambda x, key: task.target(key, len(x)),
        "uncontrolled": lambda x, key: fsbm.simulate(task.prior, x, sigma=task.sigma, key=key)[
            :, 0
        ],
    }
    for name, move in moves.items():
        (few, top), (many, _) = (score(move, (task.source, task.target), n, seed) for n in DRAWS)
        harness.row(name, "forward", f"{few:.2f}", f"{many:.2f}", "-", f"{top:.1f}", "-", "-")


def main() -> None:
    parser = harness.parser(__doc__)
    harness.add_choices(parser, "--methods", ("FSBM", "DSBM", "GSBM", "no-hold", "uncontrolled"))
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--bridges", type=int, help="as for `fit`")
    parser.add_argument("--rounds", type=int, help="as for `fit`")
    parser.add_argument("--seeds", "--seed", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()

    columns = ("512 live", "5,000 live", "5,000 frozen", "top eigenvalue", "energy", "seconds")
    harness.table(f"Opinions in {args.dim} dimensions", "method", "direction", *columns)
    options = {"bridges": args.bridges, "rounds": args.rounds}
    for method in args.methods:
        if method == "uncontrolled":
            report_references(fsbm.tasks.opinions(args.dim), args.seeds[0])
            continue
        try:
            for row in harness.in_new_process(run, method, args.dim, args.seeds, options):
                harness.row(*row)
        except fsbm.DivergenceError:
            harness.row(method, "diverged", *["-"] * len(columns))


if __name__ == "__main__":
    main()
