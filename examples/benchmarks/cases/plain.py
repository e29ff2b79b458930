"""Bridges with no prior but noise, or a spring: known answers, shapes, real cells and densities.

gaussians   N(−1, I) to N(1, I) at σ = 1, and the same under f = −x. The absolute errors from the
            closed form are the mean over the coordinates, and the worst coordinate. "Exact" draws
            from the true plan, and shows the scoring's own noise.
known       cBW-UVP against random LightSB bridges, with 20,000 rows a side and 0 or 2% true pairs.
mixtures    The benchmark of Gushchin et al. (2023), redrawn, since its parameter files could not
            be had. The source is N(0, I/4). The potential has five components, at random on the
            sphere of radius 5, with variance 1/16 (1/100 at ε = 10). Each side has 100,000 rows.
shapes      From N(0, I) to 10,000 points of a shape. W1 is exact, between 2,000 fresh outputs and
            as many fresh points. Strays lie further from the shape than all but 0.5% of real ones.
cells       Day 3 is predicted from days 2 and 4, and day 4 from days 3 and 7, by the protocol of
            the LightSB authors. The score is the half energy distance, whose floor is zero.
densities   Each side is a mixture of four Gaussians, with 10,000 rows. The error of `log_prob` is
            its mean absolute difference from the truth on 1,000 fresh rows, for each dimension.
            That of `flow` is the root mean square distance of 1,000 rows from their starts, there
            and back, over the source's spread.
large-data  Eight clusters a side in 50 dimensions. The time is that of a fit to 100,000 rows, and
            of carrying 200,000 more. The score is the half energy distance of 4,000 of those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from figures import Figure, Figures, exact
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jaxtyping import PRNGKeyArray
from scipy.spatial import KDTree

import fsbm_sde as fsbm

from .run import DIRECTIONS, Run, Tables, w1

CELL_SIGMA, NEIGHBOURS = 0.1**0.5, {3: (2, 4), 4: (3, 7)}


def normal(mean: float, dim: int) -> Callable[[PRNGKeyArray, int], np.ndarray]:
    def sample(key: PRNGKeyArray, n: int) -> np.ndarray:
        rng = np.random.default_rng(np.asarray(jr.key_data(key)))
        return mean + rng.standard_normal((n, dim), np.float32)

    return sample


def cross_covariance(epsilon: float) -> float:
    """Of the entropic plan between two unit Gaussians."""
    return ((4 + epsilon**2) ** 0.5 - epsilon) / 2


def errors(x: Any, y: Any, mean: float, covariance: float) -> np.ndarray:
    """The outputs' errors in mean, variance and covariance with the inputs, as (3, dim)."""
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    between = ((x - x.mean(0)) * (y - y.mean(0))).mean(0)
    return np.abs([y.mean(0) - mean, y.var(0) - 1, between - covariance])


def gaussians(run: Run, dim: int, spring: bool = False, scored: int = 100_000) -> Figures:
    keys, covariance = jr.split(run.key, 4), cross_covariance(np.sinh(1) if spring else 1.0)
    prior = (lambda t, x: -x) if spring else None
    model, _ = run.fit(normal(-1, dim), normal(1, dim), key=keys[0], sigma=1.0, prior=prior)
    missed = {}
    for direction, mean in zip(DIRECTIONS, (1, -1), strict=True):
        x = normal(-mean, dim)(keys[1], scored)
        y = model.transport(x, key=keys[2], direction=direction)
        missed[direction] = errors(x, y, mean, covariance)
    x, noise = (normal(0, dim)(key, scored) for key in (keys[1], keys[3]))
    missed["exact"] = errors(x, covariance * x + (1 - covariance**2) ** 0.5 * noise, 0, covariance)
    return {
        f"{way}, {moment}{label}": summary(each)
        for way, found in missed.items()
        for moment, each in zip(("mean", "variance", "cross-covariance"), found, strict=True)
        for label, summary in (("", np.mean), (", worst", np.max))
    }


def against_truth(
    model: fsbm.Model, rival: fsbm.LightSB, truth: fsbm.LightSB, x: np.ndarray, **scoring: Any
) -> Figures:
    ours, theirs = (fsbm.metrics.cbw_uvp(m, truth, x, **scoring) for m in (model, rival))
    return {"cBW-UVP": exact(ours / 100), "LightSB's": exact(theirs / 100)}


def known_bridge(run: Run, dim: int, pairs: bool, rows: int = 20_000) -> Figures:
    """The target lacks the partners of all unpaired rows."""
    keys, known = jr.split(run.key, 7), rows // 50
    truth = fsbm.LightSB.random(dim, key=keys[0])
    source, others, unseen = (normal(0, dim)(key, rows) for key in keys[1:4])
    target = np.asarray(truth.transport(np.vstack([source[:known], others[known:]]), key=keys[4]))
    keypoints = fsbm.Keypoints.from_pairs(source[:known], target[:known]) if pairs else None
    model, _ = run.fit(source, target, keypoints, key=keys[5], sigma=1.0)
    rival = fsbm.LightSB.fit(source, target, key=keys[5], sigma=1.0)
    return against_truth(model, rival, truth, unseen, key=keys[6], inputs=100)


def true_bridge(dim: int, epsilon: float, rng: np.random.Generator) -> fsbm.LightSB:
    means = rng.standard_normal((5, dim))
    means *= 5 / np.linalg.norm(means, axis=1, keepdims=True)
    width = 1 / 100 if epsilon == 10 else 1 / 16
    variance = 1 / (1 / epsilon + 1 / width)
    fields = (np.zeros(5), variance * means / width, np.full((5, dim), variance / epsilon))
    arrays = (jnp.asarray(field, jnp.float32)[None] for field in fields)
    return fsbm.LightSB(*arrays, jnp.zeros((2, dim)), epsilon**0.5)


def shape(name: str, rows: int, rng: np.random.Generator) -> np.ndarray:
    along, side = rng.random(rows), rng.choice([-1, 1], (rows, 1))
    if name == "moons":
        arc = np.c_[np.cos(np.pi * along) - 0.5, np.sin(np.pi * along) - 0.25]
        return 2 * side * arc + 0.12 * rng.standard_normal((rows, 2))
    if name == "spiral":
        angle = 3 * np.pi * np.sqrt(along)
        arm = np.c_[angle * np.cos(angle), angle * np.sin(angle)] / 3
        return side * arm + 0.08 * rng.standard_normal((rows, 2))
    across = 4 * along - 2
    return 1.5 * np.c_[across, rng.random(rows) + side[:, 0] - 1 + np.floor(across) % 2]


def mixture(run: Run, dim: int, epsilon: float, rows: int = 100_000) -> Figures:
    rng, keys = run.rng(), jr.split(run.key, 3)
    truth = true_bridge(dim, epsilon, rng)
    source, others, unseen = (rng.standard_normal((rows, dim), np.float32) / 2 for _ in range(3))
    sides = (source, truth.transport(others, key=keys[0]))
    options = {"sigma": epsilon**0.5, "key": keys[1]}
    models = run.fit(*sides, **options)[0], fsbm.LightSB.fit(*sides, **options)
    return against_truth(*models, truth, unseen[:2000], key=keys[2], inputs=60)


def to_shape(run: Run, name: str, method: str) -> Figures:
    rng = run.rng()
    sides = rng.standard_normal((10_000, 2)), shape(name, 10_000, rng)
    model, _ = run.fit(*sides, closed_form=False if method == "-network" else None)
    if method == "-lightsb":  # At the noise that `fit` chose.
        model = fsbm.LightSB.fit(*sides, key=run.key, sigma=float(np.mean(model.sigma)))
    starts = rng.standard_normal((len(SHAPE_METHODS), 6000, 2))[SHAPE_METHODS.index(method)]
    outputs = np.asarray(model.transport(starts, key=run.key))
    real, goals, tree = shape(name, 6000, rng), shape(name, 6000, rng), KDTree(sides[1])
    ours, floor = (
        np.mean(list(map(w1, np.split(x, 3), np.split(goals, 3)))) for x in (outputs, real)
    )
    strays = np.mean(tree.query(outputs)[0] > np.quantile(tree.query(real)[0], 0.995))
    return {"W1 ÷ floor": Figure(ours / floor), "strays": Figure(strays)}


class Days(NamedTuple):
    """The two days to fit on, divided by `scale`, and the day between them in its own units."""

    source: np.ndarray
    target: np.ndarray
    held_out: np.ndarray
    time: float
    scale: float

    @classmethod
    def around(cls, run: Run, day: int) -> "Days":
        (before, after), file = NEIGHBOURS[day], run.load("cite")
        source, held_out, target = (file[f"pca50_day{d}"] for d in (before, day, after))
        scale = float(np.vstack([source, held_out, target]).std(0).mean())
        return cls(
            source / scale, target / scale, held_out, (day - before) / (after - before), scale
        )

    def score(self, predicted: Any) -> float:
        return fsbm.metrics.half_energy_distance(np.asarray(predicted) * self.scale, self.held_out)


def cells(run: Run, day: int, lightsb: str | None) -> Figures:
    days = Days.around(run, day)
    sides, options = (days.source, days.target), {"key": run.key, "sigma": CELL_SIGMA}
    if lightsb:
        model = run.timed(fsbm.LightSB.fit, *sides, method=lightsb, **options)
    else:
        model, _ = run.fit(*sides, **options)
    found = model.trajectories(days.source, [days.time], key=jr.fold_in(run.key, 1))[:, 0]
    return {"half energy distance": Figure(days.score(found))}


def densities(run: Run, dim: int, rows: int = 10_000, fresh: int = 1000) -> Figures:
    rng, components, spread = run.rng(), 4, 0.5
    centres = rng.normal(0, 1.5, (2, components, dim))
    sides = centres[:, rng.integers(components, size=rows + fresh)]
    (x, y), (source, target) = np.split(rng.normal(sides, spread), [fresh], axis=1)

    def log_density(side: int, x: jax.Array) -> jax.Array:
        return logsumexp(norm.logpdf(x, centres[side], spread).sum(1)) - jnp.log(components)

    model, _ = run.fit(source, target)
    found = model.log_prob(y, partial(log_density, 0))
    truth, back = jax.vmap(partial(log_density, 1))(y), model.flow(model.flow(x), "backward")
    return {
        "log_prob, nats a dimension": Figure(np.abs(found - truth).mean() / dim),
        "flow, there and back": exact(np.sqrt(np.mean((back - x) ** 2) / x.var(0).mean())),
    }


def clusters(side: int, rows: int, dim: int, seed: int = 0) -> np.ndarray:
    """Samples of eight clusters, which no Gaussian fits. Sides 0 and 1 have different centres."""
    centres = 2 * np.random.default_rng(side).standard_normal((8, dim), np.float32)
    rng = np.random.default_rng([side, seed, rows])
    samples = rng.standard_normal((rows, dim), np.float32)
    samples *= 0.5
    samples += centres[rng.integers(8, size=rows)]
    return samples


def large(run: Run, **options: Any) -> Figures:
    sides = [clusters(side, 100_000, 50, run.seed) for side in (0, 1)]
    new, goal = clusters(0, 200_000, 50, run.seed), clusters(1, 4000, 50, run.seed)

    def fit_and_carry() -> tuple[Any, fsbm.History]:
        model, history = fsbm.fit(*sides, key=run.key, progress=False, **options)
        return model.transport(new, key=run.key), history

    outputs = np.asarray(run.timed(fit_and_carry)[0])[: len(goal)]
    return {"half energy distance": Figure(fsbm.metrics.half_energy_distance(outputs, goal))}


SHAPE_METHODS = ["", "-network", "-lightsb"]
CELL_METHODS = {"": None, "-lightsb": "likelihood", "-lightsb-m": "matching"}
TABLES: Tables = {
    "gaussians": {f"gaussians-{dim}": partial(gaussians, dim=dim) for dim in (1, 5, 50)}
    | {"gaussians-5-spring": partial(gaussians, dim=5, spring=True)},
    "known-bridges": {
        f"known-{dim}{'-pairs' * pairs}": partial(known_bridge, dim=dim, pairs=pairs)
        for dim in (2, 16, 64)
        for pairs in (False, True)
    },
    "mixtures": {
        f"mixture-{dim}-{epsilon}": partial(mixture, dim=dim, epsilon=epsilon)
        for dim in (16, 64, 128)
        for epsilon in (0.1, 1, 10)
    },
    "shapes": {
        name + method: partial(to_shape, name=name, method=method)
        for name in ("moons", "spiral", "checkerboard")
        for method in SHAPE_METHODS
    },
    "cells": {
        f"day-{day}{method}": partial(cells, day=day, lightsb=loss)
        for method, loss in CELL_METHODS.items()
        for day in NEIGHBOURS
    },
    "densities": {f"densities-{dim}": partial(densities, dim=dim) for dim in (2, 16)},
    "large-data": {"large": large, "large-network": partial(large, closed_form=False)},
}
