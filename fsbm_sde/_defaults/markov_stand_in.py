"""A Markov drift made from routes in closed form. It stands in for one that is not trained yet."""

import numpy as np

from .._arrays.types import HostPaths, HostPoints
from .._paths.prediction import Draws


def markov_paths(
    routes: HostPaths,
    starts: HostPoints,
    draws: int,
    *,
    sigma: float,
    blur: float,
    rng: np.random.Generator,
) -> Draws:
    """Paths of the Markov SDE whose population, at each time, is a Gaussian about each route.

    `blur` is the share of each coordinate's variance that lies within those Gaussians. At 1 this
    is the Gaussian baseline, and near 0 a particle takes the mean step of the routes beside it.
    Its steps are the routes' own, so it loses some spread where they fork or zigzag within one.
    """
    steps, mean = routes.shape[1] - 1, routes.mean(0)
    centres = (np.sqrt(1 - blur) * (routes - mean)).astype(np.float32)
    variances = (blur * routes.var(0) + sigma**2 / (2 * steps)).astype(np.float32)
    offsets = [(starts.repeat(draws, axis=0) - mean[0]).astype(np.float32)]
    for step in range(steps):
        here, there, variance = centres[:, step], centres[:, step + 1], variances[step]
        logits = (offsets[-1] / variance) @ here.T - np.sum(here**2 / variance, axis=1) / 2
        weights = np.exp(np.maximum(logits - logits.max(1, keepdims=True), -50))
        weights /= weights.sum(1, keepdims=True)
        # Within one Gaussian, noise wears a particle's place away as in an Ornstein-Uhlenbeck step.
        kept = np.exp(-(sigma**2) / (2 * steps * variance))
        place = kept * (offsets[-1] - weights @ here) / np.sqrt(variance)
        place += np.sqrt(1 - kept**2) * rng.standard_normal(place.shape, np.float32)
        offsets.append(weights @ there + np.sqrt(variances[step + 1]) * place)
    return (np.stack(offsets, axis=1) + mean).reshape(len(starts), draws, *routes.shape[1:])
