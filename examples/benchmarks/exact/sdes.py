"""Exact bridges under any SDE: free paths, each kept with a chance that depends on its end alone.

The kept paths are the Schrödinger bridge between their own starts and ends. They are simulated by
small steps of Euler's, with no code of the package.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import fsbm_sde as fsbm

Paths = Float[np.ndarray, "rows 5 dim"]

QUARTERS = np.arange(5) / 4
_STEPS, _BLOCK = 1000, 8192


class Case(NamedTuple):
    """`noise` returns a matrix, and `chance` takes ends as columns. `options` go to `fit`."""

    drift: Callable
    noise: Callable
    starts: Callable
    chance: Callable
    options: dict[str, Any]

    @property
    def duration(self) -> float:
        return self.options.get("duration", 1.0)

    def embedded(self, x: np.ndarray) -> np.ndarray:
        """With each angle as a point on its circle."""
        periods = self.options.get("periods") or [None] * x.shape[-1]
        columns = []
        for values, period in zip(np.moveaxis(x, -1, 0), periods, strict=True):
            phase = values * 2 * np.pi / (period or 1)
            columns += [np.cos(phase), np.sin(phase)] if period else [values]
        return np.stack(columns, axis=-1)


def normal(mean: list[float], std: Any) -> Callable:
    return lambda rng, n: np.array(mean) + np.array(std) * rng.standard_normal((n, len(mean)))


def kept_paths(case: Case, count: int, seed: int = 0) -> Paths:
    """At each quarter of the time, as (count, 5, dim). Angles lie within half a turn of zero."""
    rng, h = np.random.default_rng(seed), case.duration / _STEPS

    @jax.jit
    def free(x: Array, key: PRNGKeyArray) -> Array:
        def step(x: Array, inputs: tuple) -> tuple[Array, None]:
            t, key = inputs
            g = jax.vmap(case.noise, (None, 0))(t, x)
            kicks = jnp.sum(g * jr.normal(key, (len(x), 1, g.shape[2])), axis=2)
            return x + h * jax.vmap(case.drift, (None, 0))(t, x) + h**0.5 * kicks, None

        def quarter(x: Array, inputs: tuple) -> tuple[Array, Array]:
            return (jax.lax.scan(step, x, inputs)[0],) * 2

        times = h * (jnp.arange(_STEPS).reshape(4, -1) + 0.5)
        return jax.lax.scan(quarter, x, (times, jr.split(key, times.shape)))[1]

    kept = []
    while sum(map(len, kept)) < count:
        x = np.float32(case.starts(rng, _BLOCK))
        paths = np.concatenate([x[None], free(x, jr.key(rng.integers(2**31)))]).swapaxes(0, 1)
        kept.append(paths[rng.random(_BLOCK) < np.nan_to_num(case.chance(paths[:, -1].T))])
    paths = np.concatenate(kept)[:count]
    for j, period in enumerate(case.options.get("periods") or ()):
        paths[..., j] = (
            (paths[..., j] + period / 2) % period - period / 2 if period else paths[..., j]
        )
    return paths


def errors(case: Case, ours: Paths, truth: Paths, again: Paths) -> tuple[np.ndarray, float]:
    """Excess W2² at each time, for each column in units of its variance; the worst correlation."""
    ours, truth, again = map(case.embedded, (ours, truth, again))
    excesses = []
    for k in range(len(QUARTERS)):
        spread, found = truth[:, k].std(0), []
        for rows in np.array_split(np.arange(len(ours)), max(len(ours) // 1000, 1)):
            distance, floor = (
                fsbm.metrics.wasserstein2_squared(x[rows, k] / spread, truth[rows, k] / spread)
                for x in (ours, again)
            )
            found.append(float(distance - floor) / len(spread))
        excesses.append(np.mean(found))
    found, exact = (np.corrcoef(x.reshape(len(x), -1).T) for x in (ours, np.vstack([truth, again])))
    return np.array(excesses), float(np.abs(found - exact).max())


def scores(
    model: fsbm.Model, case: Case, paths: Paths, direction: str, key: PRNGKeyArray
) -> tuple[np.ndarray, float]:
    """`paths` are kept ones that the fit did not see. A third of them give the starts."""
    own, truth, again = np.split(paths[: len(paths) // 3 * 3], 3)
    x = own[:, 0 if direction == "forward" else -1]
    ours = model.trajectories(x, case.duration * QUARTERS, key=key, direction=direction)
    excesses, correlation = errors(case, np.asarray(ours), truth, again)
    return excesses[1:] if direction == "forward" else excesses[-2::-1], correlation


def double_well(t: Array, x: Array) -> Array:
    return jnp.sum((x**2 - 1) ** 2)


def with_momentum(t: Array, z: Array) -> Array:
    return jnp.array([z[1], 4 * z[0] * (1 - z[0] ** 2) - z[1]])


def predation(t: Array, z: Array) -> Array:
    return 3 * jnp.array([z[0] - z[0] * z[1], z[0] * z[1] - z[1]])


def births_and_deaths(t: Array, z: Array) -> Array:
    x, y = z
    return 0.3 * jnp.array([[jnp.sqrt(x), -jnp.sqrt(x * y)], [0, jnp.sqrt(x * y + y)]])


def neuron(t: Array, z: Array) -> Array:
    return jnp.array([10 * (z[0] - z[1] - z[0] ** 3), 1.5 * z[0] - z[1] + 0.8])


def rate_noise(t: Array, x: Array) -> Array:
    return 0.7 * jnp.sqrt(x)


def schedule(t: Array) -> Array:
    return 0.1 + 9.9 * t


def torus_potential(t: Array, x: Array) -> Array:
    return 0.8 * jnp.cos(2 * x[0]) + jnp.cos(x[1]) + 0.5 * jnp.sin(x[0] - x[1])


def two_clusters(rng: np.random.Generator, n: int) -> np.ndarray:
    return 0.4 * rng.standard_normal((n, 2)) + rng.choice([-1.5, 1.5], (n, 1))


def swirl(t: Array, x: Array) -> Array:
    return jnp.array([-x[0] - 1.5 * x[1], 1.5 * x[0] - x[1]])


def constant(matrix: Any) -> Callable:
    return lambda t, x: jnp.array(matrix, jnp.float32)


CORRELATED = [[1.0, 0.0], [0.7, 0.5]]
CASES = {
    "underdamped": lambda: Case(
        with_momentum,
        constant([[0], [1]]),
        normal([-1, 0], [0.2, 0.5]),
        lambda z: np.exp(-((z[0] - 1) ** 2) / 0.08 - z[1] ** 2 / 0.8),
        {"prior": fsbm.UnderdampedLangevin(double_well, temperature=0.5), "duration": 3.0},
    ),
    "predator-prey": lambda: Case(
        predation,
        births_and_deaths,
        normal([1.6, 1], 0.1),
        lambda z: np.exp(-((z[0] - 1) ** 2 + (z[1] - 0.9) ** 2) / 0.02),
        {"prior": predation, "sigma": births_and_deaths},
    ),
    "fitzhugh-nagumo": lambda: Case(
        neuron,
        constant([[0], [0.3]]),
        normal([-0.5, -0.6], 0.1),
        lambda z: np.exp(-((z[0] + 1) ** 2) / 0.02),
        {"prior": neuron, "sigma": [0, 0.3], "duration": 2.0},
    ),
    "cox-ingersoll-ross": lambda: Case(
        lambda t, x: 1.5 * (1 - x),
        lambda t, x: jnp.diag(rate_noise(t, jnp.abs(x))),
        lambda rng, n: 0.4 * np.exp(0.5 * rng.standard_normal((n, 1))),
        lambda x: np.exp(-((x[0] - 1.6) ** 2) / 0.1),
        {"prior": fsbm.OrnsteinUhlenbeck(1.5, 1.0), "sigma": rate_noise},
    ),
    "variance-preserving": lambda: Case(
        lambda t, x: -schedule(t) * x / 2,
        lambda t, x: jnp.sqrt(schedule(t)) * jnp.eye(2),
        two_clusters,
        lambda x: np.exp(-((x[0] - 1) ** 2) / 0.5 - (np.abs(x[1]) - 1) ** 2 / 0.2),
        {"prior": fsbm.VariancePreserving(0.1, 10.0)},
    ),
    "correlated": lambda: Case(
        swirl,
        constant(CORRELATED),
        two_clusters,
        lambda x: np.exp(-((x[0] - x[1] - 1) ** 2) / 0.5),
        {"prior": swirl, "sigma": CORRELATED},
    ),
    "torus": lambda: Case(
        lambda t, x: -jax.grad(torus_potential, 1)(t, x),
        constant(1.2 * np.eye(2)),
        normal([-np.pi / 2, np.pi], 0.4),
        lambda x: np.exp(4 * (np.sin(x[0]) - 1) + np.sin(x[1]) - 1),
        {
            "prior": fsbm.OverdampedLangevin(torus_potential, temperature=0.72),
            "duration": 2.0,
            "periods": [2 * np.pi] * 2,
        },
    ),
}
