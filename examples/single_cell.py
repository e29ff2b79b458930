"""Predicts single cells on a day that the fit never saw, from the days before and after it.

    python examples/single_cell.py cite.npz           # day 3, from days 2 and 4
    python examples/single_cell.py cite.npz --day 4   # day 4, from days 3 and 7

The file holds one array of cells for each day, as 50 principal components: pca50_day2, pca50_day3,
pca50_day4 and pca50_day7. They are from Open Problems, Multimodal Single-Cell Integration
(Burkhardt et al. 2022), as processed in github.com/ngushchin/LightSB.
"""

import argparse
from pathlib import Path

import jax
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

NEIGHBOURS = {3: (2, 4), 4: (3, 7)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path)
    parser.add_argument("--day", type=int, choices=NEIGHBOURS, default=3, help="the day to predict")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="for the picture")
    args = parser.parse_args()
    day, (before, after) = args.day, NEIGHBOURS[args.day]
    try:
        with np.load(args.file) as file:
            source, truth, target = (file[f"pca50_day{d}"] for d in (before, day, after))
    except (OSError, EOFError, KeyError, TypeError, ValueError) as error:
        parser.error(f"Cannot read {args.file}: {error}. See --help for what it must hold.")
    args.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(args.output / "jax-cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    # The LightSB authors' noise level: σ² = 0.1, in units of the three days' spread.
    sigma = 0.1**0.5 * float(np.vstack([source, truth, target]).std(0).mean())
    model, history = fsbm.fit(source, target, key=jr.key(0), sigma=sigma)
    print(history)
    t = (day - before) / (after - before)
    predicted = model.trajectories(source, [t], key=jr.key(1))[:, 0]

    guesses = {f"day {before}": source, "predicted": predicted, f"day {after}": target}
    print(f"\nHalf energy distance to the real day {day} (its floor is 0):")
    for name, cells in guesses.items():
        print(f"  {name:10} {fsbm.metrics.half_energy_distance(cells, truth):6.2f}")

    picture = args.output / f"single_cell_day{day}.png"
    fsbm.plot.principal_components(guesses | {f"real day {day}": truth}).savefig(picture, dpi=150)
    print(f"The picture is {picture}.")


if __name__ == "__main__":
    main()
