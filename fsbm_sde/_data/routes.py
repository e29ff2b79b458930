"""Where known routes have been, which lie near a start, and how well a path is predicted."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arrays import random
from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPaths, HostPoints, Scalar
from .._stats.distances import squared_distances
from .keypoints import Keypoints
from .tracks import resample

_POINTS = 1024
_ROUTES, _TIMES = 512, 41
CHECKED_TIMES = np.linspace(0, 1, 11, dtype=np.float32)
_CHECKED_ROUTES = 128
Draws = Float[np.ndarray, "n draws times dim"]

SCORED_TIMES = np.linspace(0, 1, 21)
_COPIED_ROUTES = 8
COPYING_FADES = (1.0, 0.0)


def _far_apart(points: HostPoints, count: int) -> Int[np.ndarray, " count"]:
    """Rows of which each lies as far as it can from all before it."""
    chosen, gaps = [0], np.full(len(points), np.inf)
    columns = np.ascontiguousarray(points.T)
    while len(chosen) < min(count, len(points)):
        gaps = np.minimum(gaps, np.sum((columns - columns[:, chosen[-1:]]) ** 2, axis=0))
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)


@storable
class RouteSupport(eqx.Module):
    """Points that cover the routes, and how far from the others' a real route usually strays."""

    points: Float[AnyArray, "points dim"]
    reach: Float[AnyArray, ""]

    @classmethod
    def of(cls, routes: Keypoints) -> "RouteSupport":
        paths, ts = np.asarray(routes.paths)[:_ROUTES], np.asarray(routes.ts)
        points = np.concatenate(resample(paths, ts, np.linspace(0, 1, _TIMES))).astype(np.float32)
        kept = _far_apart(points, _POINTS)
        strays = []
        for route, places in enumerate(resample(paths[:_CHECKED_ROUTES], ts, CHECKED_TIMES[1:-1])):
            squares = squared_distances(places, points[kept])
            strays.append(np.where(kept // _TIMES == route, np.inf, squares).min(1).max())
        reach = np.sqrt(np.quantile(strays, 0.75, method="higher"))
        return cls(points[kept], np.asarray(max(reach, 1e-15), np.float32))

    @classmethod
    def of_samples(cls, x: HostPoints) -> "RouteSupport":
        """The same for a side's rows, which must be in random order."""
        squares = squared_distances(points := x[:_POINTS], points)
        gaps = np.sqrt(np.where(squares > 0, squares, np.inf).min(1))
        reach = np.quantile(gaps, 0.99, method="higher")
        return cls(points.astype(np.float32), np.asarray(np.clip(reach, 1e-15, 1e15), np.float32))

    def log_weight(self, places: Float[Array, "times dim"]) -> Scalar:
        """Of a path through these places: near zero unless it strays further than real ones do."""
        # About one of the points, lest the products cancel far from the origin.
        points, places = self.points - self.points[:1], places - self.points[:1]
        norms = jnp.sum(points**2, axis=1)

        def square_to_nearest(place: Float[Array, " dim"]) -> Scalar:
            products = jnp.matmul(points, place, precision="highest")
            return jnp.min(norms - 2 * products) + jnp.sum(place**2)

        stray = jnp.max(jax.lax.map(square_to_nearest, places)) / self.reach**2
        return -2 * jnp.log1p(jnp.minimum(stray, 1e15) ** 2)


@storable
class NeighbourKernel(eqx.Module):
    """A mean of weightings (1 + d²/h²)^−power, with h the distance to the rank-th nearest route.

    So it is narrow at a busy door, and wide where routes are few or far.
    """

    ranks: Int[AnyArray, " parts"]
    powers: Float[AnyArray, " parts"]

    @classmethod
    def of(cls, parts: Sequence[tuple[int, float]]) -> "NeighbourKernel":
        ranks, powers = zip(*parts, strict=True)
        return cls(np.array(ranks, np.int32), np.array(powers, np.float32))

    def __call__(self, squares: Float[AnyArray, "*n routes"]) -> Float[AnyArray, "*n routes"]:
        """Weights that sum to one, from squared distances. An infinite one gets no weight."""
        xp = squares.__array_namespace__()
        ordered, total = xp.sort(squares, axis=-1), xp.zeros_like(squares)
        for rank, power in zip(xp.minimum(self.ranks, squares.shape[-1]), self.powers, strict=True):
            # Trackers round positions, so that many routes may start at the very same point.
            width = xp.maximum(ordered[..., rank - 1, None], 1e-30)
            weights = (width / (width + squares)) ** power * xp.isfinite(squares)
            total = total + weights / weights.sum(-1, keepdims=True)
        return total / len(self.ranks)


def at_scored_times(routes: Keypoints) -> HostPaths:
    paths, ts = np.asarray(routes.paths, np.float64), np.asarray(routes.ts, np.float64)
    return resample(paths, ts, SCORED_TIMES)


def path_energies(draws: Draws, truth: HostPaths) -> Float[np.ndarray, " n"]:
    """E|y − z| − ½ E|y − y′| for each true path z, with |·| the root mean square over time."""

    def mean_distance(
        a: Draws, b: Float[np.ndarray, "n _draws times dim"]
    ) -> Float[np.ndarray, " n"]:
        return np.sqrt(np.sum((a - b) ** 2, axis=(2, 3)) / truth.shape[1]).mean(1)

    count = draws.shape[1]
    apart = [mean_distance(draws, np.roll(draws, shift, axis=1)) for shift in range(1, count)]
    return mean_distance(draws, truth[:, None]) - np.mean(apart, axis=0) / 2


def moved_to(starts: HostPoints, routes: Draws, fade: float = 1.0) -> Draws:
    """Routes at the scored times, shifted onto the starts by a shift that fades as (1 − t)^fade."""
    shifts = starts[:, None, None] - routes[:, :, :1]
    return routes + (1 - SCORED_TIMES[:, None]) ** fade * shifts


def copies(
    routes: HostPaths, starts: HostPoints, draws: int, key: PRNGKeyArray, fade: float = 1.0
) -> Draws:
    """For each start, draws among the routes that start nearest, moved onto it.

    With a `fade` of 1 a copy ends where its route does, and with 0 it repeats the route's moves.
    """
    near = squared_distances(starts, routes[:, 0]).argsort(1)[:, :_COPIED_ROUTES]
    chosen = np.take_along_axis(near, random.integers(key, near.shape[1], (len(near), draws)), 1)
    return moved_to(starts, routes[chosen], fade)
