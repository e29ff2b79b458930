"""Fits a kernel ridge regression on the host, tuned by closed-form leave-one-out."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays.distances import squared_distances
from .._arrays.types import HostPoints
from .kernel import Regression

_MOST_ROWS = 4096
_MOST_CENTRES = 1024
_SKETCH = 32
_SEARCH_ROWS = 300  # The kernel is chosen on these, and then fitted on all.
_RIDGES = 10.0 ** np.array([-3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2])


class _Kernel(NamedTuple):
    sharpness: float
    gain: float  # Of the linear part, against the bumps.


class _Fit(NamedTuple):
    error: float
    kernel: _Kernel
    residuals: HostPoints
    share: Float[np.ndarray, " dim"]
    linear: Float[np.ndarray, "dim dim"]
    weights: Float[np.ndarray, "centres dim"]
    intercept: Float[np.ndarray, " dim"]


_KERNELS = [_Kernel(s, gain) for s in (0.25, 0.7, 2.0, 6.0) for gain in (0.3, 1.0)] + [
    _Kernel(0.7, 30.0)
]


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


def _fit_kernel(u: HostPoints, v: HostPoints, centres: HostPoints, kernel: _Kernel) -> _Fit:
    """The best ridge and carry-over for one kernel, in Nyström's features."""
    rows, dim = u.shape
    among = np.exp(-kernel.sharpness * squared_distances(centres, centres))
    # The jitter keeps the weights small enough for float32.
    root = np.linalg.cholesky(among + 1e-4 * np.eye(len(centres)))
    nystrom = np.linalg.inv(root).T  # SciPy's own BLAS threads would fight with NumPy's.
    bumps = np.exp(-kernel.sharpness * squared_distances(u, centres)) @ nystrom
    features = np.hstack([kernel.gain * u, bumps])
    offset = features.mean(0)
    features -= offset
    wide = rows < features.shape[1]
    values, vectors = np.linalg.eigh(features @ features.T if wide else features.T @ features)
    values, vectors = values[values > 1e-8], vectors[:, values > 1e-8]
    vectors = features.T @ vectors / np.sqrt(values) if wide else vectors
    scores = features @ vectors
    shrinks = 1 / (values + _RIDGES[:, None])
    rooms = np.maximum(1 - 1 / rows - shrinks @ (scores**2).T, 1e-9)

    # A random sketch of many outputs ranks the candidates as well, for a fraction of the work.
    sketch = np.eye(dim)
    if dim > _SKETCH:
        sketch = np.random.default_rng(0).choice([-1, 1], (dim, _SKETCH)) / np.sqrt(_SKETCH)

    def solve(
        share: np.ndarray, outputs: np.ndarray, ridges: Iterable[int]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        rest = (v - share * u) @ outputs
        projected = scores.T @ rest
        for ridge in ridges:
            solution = shrinks[ridge, :, None] * projected
            yield ridge, (rest - scores @ solution) / rooms[ridge, :, None], solution

    candidates = (
        (flattery * np.sum(residuals**2) / v.size, share, ridge)
        for share, flattery in _carry_overs(u, v)
        for ridge, residuals, _ in solve(share, sketch, range(len(_RIDGES)))
    )
    error, share, ridge = min(candidates, key=lambda candidate: candidate[0])
    _, residuals, solution = next(solve(share, np.eye(dim), [ridge]))
    weights = vectors @ solution
    linear, bump_weights = kernel.gain * weights[:dim], nystrom @ weights[dim:]
    return _Fit(error, kernel, residuals, share, linear, bump_weights, -offset @ weights)


def fit_regression(x: HostPoints, y: HostPoints) -> tuple[Regression, HostPoints | None]:
    """Fits y from x. Also returns leave-one-out residuals, or None below three distinct pairs.

    Only the first rows count, and the very first are the kernel's centres: put the best first.
    """
    x, y = x[:_MOST_ROWS].astype(np.float64), y[:_MOST_ROWS].astype(np.float64)
    # A repeated pair would vouch for itself when left out.
    _, first, which = np.unique(np.hstack([x, y]), axis=0, return_index=True, return_inverse=True)
    distinct = np.sort(first)  # In their order of arrival.
    which = np.searchsorted(distinct, first[which])
    x, y = x[distinct], y[distinct]
    rows, dim = x.shape
    centre, mean = x.mean(0), y.mean(0)
    scale = np.sqrt(x.var(0).sum())
    if rows < 3 or scale == 0:
        none = np.zeros((1, dim))
        return _assemble(centre, 1.0, mean, np.eye(dim), none, 0.0, none), None

    u, v = (x - centre) / scale, (y - mean) / scale
    few = slice(_SEARCH_ROWS)
    searched = (u[few] - u[few].mean(0), v[few] - v[few].mean(0))
    fits = (_fit_kernel(*searched, searched[0], kernel) for kernel in _KERNELS)
    best, centres = min(fits, key=lambda fit: fit.error), u[:_MOST_CENTRES]
    if rows > _SEARCH_ROWS:
        best = _fit_kernel(u, v, centres, best.kernel)
    linear, mean = best.linear + np.diag(best.share), mean + scale * best.intercept
    model = _assemble(centre, scale, mean, linear, centres, best.kernel.sharpness, best.weights)
    return model, scale * best.residuals[which]


def _assemble(*fields: np.ndarray | float) -> Regression:
    centre, scale, mean, linear, centres, sharpness, weights = (
        np.asarray(field, np.float32) for field in fields
    )
    # One shape for any number of pairs, so that both directions share one compilation.
    centres, weights = (
        np.pad(a, [(0, _MOST_CENTRES - len(a)), (0, 0)]) for a in (centres, weights)
    )
    return Regression(centre, scale, mean, linear, centres, sharpness, weights)
