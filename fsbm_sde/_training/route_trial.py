"""Chooses a drift and a sigma for routes, by how well each drift predicts routes left out."""

import functools
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from .._arrays.distances import spread, squared_distances
from .._arrays.types import HostPaths, HostPoints
from .._coupling.route_plan import Following, choose_following, distinct_routes
from .._paths.keypoints import Keypoints
from .._paths.prediction import (
    SCORED_TIMES,
    Draws,
    at_scored_times,
    copies,
    moved_to,
    path_energies,
)
from .._paths.tracks import resample
from .markov_stand_in import markov_paths

_LEAST_ROUTES, _MOST_ROUTES = 3, 256
_FOLDS, _DRAWS = 8, 6
_BLURS = (0.01, 0.1, 1.0)
_OPTIMISM = 1.1  # A trained Markov drift scores about this much worse than its stand-in.


class RouteChoice(NamedTuple):
    """The drift and its sigma, and each rival's mean path energy score if there was a trial."""

    drift: str
    sigma: float
    scores: dict[str, float] | None = None


def roughness(routes: Keypoints) -> float:
    """The sigma of a Brownian motion whose second differences are those of the median route.

    Smooth bends inflate it over long steps, and a tracker's jitter over short ones, so this is
    the least over the steps' lengths.
    """
    paths, ts = np.asarray(routes.paths, np.float64), np.asarray(routes.ts, np.float64)
    median_of_chi_squared = 2 * gammaincinv(paths.shape[2] / 2, 0.5)

    def over(steps: int) -> float:
        second = np.diff(resample(paths, ts, np.linspace(0, 1, steps + 1)), 2, axis=1)
        return np.median(np.sum(second**2, axis=2)) * steps / (2 * median_of_chi_squared)

    finest = max(len(ts) - 1, 2)
    return float(np.sqrt(min(over(finest >> i) for i in range(finest.bit_length() - 1))))


def routed_sigma(routes: Keypoints) -> float:
    """A guide brings its own roughness, to which a third as much again adds little length."""
    size = spread(np.asarray(routes.paths).reshape(-1, routes.paths.shape[2]))
    return max(roughness(routes) / 3, 0.003 * size)


def _routed_paths(
    routes: HostPaths,
    starts: HostPoints,
    draws: int,
    *,
    sigma: float,
    following: Following,
    rng: np.random.Generator,
) -> Draws:
    """The routed drift, less the samples and the network: moved routes, with a bridge's noise."""
    weights = following.kernel(squared_distances(starts, routes[:, 0]))
    chosen = np.array([rng.choice(len(routes), draws, p=row) for row in weights])
    paths = moved_to(starts, routes[chosen], following.fade)
    steps = np.sqrt(np.diff(SCORED_TIMES, prepend=0))[:, None]
    motion = np.cumsum(steps * rng.standard_normal(paths.shape), axis=2)
    return paths + sigma * (motion - SCORED_TIMES[:, None] * motion[:, :, -1:])


def _left_out(predict: Callable[..., Draws], paths: HostPaths, **settings: object) -> float:
    """The routes' mean energy score, each predicted from its start and the other folds' routes."""
    fold_of, energies = np.arange(len(paths)) % _FOLDS, np.zeros(len(paths))
    rng = np.random.default_rng(0)  # The same luck for every rival.
    for out in (fold_of == fold for fold in np.unique(fold_of)):
        draws = predict(paths[~out], paths[out, 0], _DRAWS, rng=rng, **settings)
        energies[out] = path_energies(draws, paths[out])
    return float(energies.mean())


def try_drifts(routes: Keypoints, sigma: float | None, usual_sigma: float) -> RouteChoice:
    """Sets the routed drift against the Markov one, at the user's sigma or each at its own."""
    routes = distinct_routes(routes, _MOST_ROUTES, np.random.default_rng(0))
    # Pairs that are joined by straight lines record no way between, and so none to predict.
    if len(routes) < _LEAST_ROUTES or len(routes.ts) == 2:
        return RouteChoice("markov", sigma or usual_sigma)
    paths = at_scored_times(routes)
    ways = (paths, paths[:, ::-1])

    @functools.cache
    def markov_at(sigma: float) -> float:
        return min(
            fmean(_left_out(markov_paths, way, sigma=sigma, blur=blur) for way in ways)
            for blur in _BLURS
        )

    ladder = (usual_sigma, usual_sigma / 3, max(usual_sigma / 9, roughness(routes)))
    markov_sigma = sigma or min(ladder, key=markov_at)
    own_sigma = sigma or routed_sigma(routes) or usual_sigma
    routed = functools.partial(_routed_paths, sigma=own_sigma)
    scores = {
        "routed": fmean(_left_out(routed, way, following=choose_following(way)) for way in ways),
        "markov": _OPTIMISM * markov_at(markov_sigma),
        "copying": fmean(_left_out(copies, way) for way in ways),
    }
    # The Markov drift is the simpler model, so memory must gain more than the noise drowns.
    scatter = own_sigma * np.sqrt(paths.shape[2] / 6)
    if scores["markov"] - scores["routed"] > scatter:
        return RouteChoice("routed", own_sigma, scores)
    return RouteChoice("markov", markov_sigma, scores)
