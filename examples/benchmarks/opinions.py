"""Opinion depolarization: steers a population that would split in two to one broad Gaussian.

    python examples/benchmarks/opinions.py
    python examples/benchmarks/opinions.py --dim 1000 --methods FSBM --bridges 2048

The population is 10,240. FSBM pairs 2% of it by optimal transport and joins the pairs by straight
lines; DSBM has no keypoints; GSBM has a congestion cost instead. Each model moves 5,000 fresh
opinions twice: with the prior's field taken from those particles (live), and from training
(frozen). The floor scores samples of the target itself. Seconds include compilation and FSBM's
pairing. Memory is the process's peak so far: the first method's own, and a bound for the others.
"""

from typing import Any

import harness
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

POPULATION, PAIRED_SHARE, SCORED, FLOOR_DRAWS = 10_240, 0.02, 5000, 10


def train(
    method: str, task: fsbm.tasks.OpinionTask, seed: int, **options: Any
) -> tuple[fsbm.Model, fsbm.History]:
    keys, keypoints = jr.split(jr.key(seed), 4), None
    source, target = task.source(keys[0], POPULATION), task.target(keys[1], POPULATION)
    if method == "FSBM":
        count = round(PAIRED_SHARE * POPULATION)
        keypoints = fsbm.transport_pairs(source, target, count, key=keys[2]).as_routes()
    if method == "GSBM":
        options["costs"] = fsbm.CongestionCost(10.0)
    options |= {"sigma": task.sigma, "prior": task.prior, "progress": False}
    return fsbm.fit(source, target, keypoints, key=keys[3], **options)


def main() -> None:
    parser = harness.parser(__doc__)
    harness.add_choices(parser, "--methods", ("FSBM", "DSBM", "GSBM", "uncontrolled"))
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--bridges", type=int, help="as for `fit`")
    parser.add_argument("--rounds", type=int, help="as for `fit`")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    task = fsbm.tasks.opinions(args.dim)
    start_key, goal_key, noise_key, floor_key = jr.split(jr.key(args.seed + 1_000_000), 4)
    x, goal = task.source(start_key, SCORED), task.target(goal_key, SCORED)

    def score(y: Any) -> np.ndarray:
        eigenvalues = np.linalg.eigvalsh(np.cov(np.asarray(y).T))
        frechet = fsbm.metrics.frechet_distance(y, goal)
        kl = fsbm.metrics.gaussian_kl(y, 0.0, task.target_variance)
        return np.array([frechet, kl, eigenvalues[-1], np.median(eigenvalues)])

    draws = jr.split(floor_key, FLOOR_DRAWS if args.dim <= 100 else 2)  # Less noisy in more.
    floor = np.mean([score(task.target(key, SCORED)) for key in draws], axis=0)

    def report(label: str, scores: np.ndarray, seconds: str = "-", memory: str = "-") -> None:
        distances = (f"{scores[i]:.4g} ({scores[i] / floor[i]:.2f}×)" for i in (0, 1))
        harness.row(label, *distances, f"{scores[2]:.2f}", f"{scores[3]:.2f}", seconds, memory)

    columns = ("method", "Fréchet", "KL", "top eigenvalue", "median eigenvalue", "seconds", "GB")
    harness.table(f"Opinions in {args.dim} dimensions, as multiples of the floor", *columns)
    report("floor", floor)
    for method in args.methods:
        if method == "uncontrolled":
            ends = fsbm.simulate(task.prior, x, sigma=task.sigma, key=noise_key)[:, 0]
            report(method, score(ends))
            continue
        try:
            (model, _), seconds = harness.timed(
                train, method, task, args.seed, bridges=args.bridges, rounds=args.rounds
            )
            cost = (f"{seconds:.1f}", f"{harness.peak_gb():.2f}")
            report(f"{method}, live", score(model.transport(x, key=noise_key, live=True)), *cost)
            report(f"{method}, frozen", score(model.transport(x, key=noise_key)))
        except fsbm.DivergenceError:
            harness.row(f"{method}, diverged", *["-"] * (len(columns) - 1))


if __name__ == "__main__":
    main()
