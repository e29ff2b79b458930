"""Kernel ridge regression, fitted on the host and tuned by closed-form leave-one-out."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import random
from .._arrays.compilation import exact_products
from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Point
from .distances import blocks, squared_distances
from .ridge import Ridge, nystrom

MOST_CENTRES = 1024
MOST_ROWS = 4096
_SKETCH = 32
_SEARCH_ROWS = 300  # The kernel is chosen on these, and then fitted on all.
_RIDGES = 10.0 ** np.array([-3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2])
_SHARE_SPREAD = 0.25  # How far one coordinate's share is expected to lie from the common one.
_BUMPS = 32


@storable
class Regression(eqx.Module):
    """mean + scale · (u·linear + Σ_c exp(−sharpness |u − c|²) weights_c), u = x standardised."""

    centre: Float[AnyArray, " dim"]
    scale: Float[AnyArray, ""]
    mean: Float[AnyArray, " dim"]
    linear: Float[AnyArray, "dim dim"]
    centres: Float[AnyArray, "centres dim"]
    sharpness: Float[AnyArray, ""]
    weights: Float[AnyArray, "centres dim"]

    @classmethod
    def of(cls, *fields: np.ndarray | float) -> "Regression":
        """One shape for any number of centres, so that both directions share one compilation."""
        centre, scale, mean, linear, centres, sharpness, weights = (
            np.asarray(field, np.float32) for field in fields
        )
        centres, weights = (
            np.pad(a, [(0, MOST_CENTRES - len(a)), (0, 0)]) for a in (centres, weights)
        )
        return cls(centre, scale, mean, linear, centres, sharpness, weights)

    @classmethod
    def affine(
        cls,
        centre: Float[np.ndarray, " dim"],
        linear: Float[np.ndarray, "dim dim"],
        mean: Float[np.ndarray, " dim"],
    ) -> "Regression":
        none = np.zeros((1, len(centre)))
        return cls.of(centre, 1.0, mean, linear, none, 0.0, none)

    @exact_products
    def __call__(self, x: Point) -> Point:
        u = (x - self.centre) / self.scale
        squares = jnp.sum(u**2) - 2 * self.centres @ u + jnp.sum(self.centres**2, axis=1)
        bumps = jnp.exp(-self.sharpness * squares)
        return self.mean + self.scale * (u @ self.linear + bumps @ self.weights)

    def times(self, factors: Float[np.ndarray, " dim"]) -> "Regression":
        """The map with each output coordinate multiplied by its factor."""
        mean, linear, weights = (factors * a for a in (self.mean, self.linear, self.weights))
        return dataclasses.replace(self, mean=mean, linear=linear, weights=weights)

    def plus(self, other: "Regression") -> "Regression":
        """The sum with a map that is affine, or that has the same bumps."""
        mean = self.mean + other.mean + (self.centre - other.centre) @ other.linear
        linear, weights = self.linear + other.linear, self.weights + other.weights
        return dataclasses.replace(self, mean=mean, linear=linear, weights=weights)

    def trimmed(self) -> "Regression":
        """The same map, without the centres that only fill its shape."""
        used = np.flatnonzero(self.weights.any(1)).max(initial=0) + 1
        return dataclasses.replace(self, centres=self.centres[:used], weights=self.weights[:used])

    def as_identity(self) -> "Regression":
        """The identity, in arrays of this map's shapes, so that it needs no new compilation."""
        linear, weights = np.eye(len(self.mean), dtype=np.float32), 0 * self.weights
        return dataclasses.replace(self, mean=self.centre, linear=linear, weights=weights)

    def predict(self, x: HostPoints) -> HostPoints:
        """The same map for many rows, on the host."""
        parts, used = [], self.trimmed()
        for rows in blocks(len(x)):
            u = (x[rows] - self.centre) / self.scale
            bumps = np.exp(-self.sharpness * squared_distances(u, used.centres))
            parts.append(self.mean + self.scale * (u @ self.linear + bumps @ used.weights))
        return np.concatenate(parts).astype(np.float32)


class Kernel(NamedTuple):
    sharpness: float
    gain: float  # Of the linear part, against the bumps.


_KERNELS = (*(Kernel(s, g) for s in (0.25, 0.7, 2.0, 6.0) for g in (0.3, 1.0)), Kernel(0.7, 30.0))


class Fit(NamedTuple):
    """A regression, with its leave-one-out residuals and their mean square.

    Attributes:
        copies: Whether it is a correction to a multiple of its input.
    """

    regression: Regression
    residuals: HostPoints
    error: float
    copies: bool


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


class Smoother:
    """All of a regression that its inputs decide, in Nyström's features. Each fit is then cheap."""

    def __init__(self, x: HostPoints, kernel: Kernel, scale: float, centres: int = MOST_CENTRES):
        self.centre, self.scale, self.kernel = x.mean(0), scale, kernel
        self.u = u = (x - self.centre) / scale
        self.centres = u[:centres]
        among = np.exp(-kernel.sharpness * squared_distances(self.centres, self.centres))
        self.nystrom = nystrom(among, 1e-4)  # The jitter keeps the weights fit for float32.
        bumps = np.exp(-kernel.sharpness * squared_distances(u, self.centres)) @ self.nystrom
        features = np.hstack([kernel.gain * u, bumps])
        self.offset = features.mean(0)
        self.ridge = Ridge(features - self.offset, _RIDGES, are_centred=True)

    def fit(self, y: HostPoints) -> Fit:
        """The best ridge and carry-over for these outputs."""
        u, mean, dim = self.u, y.mean(0), y.shape[1]
        v = (y - mean) / self.scale
        # A random sketch of many outputs ranks the candidates as well, for a fraction of the work.
        sketch = np.eye(dim)
        if dim > _SKETCH:
            sketch = random.signs(random.fixed_key(), (dim, _SKETCH)) / np.sqrt(_SKETCH)

        shares, flatteries = zip(*_carry_overs(u, v), strict=True)
        squares = [np.sum(self.ridge.left_out((v - s * u) @ sketch) ** 2, (1, 2)) for s in shares]
        errors = np.array(flatteries)[:, None] * squares / v.size
        best, ridge = np.unravel_index(errors.argmin(), errors.shape)
        share, error = shares[best], errors.min()
        chosen = (v - share * u, slice(ridge, ridge + 1))
        (residuals,), (weights,) = self.ridge.left_out(*chosen), self.ridge.weights(*chosen)
        regression = Regression.of(
            self.centre,
            self.scale,
            mean + self.scale * (-self.offset @ weights),
            self.kernel.gain * weights[:dim] + np.diag(share),
            self.centres,
            self.kernel.sharpness,
            self.nystrom @ weights[dim:],
        )
        return Fit(regression, self.scale * residuals, float(error), bool(share.any()))


def scale_of(x: HostPoints) -> float:
    return float(np.sqrt(x.var(0).sum()))


def best_kernel(
    x: HostPoints,
    y: HostPoints,
    scale: float,
    kernels: Iterable[Kernel] = _KERNELS,
    centres: int = _SEARCH_ROWS,
) -> Kernel:
    x, y = x[:_SEARCH_ROWS], y[:_SEARCH_ROWS]
    return min(kernels, key=lambda kernel: Smoother(x, kernel, scale, centres).fit(y).error)


def fit_regression(x: HostPoints, y: HostPoints) -> tuple[Regression, HostPoints | None]:
    """Fits y from x. Also returns leave-one-out residuals, or None below three distinct pairs.

    Only the first rows count, and the very first are the kernel's centres: put the best first.
    """
    x, y = x[:MOST_ROWS].astype(np.float64), y[:MOST_ROWS].astype(np.float64)
    # A repeated pair would vouch for itself when left out.
    _, first, which = np.unique(np.hstack([x, y]), axis=0, return_index=True, return_inverse=True)
    distinct = np.sort(first)  # In their order of arrival.
    which = np.searchsorted(distinct, first[which])
    x, y, scale = x[distinct], y[distinct], scale_of(x[distinct])
    if len(x) < 3 or scale == 0:
        return Regression.affine(x.mean(0), np.eye(x.shape[1]), y.mean(0)), None
    fit = Smoother(x, best_kernel(x, y, scale), scale).fit(y)
    return fit.regression, fit.residuals[which]


def column_shares(
    ours: HostPoints, theirs: HostPoints, truth: HostPoints
) -> Float[np.ndarray, " dim"]:
    """For each coordinate, the weight on `ours` in the best mix of two predictions."""
    gap, miss = (ours - theirs).astype(np.float64), (truth - theirs).astype(np.float64)
    tiny = 1e-12 * np.mean(gap**2) + 1e-300
    common = np.clip(np.sum(gap * miss) / (np.sum(gap**2) + tiny), 0, 1)
    doubt = np.mean((miss - common * gap) ** 2, axis=0) / _SHARE_SPREAD**2 + tiny
    shares = (np.sum(gap * miss, axis=0) + doubt * common) / (np.sum(gap**2, axis=0) + doubt)
    return shares.clip(0, 1).astype(np.float32)


def explained_variance(x: HostPoints, values: Float[np.ndarray, "_rows _columns"]) -> float:
    """The total variance of E[values | x], as far as a linear map and a few wide bumps capture it.

    What noise alone could explain, within two standard errors, does not count.
    """
    centred, values = (a - a.mean(0, dtype=np.float64) for a in (x, values))
    centred /= np.sqrt(centred.var(0).sum()) or 1.0
    features = np.hstack([centred, np.exp(-squared_distances(centred, centred[:_BUMPS]))])
    basis, sizes, _ = np.linalg.svd(features - features.mean(0), full_matrices=False)
    basis = basis[:, sizes > 1e-6 * max(sizes[0], 1)]
    of_noise = np.sum(basis**2, axis=1) @ np.sum(values**2, axis=1)
    error = np.sqrt(2 * basis.shape[1] * np.sum((values.T @ values / len(x)) ** 2))
    return max(float(np.sum((basis.T @ values) ** 2) - of_noise - 2 * error), 0.0) / len(x)
