"""Priors and state costs whose bridges are known exactly, fitted with default settings.

    python examples/benchmarks/priors.py
    python examples/benchmarks/priors.py --cases ring --seeds 0 --splines-alone

Each side has 8,000 rows. "Pairing" is the squared error of the mean end given the start, over the
far side's total variance. "Middle" is W2² to the exact population at t = ½, less its floor, over
the total variance there; it takes 1,500 samples, eight times. Cells hold the mean over seeds and
both directions, and the worst of those in brackets. Seconds are those of a case's first fit, in a
new process.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import harness
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from exact_bridges import Gaussian, GridBridge, LinearBridge, pairing_error

ROWS, SCORED, DRAWS = 8000, 1500, 8


class Case(NamedTuple):
    ends: tuple[Gaussian, Gaussian]
    options: dict[str, Any]
    exact: GridBridge | LinearBridge


def on_grid(
    ends: tuple[Gaussian, Gaussian], sigma: float, limits: Any, steps: int = 48, **parts: Any
) -> Case:
    exact = GridBridge(ends, sigma, limits, parts.get("prior"), parts.get("costs"), steps)
    return Case(ends, {"sigma": sigma, **parts}, exact)


def linear(ends: tuple[Gaussian, Gaussian], sigma: float, matrix: np.ndarray) -> Case:
    options = {"sigma": sigma, "prior": lambda t, x: jnp.asarray(matrix, jnp.float32) @ x}
    return Case(ends, options, LinearBridge(ends, sigma, matrix))


def vortex(angle: float) -> Case:
    return linear((Gaussian.of([0, 0], 1),) * 2, 0.5, angle * np.array([[0, -1], [1, 0]]))


def random_linear(dim: int) -> Case:
    rng = np.random.default_rng(dim)
    ends = [Gaussian.of(rng.normal(0, 0.5, dim), rng.uniform(0.6, 1.4, dim)) for _ in range(2)]
    return linear((ends[0], ends[1]), 0.5, 1.5 * rng.standard_normal((dim, dim)) / dim**0.5)


def across(dim: int, distance: float, deviation: float) -> tuple[Gaussian, Gaussian]:
    mean = distance * np.eye(dim)[0]
    return Gaussian.of(-mean, deviation), Gaussian.of(mean, deviation)


def hill(t: Any, x: Any) -> Any:
    """Off the straight way, so that its two sides carry unequal shares."""
    return 25 * jnp.exp(-(x[0] ** 2 + (x[1] - 0.1) ** 2) / 0.5)


CASES: dict[str, Callable[[], Case]] = {
    "quarter-turn": lambda: vortex(np.pi / 2),
    "half-turn": lambda: vortex(np.pi),
    "shear": lambda: on_grid(
        (Gaussian.of([0, 0], [0.7, 1]), Gaussian.of([0, 0], [1.2, 1])),
        0.5,
        [(-5.5, 5.5), (-4.5, 4.5)],
        prior=lambda t, x: jnp.array([3 * jnp.sin(1.5 * x[1]), 0]),
    ),
    "double-well": lambda: on_grid(
        across(1, 1, 0.2), 0.7, [(-2.2, 2.2)], 512, prior=lambda t, x: 8 * x * (1 - x**2)
    ),
    "ring": lambda: on_grid(
        across(2, 1, 0.15), 0.7, [(-1.9, 1.9)] * 2, 128, prior=lambda t, x: 6 * x * (1 - x @ x)
    ),
    "hill": lambda: on_grid(across(2, 2, 0.3), 0.7, [(-3.6, 3.6), (-3, 3)], costs=hill),
    "linear-10": lambda: random_linear(10),
    "linear-50": lambda: random_linear(50),
}


def middle_error(model: fsbm.Model, case: Case, direction: str, seed: int) -> float:
    rng, gaps = np.random.default_rng([seed, 1]), []
    for key in jr.split(jr.key(seed), DRAWS):
        x = case.ends[direction == "backward"].draw(SCORED, rng)
        ours = model.trajectories(x, [0.5], key=key, direction=direction)[:, 0]
        truth, again = case.exact.middle(SCORED, rng), case.exact.middle(SCORED, rng)
        distance, floor = (fsbm.metrics.wasserstein2_squared(y, truth) for y in (ours, again))
        gaps.append((distance - floor) / truth.var(0).sum())
    return float(np.mean(gaps))


def run(name: str, seeds: list[int], options: dict[str, Any]) -> list[str]:
    case, pairings, middles, histories, times = CASES[name](), [], [], [], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        sides = [end.draw(ROWS, rng) for end in case.ends]
        (model, history), seconds = harness.timed(
            fsbm.fit, *sides, key=jr.key(seed), progress=False, **case.options, **options
        )
        histories.append(history)
        times.append(seconds)
        for direction in ("forward", "backward"):
            pairings.append(pairing_error(model, case.exact, direction, jr.key(seed), rng))
            middles.append(middle_error(model, case, direction, seed))
    errors = [f"{np.mean(each):.1%} ({np.max(each):.1%})" for each in (pairings, middles)]
    rounds = ", ".join(str(len(history.rounds)) for history in histories)
    return [*errors, rounds, f"{times[0]:.0f}"]


def main() -> None:
    parser = harness.parser(__doc__)
    harness.add_choices(parser, "--cases", CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--splines-alone", action="store_true", help="`exact_bridges=False`")
    args = parser.parse_args()
    options = {"exact_bridges": False} if args.splines_alone else {}
    harness.table("Priors with exact answers", "case", "pairing", "middle", "rounds", "seconds")
    for name in args.cases:
        harness.row(name, *harness.in_new_process(run, name, args.seeds, options))


if __name__ == "__main__":
    main()
