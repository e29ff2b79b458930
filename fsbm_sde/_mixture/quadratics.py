"""The quadratic terms of a mixture's likelihood, and their gradients.

A component takes its anchor c to N(m, LLᵀ). With E = diag(ε), its term for a source row is
|LᵀE⁻¹(x − c)|² / 2, and that for a target row is −|L⁻¹(y − m)|² / 2. L is `widths` times a unit
lower triangle. The gradients are written out, since compiling would take longer than a small fit.
JAX can trace those of full covariances, for a large one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays.types import HostPoints, array_module

Vectors = Float[np.ndarray, "components dim"]
Matrices = Float[np.ndarray, "components dim dim"]
Terms = Float[np.ndarray, "components _rows"]


class Quadratics(NamedTuple):
    """The terms of both sides.

    Attributes:
        gradients: Takes the rows' responsibilities p and q. Returns the gradients of
            Σ p × `initial` − Σ q × `terminal` in m, in the log widths, and in the triangle if there
            is one.
    """

    initial: Terms
    terminal: Terms
    gradients: Callable[[Terms, Terms], list[np.ndarray]]


def diagonal(
    x: HostPoints,
    y: HostPoints,
    anchors: Vectors,
    means: Vectors,
    widths: Vectors,
    epsilon: np.ndarray,
) -> Quadratics:
    # The expanded squares cancel, and so need float64.
    x, y = (np.hstack([z, np.square(z, dtype=np.float64)]) for z in (x, y))
    gains, precisions = (widths / epsilon) ** 2, widths**-2.0

    def squares(rows: np.ndarray, centres: Vectors, weights: Vectors) -> Terms:
        constants = np.sum(weights * centres**2, axis=1, keepdims=True)
        return np.hstack([-2 * weights * centres, weights]) @ rows.T + constants

    def moments(shares: Terms, rows: np.ndarray, centres: Vectors) -> tuple[Vectors, Vectors]:
        (first, second), mass = np.hsplit(shares @ rows, 2), shares.sum(1, keepdims=True)
        return first - mass * centres, second - 2 * centres * first + mass * centres**2

    def gradients(p: Terms, q: Terms) -> list[np.ndarray]:
        (_, initial), (residuals, terminal) = moments(p, x, anchors), moments(q, y, means)
        return [-precisions * residuals, gains * initial - precisions * terminal]

    initial, terminal = squares(x, anchors, gains), squares(y, means, precisions)
    return Quadratics(initial / 2, -terminal / 2, gradients)


def _mapped(maps: Matrices, centres: Vectors, rows: HostPoints) -> tuple[Terms, Callable]:
    """Each |A(row − centre)|², and what gives Σ share A(row − centre)(row − centre, 1)ᵀ."""
    xp = array_module(maps)
    (count, dim), rows = centres.shape, xp.hstack([rows, xp.ones_like(rows[:, :1])])
    affine = xp.concatenate([maps, -maps @ centres[:, :, None]], axis=2).astype(np.float32)
    images = (affine.reshape(count * dim, -1) @ rows.T).reshape(count, dim, -1)

    def moments(shares: Terms) -> tuple[Matrices, Vectors]:
        weighted = images * shares[:, None].astype(np.float32)
        sums = (weighted.reshape(count * dim, -1) @ rows).reshape(count, dim, -1)
        return sums[..., :-1] - sums[..., -1:] * centres[:, None], sums[..., -1]

    return xp.einsum("kdn,kdn->kn", images, images), moments


def full(
    x: HostPoints,
    y: HostPoints,
    anchors: Vectors,
    means: Vectors,
    roots: Matrices,
    epsilon: np.ndarray,
) -> Quadratics:
    xp = array_module(roots)
    inverses = xp.linalg.inv(roots)
    initial, initial_moments = _mapped(roots.mT / epsilon, anchors, x)
    terminal, terminal_moments = _mapped(inverses, means, y)

    def gradients(p: Terms, q: Terms) -> list[np.ndarray]:
        (spread, _), (scatter, residuals) = initial_moments(p), terminal_moments(q)
        in_roots = (spread / epsilon - inverses @ scatter.mT @ inverses).mT
        return [
            -xp.einsum("ke,ked->kd", residuals, inverses),
            np.sum(in_roots * roots, 2),
            in_roots,
        ]

    return Quadratics(initial / 2, -terminal / 2, gradients)
