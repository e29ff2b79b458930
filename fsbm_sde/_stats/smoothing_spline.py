"""A smoothing spline in a few variables. It has no length scale, and so suits a few doses."""

import itertools

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import null_space

from .._arrays import random
from .._arrays.storage import storable
from .._arrays.types import AnyArray
from .._arrays.weights import Weights, effective_rows
from .ridge import Ridge

Covariates = Float[AnyArray, "_rows _inputs"]

_CENTRES, _MOST_ROWS = 64, 32768
_BENDING_RIDGES = 10.0 ** np.arange(-4, 7)
_SLOPE_RIDGES = (1e-6, 10.0, 100.0, 1e4)


def _cubes(x: Covariates, centres: Covariates) -> Float[AnyArray, "_rows _centres"]:
    squares = (x**2).sum(1)[:, None] - 2 * x @ centres.T + (centres**2).sum(1)[None]
    return abs(squares) ** 1.5


def _bending_modes(centres: Covariates) -> Float[np.ndarray, "_centres _modes"]:
    """Weights of the cubes with no affine part, whose bending energy is a plain sum of squares."""
    free = null_space(np.c_[np.ones(len(centres)), centres].T)
    energies, modes = np.linalg.eigh(free.T @ _cubes(centres, centres) @ free)
    kept = energies > 1e-5 * energies.max(initial=0)  # Finer modes would be lost in float32.
    return free @ modes[:, kept] / np.sqrt(energies[kept])


@storable
class SmoothingSpline(eqx.Module):
    """mean + x·linear + Σ_c |x − c|³ weights_c. In one variable, a natural cubic spline."""

    mean: Float[AnyArray, " outputs"]
    linear: Float[AnyArray, "inputs outputs"]
    centres: Float[AnyArray, "centres inputs"]
    weights: Float[AnyArray, "centres outputs"]

    def __call__(self, x: Covariates) -> Float[AnyArray, "_rows _outputs"]:
        """For many rows, on the host or under JAX."""
        return self.mean[None] + x @ self.linear + _cubes(x, self.centres) @ self.weights

    @classmethod
    def fit(
        cls,
        x: Covariates,
        y: Float[np.ndarray, "_rows _outputs"],
        is_number: Bool[np.ndarray, " _inputs"],
        weights: Weights | None = None,
    ) -> "SmoothingSpline":
        """Tuned by generalised cross-validation. Inputs that are not numbers are never shrunk."""
        rows = random.spread_out(np.arange(len(x)), _MOST_ROWS)
        x, y = x[rows].astype(np.float64), y[rows].astype(np.float64)
        shares = np.ones(len(x)) if weights is None else weights[rows] / weights[rows].mean()
        centres = random.spread_out(np.unique(x, axis=0), _CENTRES)
        modes = _bending_modes(centres)
        features = np.hstack([x, _cubes(x, centres) @ modes])
        offset, mean = (shares @ values / len(x) for values in (features, y))
        features, y = (np.sqrt(shares)[:, None] * v for v in (features - offset, y - mean))
        # Any rows with the same products give the same fit, and these are few.
        basis, features = np.linalg.qr(features)
        outside, y = np.sum(y**2) - np.sum((basis.T @ y) ** 2), basis.T @ y

        def solve(slope: float, bending: float) -> tuple[float, np.ndarray]:
            units = (
                np.r_[np.where(is_number, slope, 1e-6), np.full(modes.shape[1], bending)] ** -0.5
            )
            ridge = Ridge(features * units, np.ones(1))
            solution = units[:, None] * ridge.weights(y)[0]
            room = max(effective_rows(shares) - 1 - ridge.leverages.sum(), 1e-3)
            return (outside + np.sum((y - features @ solution) ** 2)) / room**2, solution

        slopes = _SLOPE_RIDGES if is_number.any() else _SLOPE_RIDGES[:1]
        bendings = _BENDING_RIDGES if modes.size else _BENDING_RIDGES[:1]
        fits = itertools.starmap(solve, itertools.product(slopes, bendings))
        solution = min(fits, key=lambda fit: fit[0])[1]
        linear, bends = np.split(solution, [x.shape[1]])
        # One shape for any number of centres, so that all fits share their compilation.
        padding = [(0, _CENTRES - len(centres)), (0, 0)]
        padded = (np.pad(values, padding) for values in (centres, modes @ bends))
        return cls(*(a.astype(np.float32) for a in (mean - offset @ solution, linear, *padded)))
