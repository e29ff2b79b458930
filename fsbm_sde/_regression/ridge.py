"""Fits a kernel ridge regression on the host, tuned by closed-form leave-one-out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays.distances import squared_distances
from .._arrays.types import HostPoints
from .kernel import MOST_CENTRES, Regression

MOST_ROWS = 4096
_SKETCH = 32
_SEARCH_ROWS = 300  # The kernel is chosen on these, and then fitted on all.
_RIDGES = 10.0 ** np.array([-3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2])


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
        # The jitter keeps the weights small enough for float32.
        root = np.linalg.cholesky(among + 1e-4 * np.eye(len(self.centres)))
        self.nystrom = np.linalg.inv(root).T  # SciPy's own BLAS threads would fight with NumPy's.
        bumps = np.exp(-kernel.sharpness * squared_distances(u, self.centres)) @ self.nystrom
        features = np.hstack([kernel.gain * u, bumps])
        self.offset = features.mean(0)
        features -= self.offset
        wide = len(u) < features.shape[1]
        values, vectors = np.linalg.eigh(features @ features.T if wide else features.T @ features)
        values, vectors = values[values > 1e-8], vectors[:, values > 1e-8]
        self.vectors = features.T @ vectors / np.sqrt(values) if wide else vectors
        self.scores = features @ self.vectors
        self.shrinks = 1 / (values + _RIDGES[:, None])
        self.rooms = np.maximum(1 - 1 / len(u) - self.shrinks @ (self.scores**2).T, 1e-9)

    def _squared_misses(self, v: HostPoints) -> Float[np.ndarray, " ridges"]:
        """Each ridge's sum of squared leave-one-out residuals, from one matrix product."""
        (rows, dim), ridges = v.shape, len(_RIDGES)
        solutions = self.shrinks[:, None] * (v.T @ self.scores)
        misses = (solutions.reshape(ridges * dim, -1) @ self.scores.T).reshape(ridges, dim, rows)
        misses -= v.T
        return np.sum(np.einsum("rdn,rdn->rn", misses, misses) / self.rooms**2, axis=1)

    def fit(self, y: HostPoints) -> Fit:
        """The best ridge and carry-over for these outputs."""
        u, mean, dim = self.u, y.mean(0), y.shape[1]
        v = (y - mean) / self.scale
        # A random sketch of many outputs ranks the candidates as well, for a fraction of the work.
        sketch = np.eye(dim)
        if dim > _SKETCH:
            sketch = np.random.default_rng(0).choice([-1, 1], (dim, _SKETCH)) / np.sqrt(_SKETCH)

        shares, flatteries = zip(*_carry_overs(u, v), strict=True)
        squares = [self._squared_misses((v - share * u) @ sketch) for share in shares]
        errors = np.array(flatteries)[:, None] * squares / v.size
        best, ridge = np.unravel_index(errors.argmin(), errors.shape)
        share, error = shares[best], errors.min()
        rest = v - share * u
        solution = self.shrinks[ridge, :, None] * (self.scores.T @ rest)
        residuals = (rest - self.scores @ solution) / self.rooms[ridge, :, None]
        weights = self.vectors @ solution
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
    x: HostPoints, y: HostPoints, scale: float, kernels: Iterable[Kernel] = _KERNELS
) -> Kernel:
    x, y = x[:_SEARCH_ROWS], y[:_SEARCH_ROWS]
    return min(kernels, key=lambda kernel: Smoother(x, kernel, scale).fit(y).error)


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
