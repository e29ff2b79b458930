"""The part of the bridges' drift that is linear, and mixes coordinates."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from .._paths.bridge import GaussianBridge
from .._sde.drift import Baseline
from .baseline import Table, control_points, mean_weights

Matrices = Float[np.ndarray, "times dim dim"]


def _moments(
    points: Float[np.ndarray, "_n points dim"], baseline: Baseline, noise: Table
) -> tuple[Matrices, Matrices]:
    """The standardised offsets' covariance with themselves, and with what the baseline leaves.

    A bridge's own noise is independent between coordinates, and so enters the diagonals alone.
    """
    position, velocity = (w.astype(np.float32) for w in mean_weights(points.shape[1] - 2))
    dim, std = points.shape[2], baseline.std
    flat = points.reshape(len(points), -1)
    products = (flat.T @ flat / len(points)).reshape(points.shape[1], -1)
    first = (position @ products).reshape(len(position), dim, -1, dim)
    units = std[:, :, None] * std[:, None]
    covariance, motion = (np.einsum("tapb,tp->tab", first, w) / units for w in (position, velocity))
    left = motion - covariance * (baseline.pull / std**2)[:, None]
    identity = np.eye(dim)
    return covariance + noise[:, None] * identity, left * (1 - identity)


def with_mixing(
    baseline: Baseline, bridges: GaussianBridge, held_back: Bool[np.ndarray, " n"]
) -> Baseline:
    """The baseline with the least-squares mixing, as far as the held-back bridges bear it out."""
    points = control_points(bridges)
    points = points - points.mean(0, dtype=np.float64).astype(np.float32)
    of_means = np.einsum("taa->ta", _moments(points, baseline, 0 * baseline.std)[0])
    noise = (1 - of_means).clip(1e-4)
    covariance, left = _moments(points, baseline, noise)
    mixing, share = np.linalg.solve(covariance, left), 1.0
    if 0 < held_back.sum() < len(held_back):
        tried = np.linalg.solve(*_moments(points[~held_back], baseline, noise))
        held_covariance, held_left = _moments(points[held_back], baseline, noise)
        weights = (baseline.std**2 / np.mean(baseline.scatter**2, axis=1, keepdims=True))[:, None]
        gain, size = (np.sum(weights * tried * m) for m in (held_left, held_covariance @ tried))
        # A mixing that is worth less than half its size would do more harm than none.
        share = float(gain > size / 2)
    explained = share * np.sum(mixing * left, axis=1) * baseline.std**2
    scatter = np.sqrt(np.maximum(baseline.scatter**2 - explained, 0.01 * baseline.scatter**2))
    return dataclasses.replace(
        baseline, mixing=np.float32(share * mixing), scatter=np.float32(scatter)
    )
