"""Fits the plan of a routed drift: who takes which route, and to where."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPaths, HostPoints, HostTimes, Indices, as_float32
from .._data.keypoints import Keypoints
from .._data.routes import SCORED_TIMES, NeighbourKernel, RouteSupport, at_scored_times
from .._data.tracks import resample
from .._pairing.matches import RELAXATION
from .._sde.router import DisplacementRouter, Router
from .._stats.distances import BLOCK, squared_distances
from .._stats.sinkhorn import column_logs

_RANKS, _POWERS = (1, 2, 4, 8, 16, 32, 64), (3.0, 6.0, 12.0)
_FADES = (1.0, 1.5, 2.0, 3.0, 5.0)
_ARRIVAL_POWER = 6.0  # Narrow: a guide must end near the destination.
# A particle considers four guides. The last joins its route sooner: a way out where others stray.
_HASTE, _ODDS = np.array([[1, 1, 1, 2.5], [1, 1, 1, 0.3]], np.float32)
_LEFT_OUT, _RESAMPLES = 256, 8
_MOST_ROWS = 4096
_SOME_STARTS = 1024
_LEAST_TIMES = 17  # A fading offset is curved, even beside a straight route.
_FLOOR = 1e-15
_ITERATIONS = 150


class Following(NamedTuple):
    """How a start chooses among the routes, and how fast its offset from one fades."""

    kernel: NeighbourKernel
    fade: float


def distinct_rows(routes: Keypoints, most: int, key: PRNGKeyArray) -> Indices:
    """At most so many routes, shuffled. A repeated one would vouch for itself when left out."""
    paths = np.asarray(routes.paths)
    _, rows = np.unique(paths.reshape(len(paths), -1), axis=0, return_index=True)
    return random.permutation(key, rows)[:most]


def distinct_routes(routes: Keypoints, most: int, key: PRNGKeyArray) -> Keypoints:
    paths = np.asarray(routes.paths)[distinct_rows(routes, most, key)]
    return Keypoints(paths, np.asarray(routes.ts), are_routes=True)


def _few(routes: int) -> int:
    """How many of so many routes count as one's close neighbours."""
    return min(math.isqrt(routes), 8)


def _to_others(points: HostPoints) -> Float[np.ndarray, "left_out routes"]:
    """Squared distances from each of the first routes to all but itself."""
    squares = squared_distances(points[:_LEFT_OUT], points)
    np.fill_diagonal(squares, np.inf)
    return squares


def _best_fade(paths: HostPaths) -> float:
    """The fade under which routes are best told by their neighbours, with both ends known."""
    ends = np.hstack([paths[:, 0], paths[:, -1]])
    near = _to_others(ends).argsort(1)[:, : _few(len(paths))]
    offsets, t = paths[:_LEFT_OUT, None] - paths[near], SCORED_TIMES[:, None]

    def miss(fade: float) -> float:
        expected = (1 - t) ** fade * offsets[:, :, :1] + t**fade * offsets[:, :, -1:]
        return np.sqrt(np.sum((offsets - expected) ** 2, axis=(2, 3))).mean()

    return min(_FADES, key=miss)


def choose_following(paths: HostPaths, key: PRNGKeyArray, fades: bool = True) -> Following:
    """The way of following whose energy score is best, with each route left out in turn.

    Unless it `fades`, a start keeps its offset from the route all the way.
    """
    if len(paths) < 2:
        return Following(NeighbourKernel.of([(1, _ARRIVAL_POWER)]), float(fades))
    fade, squares = _best_fade(paths) if fades else 0.0, _to_others(paths[:, 0])
    # Routes that are moved onto one start differ by this much, wherever that start is.
    shapes = (paths - (1 - SCORED_TIMES[:, None]) ** fade * paths[:, :1]).reshape(len(paths), -1)
    apart = np.sqrt(squared_distances(shapes, shapes))

    def energies(part: tuple[int, float]) -> Float[np.ndarray, " left_out"]:
        weights = NeighbourKernel.of([part])(squares)
        return np.sum(weights * (apart[:_LEFT_OUT] - weights @ apart / 2), axis=1)

    parts = list(itertools.product([rank for rank in _RANKS if rank < len(paths)], _POWERS))
    parts.append((1, 0.0))  # All routes alike, for starts that tell nothing.
    # Among few routes the winner is partly luck, so the winners of several resamples share the say.
    resamples = -np.log1p(-random.uniform(key, (_RESAMPLES, len(squares))))
    winners = (resamples @ np.column_stack([energies(part) for part in parts])).argmin(1)
    return Following(NeighbourKernel.of([parts[i] for i in winners]), fade)


def _scaled_arrivals(
    start_kernel: Float[np.ndarray, "starts routes"], end_kernel: Float[np.ndarray, "ends routes"]
) -> Float[np.ndarray, "ends routes"]:
    """Sinkhorn on the kernel `leaving @ arriving.T`, which is never multiplied out."""
    # Each route starts with the same say, unless it ends where hardly any sample is.
    claims = end_kernel.sum(0)
    end_kernel = end_kernel / np.maximum(claims, claims.mean() / 4)
    logs = column_logs(as_float32(start_kernel), as_float32(end_kernel), RELAXATION, _ITERATIONS)
    return np.exp(np.asarray(logs, np.float64))[:, None] * end_kernel


def _gaps(points: HostPoints) -> HostPoints:
    """Steps to the nearest other point, at most the median: a lone point says little of a gap."""
    squares = squared_distances(points, points)
    np.fill_diagonal(squares, np.inf)
    steps = points[squares.argmin(1)] - points
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    return steps * np.minimum(1, np.median(lengths) / np.maximum(lengths, 1e-30))


def with_enough_times(routes: Keypoints) -> Keypoints:
    """The same routes, on times that are fine enough to hold a fading offset."""
    ts = np.asarray(routes.ts)
    if np.diff(ts).max() <= 1 / (_LEAST_TIMES - 1):
        return routes
    finer: HostTimes = np.union1d(ts.round(6), np.linspace(0, 1, _LEAST_TIMES, dtype=np.float32))
    return Keypoints(resample(np.asarray(routes.paths), ts, finer), finer, are_routes=True)


def fit_router(
    routes: Keypoints, starts: HostPoints, ends: HostPoints, key: PRNGKeyArray
) -> Router:
    """The plan that carries `starts` to `ends`, along routes that run in that direction."""
    keys = random.stream(key)
    routes = distinct_routes(routes, BLOCK, next(keys))
    starts, ends = (random.subset(next(keys), x, _MOST_ROWS) for x in (starts, ends))
    start_kernel, fade = choose_following(at_scored_times(routes), next(keys))
    end_kernel = NeighbourKernel.of([(_few(len(routes)), _ARRIVAL_POWER)])
    # The floor gives a way out to a route that ends far from every sample, and the like.
    arrivals = _scaled_arrivals(
        start_kernel(squared_distances(starts, routes.source)) + _FLOOR,
        end_kernel(squared_distances(ends, routes.target)) + _FLOOR,
    )
    appeal = arrivals.sum(0)
    return Router(
        routes=routes.paths,
        ts=routes.ts,
        start_kernel=start_kernel,
        appeal=np.maximum(appeal / appeal.max(), 1e-20).astype(np.float32),
        destinations=ends,
        arrivals=np.ascontiguousarray((arrivals / appeal).T, np.float32),
        gaps=_gaps(ends),
        fades=np.float32(fade) * _HASTE,
        odds=_ODDS,
        support=RouteSupport.of(routes),
        some_starts=starts[:_SOME_STARTS],
    )


def fit_displacements(
    routes: Keypoints, starts: HostPoints, ends: HostPoints, key: PRNGKeyArray
) -> DisplacementRouter:
    """Like `fit_router`, for routes whose own moves already carry `starts` to `ends`."""
    keys = random.stream(key)
    routes = distinct_routes(routes, BLOCK, next(keys))
    start_kernel, _ = choose_following(at_scored_times(routes), next(keys), fades=False)
    starts, ends = (random.subset(next(keys), x, _SOME_STARTS) for x in (starts, ends))
    return DisplacementRouter(
        routes.paths, routes.ts, start_kernel, starts, RouteSupport.of_samples(ends)
    )
