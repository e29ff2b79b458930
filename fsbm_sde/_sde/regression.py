"""Kernel ridge regression on pairs, tuned by closed-form leave-one-out."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays.distances import blocks, squared_distances
from .._arrays.storage import storable
from .._arrays.types import HostPoints, Point

_MOST_ROWS = 4096
_MOST_CENTRES = 400
_RIDGES = 10.0 ** np.array([-3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2])


@storable
class Regression(eqx.Module):
    """x ↦ mean + scale · (u·linear + Σ_c exp(−sharpness |u − c|²) weights_c), u = x standardised."""

    centre: Float[Any, " dim"]
    scale: Float[Any, ""]
    mean: Float[Any, " dim"]
    linear: Float[Any, "dim dim"]
    centres: Float[Any, "centres dim"]
    sharpness: Float[Any, ""]
    weights: Float[Any, "centres dim"]

    def __call__(self, x: Point) -> Point:
        u = (x - self.centre) / self.scale
        squares = jnp.sum(u**2) - 2 * self.centres @ u + jnp.sum(self.centres**2, axis=1)
        bumps = jnp.exp(-self.sharpness * squares)
        return self.mean + self.scale * (u @ self.linear + bumps @ self.weights)

    def predict(self, x: HostPoints) -> HostPoints:
        """The same map for many rows, on the host."""
        parts = []
        for rows in blocks(len(x)):
            u = (x[rows] - self.centre) / self.scale
            bumps = np.exp(-self.sharpness * squared_distances(u, self.centres))
            parts.append(self.mean + self.scale * (u @ self.linear + bumps @ self.weights))
        return np.concatenate(parts).astype(np.float32)


def _features(
    u: HostPoints, centres: HostPoints
) -> Iterator[tuple[float, float, Float[np.ndarray, "centres rank"], Float[np.ndarray, "n f"]]]:
    """Each candidate kernel, as (sharpness, linear gain, Nyström map, features)."""
    to_centres, among_centres = squared_distances(u, centres), squared_distances(centres, centres)
    for sharpness in (0.25, 0.7, 2.0, 6.0):
        values, vectors = np.linalg.eigh(np.exp(-sharpness * among_centres))
        kept = values > 1e-4  # Smaller ones need weights too large for float32.
        nystrom = vectors[:, kept] / np.sqrt(values[kept])
        bumps = np.exp(-sharpness * to_centres) @ nystrom
        for gain in (0.3, 1.0, 30.0) if sharpness == 0.7 else (0.3, 1.0):
            yield sharpness, gain, nystrom, np.hstack([gain * u, bumps])


def _carry_overs(u: HostPoints, v: HostPoints) -> list[tuple[Float[np.ndarray, " dim"], float]]:
    """How much of each input coordinate to copy, unpenalised: none, one share, or a share each.

    A few pairs cannot teach a ridge to copy many coordinates. Each share comes with the factor by
    which fitting it flatters the leave-one-out error.
    """
    rows, dim = u.shape
    products, squares = (u * v).sum(0), (u * u).sum(0) + 1e-12
    return [
        (np.zeros(dim), 1.0),
        (np.full(dim, products.sum() / squares.sum()), 1 + 3 / (rows * dim)),
        (products / squares, 1 + 3 / (rows - 2)),
    ]


def fit_regression(x: HostPoints, y: HostPoints) -> tuple[Regression, HostPoints | None]:
    """Fits y from x. Also returns leave-one-out residuals, or None below three distinct pairs.

    Only the first rows count, and the very first are the kernel's centres: put the best first.
    """
    x, y = x[:_MOST_ROWS].astype(np.float64), y[:_MOST_ROWS].astype(np.float64)
    # A repeated pair would vouch for itself when left out.
    distinct = np.sort(np.unique(np.hstack([x, y]), axis=0, return_index=True)[1])
    x, y = x[distinct], y[distinct]
    (rows, dim), centre, mean = x.shape, x.mean(0), y.mean(0)
    scale = np.sqrt(x.var(0).sum())
    if rows < 3 or scale == 0:
        none = np.zeros((1, dim))
        return _assemble(centre, 1.0, mean, np.eye(dim), none, 0.0, none), None

    u, v = (x - centre) / scale, (y - mean) / scale
    centres, carry_overs = u[:_MOST_CENTRES], _carry_overs(u, v)
    best: tuple[Any, ...] = (np.inf,)
    for sharpness, gain, nystrom, features in _features(u, centres):
        offset = features.mean(0)
        features = features - offset
        values, vectors = np.linalg.eigh(features.T @ features)
        kept = values > 1e-12 * values[-1]
        values, vectors = values[kept], vectors[:, kept]
        scores = features @ vectors
        shrinks = 1 / (values + _RIDGES[:, None])
        slack = np.maximum(1 - 1 / rows - shrinks @ (scores**2).T, 1e-9)
        scores = scores.astype(np.float32)  # The search below is most of the work.
        for share, flattery in carry_overs:
            rest = (v - share * u).astype(np.float32)
            projected = scores.T @ rest
            for shrink, room in zip(shrinks.astype(np.float32), slack, strict=True):
                solution = shrink[:, None] * projected
                misfit = rest - scores @ solution
                error = flattery * np.mean(np.einsum("nd,nd->n", misfit, misfit) / room**2)
                if error < best[0]:
                    fitted = (sharpness, gain, nystrom, offset, share, vectors, solution)
                    best = (error, misfit / room[:, None], fitted)
    _, residuals, (sharpness, gain, nystrom, offset, share, vectors, solution) = best
    weights = vectors @ solution
    linear = gain * weights[:dim] + np.diag(share)
    mean = mean - scale * offset @ weights
    model = _assemble(centre, scale, mean, linear, centres, sharpness, nystrom @ weights[dim:])
    return model, scale * residuals


def _assemble(*fields: Any) -> Regression:
    centre, scale, mean, linear, centres, sharpness, weights = (
        np.asarray(field, np.float32) for field in fields
    )
    # One shape for any number of pairs, so that both directions share one compilation.
    centres, weights = (np.pad(a, [(0, _MOST_CENTRES - len(a)), (0, 0)]) for a in (centres, weights))
    return Regression(centre, scale, mean, linear, centres, sharpness, weights)
