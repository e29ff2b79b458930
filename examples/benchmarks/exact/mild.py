"""Exact Schrödinger bridges: on a grid in one or two dimensions, and under linear priors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.random import Generator
from scipy import linalg, sparse
from scipy.spatial import KDTree

import fsbm_sde as fsbm

Rows = Float[np.ndarray, "rows dim"]
Limits = Sequence[tuple[float, float]]


def _on_rows(function: Callable) -> Callable[[float, Rows], np.ndarray]:
    compiled = jax.jit(jax.vmap(function, (None, 0)))
    return lambda t, x: np.asarray(compiled(np.float32(t), np.float32(x)), np.float64)


def _flow(drift: Callable, t: float, x: Rows, length: float) -> Rows:
    for start in t + length * np.arange(4) / 4:
        x = x + length / 4 * drift(start + length / 8, x + length / 8 * drift(start, x))
    return x


def _volumes(moved: Rows, shape: list[int]) -> np.ndarray:
    """How much a map of the grid swells each cell."""
    moved, axes = moved.reshape(*shape, -1), range(len(shape))
    jacobian = np.stack([np.gradient(moved, axis=axis) for axis in axes], axis=-1)
    return np.abs(np.linalg.det(jacobian)).ravel()


class GridBridge:
    """The prior as a Markov chain on a grid, scaled to both ends by Sinkhorn's iteration.

    A step flows for half its length, diffuses, and flows again, which is exact to second order.
    `ends` are the two sides' densities, as functions of rows. `steady` says that nothing depends
    on the time, so that one matrix serves every step.
    """

    def __init__(
        self,
        ends: Sequence[Callable],
        sigma: float,
        limits: Limits,
        prior: Callable | None = None,
        cost: Callable | None = None,
        steps: int = 32,
        steady: bool = True,
    ):
        noise = sigma / steps**0.5
        self.spacing = 0.8 * noise
        axes = [np.arange(low, high, self.spacing) for low, high in limits]
        self.points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        drift = _on_rows(prior or (lambda t, x: 0 * x))
        cost = _on_rows(cost or (lambda t, x: 0 * t))

        def kernel(t: float, h: float = 1 / steps) -> sparse.csr_array:
            before = _flow(drift, t, self.points, h / 2)
            after = _flow(drift, t + h, self.points, -h / 2)
            near = KDTree(before).sparse_distance_matrix(
                KDTree(after), 6 * noise, output_type="ndarray"
            )
            i, j = near["i"], near["j"]
            volumes = _volumes(after, list(map(len, axes))) / (2 * np.pi * noise**2) ** (
                len(axes) / 2
            )
            price = cost(t, self.points)[i] + cost(t + h, self.points)[j]
            weights = np.exp(-((near["v"] / noise) ** 2) / 2 - price * h / (2 * sigma**2))
            return sparse.csr_array((weights * volumes[j], (i, j)), shape=(len(before),) * 2)

        self.kernels = (
            [kernel(0)] * steps if steady else list(map(kernel, np.arange(steps) / steps))
        )
        self.masses = [mass / mass.sum() for mass in (end(self.points) for end in ends)]
        self.last = np.ones(len(self.points))
        for _ in range(2000):
            self.first = self.masses[0] / (self._back(self.last) + 1e-300)
            arriving = self._forth(self.first)
            if np.abs(arriving * self.last - self.masses[1]).sum() < 1e-3:
                return
            self.last = self.masses[1] / (arriving + 1e-300)
        raise RuntimeError("The grid's Sinkhorn iteration did not converge.")

    def _forth(self, message: np.ndarray, until: int | None = None) -> np.ndarray:
        for kernel in self.kernels[:until]:
            message = kernel.T @ message
        return message

    def _back(self, message: np.ndarray, until: int = 0) -> np.ndarray:
        for kernel in self.kernels[until:][::-1]:
            message = kernel @ message
        return message

    def partners(self, direction: str, rows: int, rng: Generator) -> tuple[Rows, Rows]:
        """Starts on the grid, drawn from their side, and the mean of where each one ends."""
        forward = direction == "forward"
        carry, far = (self._back, self.last) if forward else (self._forth, self.first)
        drawn = rng.choice(len(self.points), rows, p=self.masses[0 if forward else 1])
        means = carry(far[:, None] * self.points)[drawn] / carry(far)[drawn, None]
        return self.points[drawn], means

    def middle(self, rows: int, rng: Generator) -> Rows:
        """Samples at t = ½."""
        half = len(self.kernels) // 2
        mass = self._forth(self.first, half) * self._back(self.last, half)
        drawn = self.points[rng.choice(len(mass), rows, p=mass / mass.sum())]
        return drawn + self.spacing * (rng.random(drawn.shape) - 0.5)


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, mean: Any, deviations: Any) -> "Gaussian":
        mean = np.asarray(mean, float)
        return cls(mean, np.diag(np.broadcast_to(deviations, mean.shape) ** 2.0))

    def __call__(self, x: Rows) -> np.ndarray:
        offsets = x - self.mean
        return np.exp(-np.sum(offsets * np.linalg.solve(self.covariance, offsets.T).T, axis=1) / 2)

    def draw(self, rows: int, rng: Generator) -> Rows:
        return rng.multivariate_normal(self.mean, self.covariance, rows)


class LinearBridge:
    """The bridge between two Gaussians under the prior `matrix @ x`."""

    def __init__(self, ends: Sequence[Gaussian], sigma: float, matrix: np.ndarray):
        self.ends, dim = ends, len(matrix)
        # Van Loan's exponential holds the flow over half the time, and the noise that it gathers.
        blocks = linalg.expm(
            np.block([[-matrix, sigma**2 * np.eye(dim)], [0 * matrix, matrix.T]]) / 2
        )
        self.half_flow = blocks[dim:, dim:].T
        self.half_noise = self.half_flow @ blocks[:dim, dim:]
        self.noise = self.half_flow @ self.half_noise @ self.half_flow.T + self.half_noise
        # The plan is exp(x0ᵀ K x1), times a function of each end.
        roots = [np.linalg.cholesky(end.covariance) for end in ends]
        pairing = np.linalg.solve(self.noise, self.half_flow @ self.half_flow).T
        u, strengths, vh = np.linalg.svd(roots[0].T @ pairing @ roots[1])
        correlations = 2 * strengths / (1 + np.sqrt(1 + 4 * strengths**2))
        self.cross = roots[0] @ (u * correlations) @ vh @ roots[1].T

    def mean_end(self, x: Rows, direction: str) -> Rows:
        near, far = self.ends if direction == "forward" else self.ends[::-1]
        cross = self.cross if direction == "forward" else self.cross.T
        return far.mean + (x - near.mean) @ np.linalg.solve(near.covariance, cross)

    def partners(self, direction: str, rows: int, rng: Generator) -> tuple[Rows, Rows]:
        """As `GridBridge.partners`."""
        x = self.ends[direction == "backward"].draw(rows, rng)
        return x, self.mean_end(x, direction)

    def middle(self, rows: int, rng: Generator) -> Rows:
        source, target = self.ends
        joint = np.block([[source.covariance, self.cross], [self.cross.T, target.covariance]])
        x0, x1 = np.hsplit(Gaussian(np.r_[source.mean, target.mean], joint).draw(rows, rng), 2)
        gain = np.linalg.solve(self.noise, self.half_flow @ self.half_noise).T
        free = x0 @ self.half_flow.T
        left = self.half_noise - gain @ self.half_flow @ self.half_noise
        scatter = Gaussian(0 * source.mean, (left + left.T) / 2).draw(rows, rng)
        return free + (x1 - free @ self.half_flow.T) @ gain.T + scatter


def pairing_error(
    model: fsbm.Model,
    exact: GridBridge | LinearBridge,
    direction: str,
    key: PRNGKeyArray,
    rng: Generator,
    rows: int = 512,
    draws: int = 64,
) -> float:
    """The squared error of the mean end given the start, over the far side's total variance."""
    x, wanted = exact.partners(direction, rows, rng)
    ends = np.asarray(model.sample(x, draws, key=key, direction=direction), np.float64)
    of_the_draws = ends.var(1, ddof=1).sum(1).mean() / draws
    far_side = exact.partners("backward" if direction == "forward" else "forward", 16384, rng)[0]
    error = np.sum((ends.mean(1) - wanted) ** 2, axis=1).mean() - of_the_draws
    return error / far_side.var(0).sum()
