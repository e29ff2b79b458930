"""Exact Schrödinger bridges under stiff potentials, and the distance of a model from them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array
from numpy.random import Generator
from scipy import sparse

import fsbm_sde as fsbm

from .mild import Limits, Rows

QUARTERS = np.array([0.25, 0.5, 0.75])
MINIMA = np.array([[-0.558, 1.442], [0.623, 0.028]])


def mueller_brown(x: Array) -> Array:
    dx, dy = x[0] - jnp.array([1, 0, -0.5, -1]), x[1] - jnp.array([0, 0.5, 1.5, 1])
    a, b = jnp.array([-1, -1, -6.5, 0.7]), jnp.array([0, 0, 11, 0.6])
    c, heights = jnp.array([-10, -10, -6.5, 0.7]), jnp.array([-200, -100, -170, 15])
    return jnp.sum(heights * jnp.exp(a * dx**2 + b * dx * dy + c * dy**2))


class JumpBridge:
    """The overdamped Langevin process as jumps between the cells of a grid, scaled to both ends.

    `ends` are the two sides' densities, as functions of rows and of their energies. Cells above
    the energy `ceiling` are left out.
    """

    def __init__(
        self,
        potential: Callable,
        temperature: float,
        duration: float,
        ends: Sequence[Callable],
        limits: Limits,
        spacing: float,
        ceiling: float,
    ):
        axes = [np.arange(low, high, spacing) for low, high in limits]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        energies = np.asarray(jax.vmap(potential)(points.reshape(-1, len(axes))), np.float64)
        kept = (energies < ceiling).reshape(points.shape[:-1])
        self.points, self.spacing, energies = points[kept], spacing, energies[kept.ravel()]
        cells = np.where(kept, kept.cumsum().reshape(kept.shape) - 1, -1)
        sides = [[np.delete(cells, k, a).ravel() for k in (0, -1)] for a in range(len(axes))]
        edges = np.hstack(sides)
        i, j = np.hstack([edges := edges[:, edges.min(0) >= 0], edges[::-1]])
        rates = temperature / spacing**2 * np.exp((energies[i] - energies[j]) / (2 * temperature))
        leaving = np.bincount(i, rates, len(energies))
        self.steps = int(duration * leaving.max() / 4) + 1  # In each quarter of the time.
        step = duration / (4 * self.steps)
        jumps = sparse.csr_array((step * rates, (i, j)), shape=(len(energies),) * 2)
        back = sparse.csr_array(jumps + sparse.diags(1 - step * leaving))
        forth = sparse.csr_array(back.T)
        masses = [mass / mass.sum() for mass in (end(self.points, energies) for end in ends)]
        last = masses[1]
        for _ in range(200):
            behind = self._at_quarters(back, last)[::-1]
            ahead = self._at_quarters(forth, masses[0] / (behind[0] + 1e-300))
            self.marginals = ahead * behind
            if np.abs(self.marginals[-1] - masses[1]).sum() < 5e-3:
                return
            last = masses[1] / (ahead[-1] + 1e-300)
        raise RuntimeError("The grid's Sinkhorn iteration did not converge.")

    def _at_quarters(self, kernel: sparse.csr_array, message: np.ndarray) -> np.ndarray:
        messages = [message]
        for _ in range(4):
            for _ in range(self.steps):
                message = kernel @ message
            messages.append(message)
        return np.array(messages)

    def draw(self, quarter: int, rows: int, rng: Generator) -> Rows:
        """Samples after this many quarters of the time."""
        mass = self.marginals[quarter]
        drawn = self.points[rng.choice(len(mass), rows, p=mass / mass.sum())]
        return drawn + self.spacing * (rng.random(drawn.shape) - 0.5)


class OrnsteinUhlenbeckBridge(NamedTuple):
    """The bridge between two Gaussians under the prior −rates · x, column by column."""

    rates: np.ndarray
    sigma: float
    means: np.ndarray
    deviations: np.ndarray

    def draw(self, quarter: int, rows: int, rng: Generator) -> Rows:
        t, rates, (near, far) = quarter / 4, self.rates, self.deviations

        def noise(t: float) -> np.ndarray:
            return self.sigma**2 * -np.expm1(-2 * rates * t) / (2 * rates)

        strength = near * far * np.exp(-rates) / noise(1)
        correlation = 2 * strength / (1 + np.sqrt(1 + 4 * strength**2))
        first, second, third = rng.standard_normal((3, rows, len(rates)))
        x0 = self.means[0] + near * first
        x1 = self.means[1] + far * (correlation * first + np.sqrt(1 - correlation**2) * second)
        gain = np.exp(-rates * (1 - t)) * noise(t) / noise(1)
        mean = np.exp(-rates * t) * x0 + gain * (x1 - np.exp(-rates) * x0)
        return mean + np.sqrt(noise(t) * noise(1 - t) / noise(1)) * third


class RotatedProduct(NamedTuple):
    """Independent bridges side by side, seen in other axes."""

    parts: tuple
    rotation: np.ndarray

    def draw(self, quarter: int, rows: int, rng: Generator) -> Rows:
        return np.hstack([part.draw(quarter, rows, rng) for part in self.parts]) @ self.rotation.T


class Case(NamedTuple):
    exact: Any
    options: dict

    def sides(self, rows: int, rng: Generator) -> list[Rows]:
        return [self.exact.draw(quarter, rows, rng) for quarter in (0, 4)]


def _on_mueller_brown(temperature: float, duration: float, ends: Sequence[Callable]) -> Case:
    limits = [(-1.7, 1.3), (-0.5, 2.2)]
    exact = JumpBridge(mueller_brown, temperature, duration, ends, limits, 0.02, ceiling=60)
    prior = fsbm.PotentialGradient(lambda t, x: mueller_brown(x))
    return Case(exact, {"prior": prior, "sigma": (2 * temperature) ** 0.5, "duration": duration})


def between_basins(duration: float, temperature: float = 10.0) -> Case:
    """Müller–Brown, from equilibrium within 0.3 of one minimum to the same at the other."""

    def basin(centre: np.ndarray) -> Callable:
        return lambda x, v: np.exp(-v / temperature) * (np.linalg.norm(x - centre, axis=1) < 0.3)

    return _on_mueller_brown(temperature, duration, [basin(centre) for centre in MINIMA])


def between_minima() -> Case:
    """Müller–Brown in the setting of Du et al. (2024)."""

    def around(centre: np.ndarray) -> Callable:
        return lambda x, v: np.exp(-np.sum((x - centre) ** 2, axis=1) / (2 * 0.025**2))

    return _on_mueller_brown(12.5, 0.0275, [around(centre) for centre in MINIMA])


def barrier(dim: int, height: float = 8.0, stiffest: float = 150.0) -> Case:
    """A double well, `height` kT high, among springs that relax at rates up to `stiffest`.

    A random rotation mixes all the columns.
    """
    rates, rng = np.geomspace(0.5, stiffest, dim - 1), np.random.default_rng(dim)
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0]

    def well(z: Array) -> Array:
        return height * (z[0] ** 2 - 1) ** 2

    def potential(t: Array, x: Array) -> Array:
        z = x @ jnp.asarray(rotation, jnp.float32)
        return well(z) + jnp.sum(jnp.asarray(rates, jnp.float32) * z[1:] ** 2) / 2

    ends = [lambda z, v, side=side: np.exp(-v) * (side * z[:, 0] > 0.3) for side in (-1, 1)]
    crossing = JumpBridge(well, 1.0, 1.0, ends, [(-2, 2)], 0.02, ceiling=5 * height)
    width = np.minimum(rates**-0.5, 0.5)
    springs = OrnsteinUhlenbeckBridge(
        rates, 2**0.5, width * rng.standard_normal((2, dim - 1)), np.array([width, 0.7 * width])
    )
    options = {"prior": fsbm.PotentialGradient(potential), "sigma": 2**0.5}
    return Case(RotatedProduct((crossing, springs), rotation), options)


def excess(ours: Rows, truth: Rows, again: Rows) -> float:
    """W2² to the truth, less its floor, for each column and in units of its exact spread."""
    spread = truth.std(0)
    distance, floor = (
        fsbm.metrics.wasserstein2_squared(x / spread, truth / spread) for x in (ours, again)
    )
    return float(distance - floor) / truth.shape[1]


def excesses(
    model: fsbm.Model, case: Case, direction: str, seed: int, draws: int = 4, rows: int = 1000
) -> np.ndarray:
    """At each quarter of the time, as the mean of some draws."""
    rng, ts, found = (
        np.random.default_rng([seed, 1]),
        QUARTERS * case.options.get("duration", 1),
        [],
    )
    for key in jr.split(jr.key(seed), draws):
        x = case.exact.draw(0 if direction == "forward" else 4, rows, rng)
        paths = np.asarray(model.trajectories(x, ts, key=key, direction=direction))
        exact = [[case.exact.draw(k + 1, rows, rng) for _ in range(2)] for k in range(3)]
        found.append([excess(paths[:, k], *exact[k]) for k in range(3)])
    return np.mean(found, axis=0)
