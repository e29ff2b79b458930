"""Principal components as a latent space."""

import functools
from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Float, Shaped

from .._arrays.checks import as_count
from .._arrays.columns import column_names, in_order
from .._arrays.convert import as_model_input, as_numbers
from .._arrays.types import Data, HostPoints
from .._stats.distances import blocks
from .._stats.pca import principal_components
from ._base import AbstractLatentSpace

_BLOCK_VALUES = 2**23  # Rows are read in blocks of about this many values.
_ROUNDING_VARIANCE = 1e-12  # Relative to the largest variance, anything less is rounding error.


class LinearLatent(AbstractLatentSpace):
    """Principal components, with their inverse. Make one with `LinearLatent.fit`.

    Values keep their units: a space fitted to pixels from 0 to 255 encodes and decodes such pixels.

    Attributes:
        mean: What is subtracted from each flattened sample.
        scale: What each feature is then divided by.
        components: Orthonormal rows, in order of falling variance.
        shape: The shape of one sample.
        columns: The column names, if the space was fitted to a frame.
    """

    mean: Float[np.ndarray, " features"]
    scale: Float[np.ndarray, " features"]
    components: Float[np.ndarray, "dim features"]
    shape: tuple[int, ...] = eqx.field(static=True)
    columns: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def fit(
        cls, data: Data, dim: int, *, standardise: bool = False, unit_spread: bool = False
    ) -> "LinearLatent":
        """Finds the `dim` directions along which the data varies most.

        The result is exact up to 2,048 features. Beyond that it comes from subspace iteration with
        a fixed seed. Each component's largest entry is positive, so a fit can be repeated.

        Args:
            data: (n, features) samples, or n samples of any one shape, such as images.
            dim: The number of components.
            standardise: Whether to bring every feature to unit variance first.
            unit_spread: Whether to divide the latents by one number, so that their variance is 1
                on average over the coordinates.

        Raises:
            ValueError: If the data varies along fewer than `dim` directions.
        """
        dim = as_count(dim, "dim")
        samples = _as_batch(data)
        n, features = len(samples), samples[0].size
        if dim > min(n - 1, features):
            raise ValueError(
                f"`dim` is {dim}, but {n} samples of {features} features have at most "
                f"{min(n - 1, features)} principal components. Lower `dim`, or pass more data."
            )
        mean, deviation = _column_moments(samples)
        scale = np.where(deviation > 0, deviation, 1.0) if standardise else np.ones(features)
        # Working near unit size keeps float32 products from overflowing or vanishing.
        unit = (deviation / scale).max() or 1.0

        centred = functools.partial(_centred_blocks, samples, mean, scale * unit, np.float32)
        squares, axes = principal_components(centred, features, dim)
        rank = int((squares > _ROUNDING_VARIANCE * squares[0]).sum())
        if rank < dim:
            raise ValueError(
                f"`dim` is {dim}, but `data` varies along only {rank} directions. Lower `dim`, or "
                "pass `standardise=True` if some columns are on a far smaller scale than others."
            )
        if unit_spread:
            scale = scale * unit * np.sqrt(squares.mean() / n)
        components = np.ascontiguousarray(axes.T, np.float32)
        return cls(mean, scale, components, samples.shape[1:], column_names(data))

    def encode(self, data: Data) -> HostPoints:
        """Projects samples, shaped like those of the fit, to (n, dim) float32 latents."""
        samples = in_order(_as_batch(data), column_names(data), self.columns, "data", "the space")
        if samples.shape[1:] != self.shape:
            raise ValueError(
                f"`data` holds samples of shape {samples.shape[1:]}, but the space was fitted to "
                f"shape {self.shape}. Pass a batch of those; write a single one as `data[None]`."
            )
        centred = _centred_blocks(samples, self.mean, self.scale, np.float32)
        return np.concatenate([block @ self.components.T for block in centred])

    def decode(self, latents: Data) -> Float[np.ndarray, "n ..."]:
        """Rebuilds float32 samples in their original shape and units. Nothing is clipped."""
        latents = np.asarray(as_model_input(latents, "latents", len(self.components)))
        samples = latents @ self.components
        samples *= self.scale
        samples += self.mean
        return samples.reshape(len(samples), *self.shape)


def _as_batch(data: Data) -> Shaped[np.ndarray, "n ..."]:
    # A sound array is used as it is: a float64 copy of many images may not fit in memory.
    plain = type(data) in (np.ndarray, np.memmap) and data.dtype.kind in "iuf" and data.size > 0
    sound = plain and float(data.min()) >= -1e15 and float(data.max()) <= 1e15
    samples = np.asarray(data) if sound else as_numbers(data, "data")
    if samples.ndim == 0:
        raise ValueError("`data` is a single number. Pass a batch, with one sample in each row.")
    return samples[:, None] if samples.ndim == 1 else samples


def _centred_blocks(
    samples: np.ndarray, mean: np.ndarray, scale: np.ndarray, dtype: type
) -> Iterator[np.ndarray]:
    for rows in blocks(len(samples), max(1, _BLOCK_VALUES // len(mean))):
        block = samples[rows].reshape(-1, len(mean)) - mean[None]
        block /= scale
        yield block.astype(dtype, copy=False)


def _column_moments(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Measured from the first row, a constant column has a deviation of exactly zero.
    first = samples[0].ravel().astype(np.float64)
    total, squares = np.zeros_like(first), np.zeros_like(first)
    for block in _centred_blocks(samples, first, np.ones_like(first), np.float64):
        total += block.sum(0)
        squares += np.einsum("ij,ij->j", block, block)
    shift = total / len(samples)
    deviation = np.sqrt(np.maximum(squares / len(samples) - shift**2, 0))
    return first + shift, deviation
