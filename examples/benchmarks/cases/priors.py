"""Priors, costs and noises whose bridges are known exactly. Figures cover both directions.

priors    Each side has 8,000 rows. "Pairing" is the squared error of the mean end given the start,
          over the far side's total variance. "Middle" is W2² to the exact population at t = ½, less
          its floor, over the total variance there; it takes 1,500 samples, eight times.
stiff     Each side has 2,000 rows. The excess is W2² to the exact population on 1,000 samples, less
          its floor, for each column and in units of its exact spread; it is the mean of four draws.
sdes      Each side has 2,000 rows, and 18,000 further exact paths give the excess, over six draws.
          Its times count from the side that a direction leaves. The correlation is the worst error
          between any two columns at any two of the five times.
gaps      Each side has 4,000 rows. Half of the fits are broken on purpose, by options that bar the
          true bridge. "Off" is the excess half way, in the worse direction.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from exact import sdes, stiff
from exact.mild import Gaussian, GridBridge, LinearBridge, pairing_error
from figures import Figure, Figures, exact

import fsbm_sde as fsbm

from .run import DIRECTIONS, Run, Tables


class Mild(NamedTuple):
    ends: tuple[Gaussian, Gaussian]
    options: dict[str, Any]
    exact: GridBridge | LinearBridge


def on_grid(
    ends: tuple[Gaussian, Gaussian], sigma: float, limits: Any, steps: int = 48, **parts: Any
) -> Mild:
    exact = GridBridge(ends, sigma, limits, parts.get("prior"), parts.get("costs"), steps)
    return Mild(ends, {"sigma": sigma, **parts}, exact)


def linear(ends: tuple[Gaussian, Gaussian], sigma: float, matrix: np.ndarray) -> Mild:
    options = {"sigma": sigma, "prior": lambda t, x: jnp.asarray(matrix, jnp.float32) @ x}
    return Mild(ends, options, LinearBridge(ends, sigma, matrix))


def vortex(angle: float) -> Mild:
    return linear((Gaussian.of([0, 0], 1),) * 2, 0.5, angle * np.array([[0, -1], [1, 0]]))


def random_linear(dim: int) -> Mild:
    rng = np.random.default_rng(dim)
    ends = [Gaussian.of(rng.normal(0, 0.5, dim), rng.uniform(0.6, 1.4, dim)) for _ in range(2)]
    return linear((ends[0], ends[1]), 0.5, 1.5 * rng.standard_normal((dim, dim)) / dim**0.5)


def across(dim: int, distance: float, deviation: float) -> tuple[Gaussian, Gaussian]:
    mean = distance * np.eye(dim)[0]
    return Gaussian.of(-mean, deviation), Gaussian.of(mean, deviation)


def hill(t: Any, x: Any) -> Any:
    """Off the straight way, so that its two sides carry unequal shares."""
    return 25 * jnp.exp(-(x[0] ** 2 + (x[1] - 0.1) ** 2) / 0.5)


MILD: dict[str, Callable[[], Mild]] = {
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

STIFF: dict[str, Callable[[], stiff.Case]] = {
    "basins-short": lambda: stiff.between_basins(0.02),
    "basins-long": lambda: stiff.between_basins(0.05),
    "minima": stiff.between_minima,
    "barrier-10": lambda: stiff.barrier(10),
}


def verdict(history: fsbm.History) -> Figures:
    return {"gap": history.gap, "problems": Figure(len(history.problems))}


def middle_error(run: Run, model: fsbm.Model, case: Mild, direction: str) -> float:
    rng, rows, gaps = run.rng(1), 1500, []
    for key in jr.split(run.key, 8):
        x = case.ends[direction == "backward"].draw(rows, rng)
        ours = model.trajectories(x, [0.5], key=key, direction=direction)[:, 0]
        truth, again = case.exact.middle(rows, rng), case.exact.middle(rows, rng)
        distance, floor = (fsbm.metrics.wasserstein2_squared(y, truth) for y in (ours, again))
        gaps.append((distance - floor) / truth.var(0).sum())
    return float(np.mean(gaps))


def mild_prior(run: Run, name: str) -> Figures:
    case, rng = MILD[name](), run.rng()
    model, history = run.fit(*(end.draw(8000, rng) for end in case.ends), **case.options)
    return {
        "pairing": exact([pairing_error(model, case.exact, d, run.key, rng) for d in DIRECTIONS]),
        "middle": exact([middle_error(run, model, case, d) for d in DIRECTIONS]),
        "rounds": len(history.rounds),
    } | verdict(history)


def by_quarter(excesses: Any) -> Figures:
    columns = zip("¼½¾1", np.transpose(excesses), strict=False)
    return {f"excess at {time}": exact(both_ways) for time, both_ways in columns}


def stiff_prior(run: Run, name: str) -> Figures:
    case = STIFF[name]()
    model, history = run.fit(*case.sides(2000, run.rng()), **case.options)
    excesses = [stiff.excesses(model, case, direction, run.seed) for direction in DIRECTIONS]
    return by_quarter(excesses) | verdict(history)


def exact_paths(name: str) -> sdes.Paths:
    return sdes.kept_paths(sdes.CASES[name](), 22_000)


def whole_sde(run: Run, name: str) -> Figures:
    case = sdes.CASES[name]()
    paths = run.rng().permutation(run.shared(exact_paths, name))
    first, second, judges = np.split(paths, [2000, 4000])
    model, history = run.fit(first[:, 0], second[:, -1], **case.options)
    scores = [sdes.scores(model, case, judges, direction, run.key) for direction in DIRECTIONS]
    excesses, correlations = zip(*scores, strict=True)
    return by_quarter(excesses) | {"correlation": Figure(correlations)} | verdict(history)


class Truth(NamedTuple):
    """`draw(quarter, rows, rng)` gives exact samples at the start, half way and the end."""

    draw: Callable[[int, int, np.random.Generator], np.ndarray]
    options: dict[str, Any]


def of_mild(case: Mild) -> Truth:
    draws = {0: case.ends[0].draw, 2: case.exact.middle, 4: case.ends[1].draw}
    return Truth(lambda quarter, rows, rng: draws[quarter](rows, rng), case.options)


def free(dim: int) -> Truth:
    """Gaussians that only move, with little noise."""
    case = linear(across(dim, 2, 1), 0.2, np.zeros((dim, dim)))
    return of_mild(case)._replace(options={"sigma": 0.2, "steps": 1500})


def tide(dim: int, height: float) -> Truth:
    """It lifts the first column and sets it down again, so the bridge only rides on it."""
    still = of_mild(linear((Gaussian.of([0] * dim, 1),) * 2, 0.5, np.zeros((dim, dim))))
    lift = height * np.eye(dim, dtype=np.float32)[0]
    return Truth(
        lambda quarter, rows, rng: still.draw(quarter, rows, rng) + lift * (quarter == 2),
        {"sigma": 0.5, "prior": lambda t, x: lift * jnp.pi * jnp.cos(jnp.pi * t)},
    )


GAUSSIAN = {"exact_bridges": False}
STRAIGHT = {"exact_bridges": False, "spline_steps": 1}
EUCLIDEAN = {"exact_bridges": False, "coupling": fsbm.EntropicCoupling(), "rounds": 2}
INDEPENDENT = {"coupling": fsbm.IndependentCoupling(), "rounds": 2}


def named(name: str) -> Truth:
    return of_mild(MILD[name]())


def of_stiff(case: stiff.Case) -> Truth:
    return Truth(case.exact.draw, case.options)


# Each problem, and the options that break it.
BREAKABLE: dict[str, tuple[Callable[[], Truth], dict[str, Any]]] = {
    "double-well": (lambda: named("double-well"), GAUSSIAN),
    "ring": (lambda: named("ring"), GAUSSIAN),
    "hill": (lambda: named("hill"), STRAIGHT),
    "shear": (lambda: named("shear"), EUCLIDEAN),
    "half-turn": (lambda: named("half-turn"), EUCLIDEAN),
    "tide-2": (lambda: tide(2, 1), STRAIGHT),
    "tide-30": (lambda: tide(30, 3), STRAIGHT),
    "free-5": (lambda: free(5), INDEPENDENT),
    "linear-10": (lambda: named("linear-10"), EUCLIDEAN | STRAIGHT),
    "linear-50": (lambda: named("linear-50"), INDEPENDENT | STRAIGHT),
    "basins": (lambda: of_stiff(stiff.between_basins(0.02)), GAUSSIAN),
    "barrier-4": (lambda: of_stiff(stiff.barrier(4)), GAUSSIAN),
}


def off_half_way(run: Run, model: fsbm.Model, truth: Truth, direction: str) -> float:
    rng, rows, found = run.rng(1), 1000, []
    for key in jr.split(run.key, 4):
        x = truth.draw(0 if direction == "forward" else 4, rows, rng)
        middle = [truth.options.get("duration", 1) / 2]
        ours = np.asarray(model.trajectories(x, middle, key=key, direction=direction))[:, 0]
        found.append(stiff.excess(ours, *(truth.draw(2, rows, rng) for _ in range(2))))
    return float(np.mean(found))


def gap(run: Run, name: str, broken: bool) -> Figures:
    (build, breakage), rng = BREAKABLE[name], run.rng()
    truth = build()
    sides = [truth.draw(quarter, 4000, rng) for quarter in (0, 4)]
    model, history = run.fit(*sides, **truth.options | (breakage if broken else {}))
    is_reported = "nats from the true bridge, so" in history.details()
    return {
        "off": max(off_half_way(run, model, truth, direction) for direction in DIRECTIONS),
        "gap": history.gap,
        "reported": Figure(int(is_reported), ideal=int(broken)),
    }


TABLES: Tables = {
    "priors": {name: partial(mild_prior, name=name) for name in MILD},
    "stiff": {name: partial(stiff_prior, name=name) for name in STIFF},
    "sdes": {name: partial(whole_sde, name=name) for name in sdes.CASES},
    "gaps": {
        f"gap-{name}{'-broken' * broken}": partial(gap, name=name, broken=broken)
        for name in BREAKABLE
        for broken in (False, True)
    },
}
