"""Steers a population whose opinions would split into two camps to one broad Gaussian.

    python examples/opinion_depolarization.py           # 100 dimensions
    python examples/opinion_depolarization.py --dim 2

The prior pulls each opinion towards those that agree with it. The control learns to undo that,
guided by straight routes for 2% of the population.
"""

import argparse
from pathlib import Path

import jax
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

import fsbm_sde as fsbm

POPULATION, PAIRED_SHARE, SCORED = 10_240, 0.02, 5000


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="for the picture")
    args = parser.parse_args()
    if not 2 <= args.dim < SCORED:
        parser.error(f"--dim must be from 2 to {SCORED - 1}.")
    args.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(args.output / "jax-cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    task, keys = fsbm.tasks.opinions(args.dim), iter(jr.split(jr.key(0), 9))
    source, target = task.source(next(keys), POPULATION), task.target(next(keys), POPULATION)
    pairs = fsbm.transport_pairs(source, target, round(PAIRED_SHARE * POPULATION), key=next(keys))
    model, history = fsbm.fit(
        source, target, pairs.as_routes(), key=next(keys), sigma=task.sigma, prior=task.prior
    )
    print(history)

    x, goal = task.source(next(keys), SCORED), task.target(next(keys), SCORED)
    populations = {
        "uncontrolled": fsbm.simulate(task.prior, x, sigma=task.sigma, key=next(keys))[:, 0],
        # Live: these opinions feel each other's pull, not the one remembered from training.
        "controlled": model.transport(x, key=next(keys), live=True),
        "target (floor)": task.target(next(keys), SCORED),
    }
    print(f"\n{'':15} {'Fréchet':>9} {'KL':>9} {'top eigenvalue':>15}")
    for name, opinions in populations.items():
        frechet = fsbm.metrics.frechet_distance(opinions, goal)
        kl = fsbm.metrics.gaussian_kl(opinions, 0.0, task.target_variance)
        top = np.linalg.eigvalsh(np.cov(opinions, rowvar=False))[-1]
        print(f"{name:15} {frechet:9.3g} {kl:9.3g} {top:15.2f}")

    figure, (above, below) = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    fsbm.plot.principal_components(populations, axes=above)
    for ax, opinions in zip(below, populations.values(), strict=True):
        fsbm.plot.directional_similarity(opinions, ax=ax)
    picture = args.output / f"opinions_{args.dim}.png"
    figure.savefig(picture, dpi=150)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    main()
