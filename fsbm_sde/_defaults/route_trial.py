"""Measures how well each kind of drift predicts routes that are left out."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPaths, HostPoints, Indices
from .._coupling.route_plan import Following, choose_following, distinct_rows
from .._data.keypoints import Keypoints
from .._data.routes import (
    COPYING_FADES,
    SCORED_TIMES,
    Draws,
    at_scored_times,
    copies,
    moved_to,
    path_energies,
)
from .._dynamics.regression import FOLDS
from .._stats.distances import squared_distances
from .small_moves import arrives, sampling_error
from .units import roughness

_LEAST_ROUTES, _MOST_ROUTES = 3, 256
DRAWS = 6
_BLURS = (0.01, 0.1, 1.0)
OPTIMISM = 1.1  # A trained Markov drift scores about this much worse than its stand-in.


def markov_paths(
    routes: HostPaths,
    starts: HostPoints,
    draws: int,
    *,
    sigma: float,
    blur: float,
    key: PRNGKeyArray,
) -> Draws:
    """Paths of the Markov SDE whose population, at each time, is a Gaussian about each route.

    `blur` is the share of each coordinate's variance that lies within those Gaussians. At 1 this
    is the Gaussian baseline, and near 0 a particle takes the mean step of the routes beside it.
    Its steps are the routes' own, so it loses some spread where they fork or zigzag within one.
    """
    keys = random.stream(key)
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
        place += np.sqrt(1 - kept**2) * random.normal(next(keys), place.shape)
        offsets.append(weights @ there + np.sqrt(variances[step + 1]) * place)
    return (np.stack(offsets, axis=1) + mean).reshape(len(starts), draws, *routes.shape[1:])


class RouteTrial(NamedTuple):
    """Each rival's mean path energy score, and the sigma at which the Markov drift got its own.

    Attributes:
        displaces: Whether the routed drift got its own by repeating the routes' moves.
        energies: Each drift's score forwards, on the routes of these `rows`.
        end_error: The sampling error that was added to the Markov drift's ends, or zero.
    """

    scores: dict[str, float]
    markov_sigma: float
    displaces: bool
    energies: dict[str, Float[np.ndarray, " routes"]]
    rows: Indices
    end_error: float


def with_end_error(draws: Draws, size: float, key: PRNGKeyArray) -> Draws:
    """With an error that grows to this size in each column, which all draws from a start share."""
    errors = size * random.normal(key, draws[:, :1, :1].shape)
    return draws + SCORED_TIMES[:, None] * errors


def _routed_paths(
    routes: HostPaths,
    starts: HostPoints,
    draws: int,
    *,
    sigma: float,
    following: Following,
    key: PRNGKeyArray,
) -> Draws:
    """The routed drift, less the samples and the network: moved routes, with a bridge's noise."""
    keys = random.stream(key)
    weights = following.kernel(squared_distances(starts, routes[:, 0]))
    chosen = random.pick(weights, random.uniform(next(keys), (len(starts), draws)))
    paths = moved_to(starts, routes[chosen], following.fade)
    steps = np.sqrt(np.diff(SCORED_TIMES, prepend=0))[:, None]
    motion = np.cumsum(steps * random.normal(next(keys), paths.shape), axis=2)
    return paths + sigma * (motion - SCORED_TIMES[:, None] * motion[:, :, -1:])


def _left_out(
    predict: Callable[..., Draws],
    paths: HostPaths,
    key: PRNGKeyArray,
    end_error: float = 0.0,
    **settings: object,
) -> Float[np.ndarray, " routes"]:
    """Each route's energy score, predicted from its start and the other folds' routes."""
    fold_of, draws = np.arange(len(paths)) % FOLDS, np.zeros((len(paths), DRAWS, *paths.shape[1:]))
    keys = random.stream(key)  # The same luck for every rival.
    for out in (fold_of == fold for fold in np.unique(fold_of)):
        draws[out] = predict(paths[~out], paths[out, 0], DRAWS, key=next(keys), **settings)
    return path_energies(with_end_error(draws, end_error, next(keys)), paths)


def _displaced_ends(
    paths: HostPaths, following: Following, key: PRNGKeyArray, starts: HostPoints
) -> HostPoints:
    return _routed_paths(paths, starts, 1, sigma=0.0, following=following, key=key)[:, 0, -1]


def try_routes(
    routes: Keypoints,
    samples: tuple[HostPoints, HostPoints],
    routed_sigma: float,
    markov_sigma: float,
    *,
    tune_markov: bool,
    key: PRNGKeyArray,
) -> RouteTrial | None:
    """Scores both drifts' stand-ins, and copying. None if there are too few distinct routes."""
    keys = random.stream(key)
    rows, luck = distinct_rows(routes, _MOST_ROUTES, next(keys)), next(keys)
    if len(rows) < _LEAST_ROUTES:
        return None
    routes = Keypoints(np.asarray(routes.paths)[rows], np.asarray(routes.ts), are_routes=True)
    paths = at_scored_times(routes)
    ways = (paths, paths[:, ::-1])

    def best(rivals: Iterable[list[np.ndarray]]) -> Float[np.ndarray, "2 routes"]:
        return np.array(min(rivals, key=np.mean))

    @functools.cache
    def markov_at(sigma: float, end_error: float = 0.0) -> Float[np.ndarray, "2 routes"]:
        return OPTIMISM * best(
            [_left_out(markov_paths, way, luck, end_error, sigma=sigma, blur=blur) for way in ways]
            for blur in _BLURS
        )

    def routed(followings: list[Following]) -> Float[np.ndarray, "2 routes"]:
        rival = functools.partial(_left_out, _routed_paths, key=luck, sigma=routed_sigma)
        return np.array([rival(ways[k], following=followings[k]) for k in (0, 1)])

    if tune_markov:
        ladder = (markov_sigma, markov_sigma / 3, max(markov_sigma / 9, roughness(routes)))
        markov_sigma = min(ladder, key=lambda sigma: markov_at(sigma).mean())
    energies = {
        "routed": routed([choose_following(way, next(keys)) for way in ways]),
        "markov": markov_at(markov_sigma),
        "copying": best(
            [_left_out(copies, way, luck, fade=f) for way in ways] for f in COPYING_FADES
        ),
    }
    followings = [choose_following(way, next(keys), fades=False) for way in ways]
    displaced = routed(followings)
    displaces = bool(displaced.mean() < energies["routed"].mean()) and all(
        arrives(
            functools.partial(_displaced_ends, ways[k], followings[k], next(keys)),
            samples[k],
            samples[1 - k],
            next(keys),
        )
        for k in (0, 1)
    )
    end_error = sampling_error(*samples) if displaces else 0.0
    if displaces:
        energies |= {"routed": displaced, "markov": markov_at(markov_sigma, end_error)}
    scores = {name: float(both.mean()) for name, both in energies.items()}
    forwards = {name: both[0] for name, both in energies.items()}
    return RouteTrial(scores, markov_sigma, displaces, forwards, rows, end_error)
