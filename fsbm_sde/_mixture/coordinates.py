"""Coordinates in which both sides are standard, so that one learning rate suits all data.

The plan depends on the data only through exp(⟨x, y⟩ / σ²). So each side may have a linear map of
its own, as long as that product becomes Σ_j x_j y_j / ε_j.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays.types import HostPoints, Scalar, scalar
from .._sde.closed_form import ClosedForm

Matrix = Float[np.ndarray, "dim dim"]
Diagonal = Float[np.ndarray, " dim"]

_LEAST_SPREAD = 1e-3  # In units of sigma. Constant and dependent columns get this much.


class Coordinates(NamedTuple):
    """A linear map of each side's centred rows. A diagonal one costs time linear in `dim`."""

    initial: Matrix | Diagonal
    terminal: Matrix | Diagonal
    epsilon: Diagonal
    sigma: Scalar

    @classmethod
    def by_column(cls, x: HostPoints, y: HostPoints, sigma: float) -> "Coordinates":
        a, b = (np.hypot(z.std(0, np.float64), _LEAST_SPREAD * sigma) for z in (x, y))
        return cls(1 / a, 1 / b, sigma**2 / (a * b), scalar(sigma))

    @classmethod
    def whitening(cls, x: HostPoints, y: HostPoints, sigma: float) -> "Coordinates":
        """In these, the bridge between two Gaussians treats each coordinate alone."""

        def root(z: HostPoints) -> Matrix:
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(z.T, bias=True)))
            return axes * np.sqrt(variances.clip(0) + (_LEAST_SPREAD * sigma) ** 2) @ axes.T

        a, b = root(x), root(y)
        left, sizes, right = np.linalg.svd(a @ b)
        return cls(
            np.linalg.solve(a, left), np.linalg.solve(b, right.T), sigma**2 / sizes, scalar(sigma)
        )

    @property
    def rotates(self) -> bool:
        return self.terminal.ndim == 2

    def apply(self, rows: HostPoints, linear: Matrix | Diagonal) -> HostPoints:
        return rows @ linear if self.rotates else rows * linear

    def closed_form(
        self,
        log_weights: Float[np.ndarray, " components"],
        offsets: Float[np.ndarray, "components dim"],
        roots: Float[np.ndarray, "components dim ..."],
    ) -> ClosedForm:
        """The bridge in the data's own columns. An end's covariance here is root @ root.T."""
        if self.rotates:
            back = np.linalg.inv(self.terminal)
            roots = back.T @ roots / self.sigma
            slopes, columns = np.linalg.eigh(roots @ roots.mT)
            offsets = np.einsum("kd,kde->ke", offsets @ back, columns)
            axes = np.float32(columns.mT).copy()
        else:
            back, axes = 1 / self.terminal, None
            offsets, slopes = offsets * back, (back * roots / self.sigma) ** 2
        fields = (log_weights - log_weights.max(), offsets, slopes.clip(1e-12))
        log_weights, offsets, slopes = (field.astype(np.float32) for field in fields)
        return ClosedForm(log_weights, offsets, slopes, axes, self.sigma)
