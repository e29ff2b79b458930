"""The memory of a routed drift: each particle draws a route and a destination as it sets out."""

import abc
import dataclasses
import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.checks import as_key
from .._arrays.compilation import exact_products
from .._arrays.devices import block_rows, map_blocks
from .._arrays.random import pick
from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Point, Points, Scalar, Time
from .._data.routes import CHECKED_TIMES, NeighbourKernel, RouteSupport
from .._reference.bridge import KNOTS, GaussianBridge, basis, combine_knots, knot_times
from .anchoring import AbstractAnchoring, AbstractFeatures, AbstractFrame

_BLOCK, _TRIES = 1024, 8


class Outline(AbstractFeatures):
    """What the network sees of an itinerary, standardised: its ends, and its bend as a spline."""

    first: Float[AnyArray, "*n dim"]
    last: Float[AnyArray, "*n dim"]
    bend: Float[AnyArray, "*n knots dim"]

    def at(self, s: Time) -> Float[Array, " features"]:
        bend, turn = (combine_knots(weights, self.bend) for weights in basis(s, KNOTS))
        journey = self.last - self.first
        # Bends are several times smaller than journeys.
        return jnp.concatenate([self.first + s * journey + bend, journey, 5 * bend, turn])


class Itinerary(AbstractFrame):
    """One particle's moving origin: a known route, moved onto its own start and destination.

    Attributes:
        path: The moved route, at the times `ts`.
        bend: Its offset from the straight line, at the splines' knots.
    """

    first: Float[AnyArray, "*n dim"]
    last: Float[AnyArray, "*n dim"]
    features: AbstractFeatures
    path: Float[AnyArray, "*n times dim"]
    ts: Float[AnyArray, "*n times"]
    bend: Float[AnyArray, "*n knots dim"]

    def position(self, s: Time) -> Point:
        return _on_path(self.path, self.ts, s)[0]

    def velocity(self, s: Time) -> Point:
        return _on_path(self.path, self.ts, s)[1]

    @property
    def guide(self) -> Float[AnyArray, "*n times dim"]:
        return self.path

    def relative(self, bridges: GaussianBridge) -> GaussianBridge:
        bend = bridges.bend - self.bend if bridges.bend.size else bridges.bend
        return dataclasses.replace(super().relative(bridges), bend=bend)


def _on_path(
    path: Float[AnyArray, "times dim"], ts: Float[AnyArray, " times"], s: Time
) -> tuple[Point, Point]:
    """The position and the velocity. It reads two rows, however long the path is."""
    path, ts = jnp.asarray(path), jnp.asarray(ts)
    left = jnp.sum(ts[1:-1] <= s)
    velocity = (path[left + 1] - path[left]) / (ts[left + 1] - ts[left])
    return path[left] + (s - ts[left]) * velocity, velocity


def _at_times(
    path: Float[AnyArray, "times dim"],
    ts: Float[AnyArray, " times"],
    wanted: Float[AnyArray, " few"],
) -> Float[Array, "few dim"]:
    return jax.vmap(lambda s: _on_path(path, ts, s)[0])(wanted)


def _moved(
    route: Float[Array, "times dim"],
    fade: Scalar,
    ts: Float[AnyArray, " times"],
    start: Point,
    end: Point,
) -> Float[Array, "times dim"]:
    shift = jnp.outer((1 - ts) ** fade, start - route[0]) + jnp.outer(ts**fade, end - route[-1])
    return route + shift


class AbstractRouter(AbstractAnchoring):
    """Gives each particle an itinerary, in one direction's own time.

    Attributes:
        routes: The known routes, at the times `ts`.
        start_kernel: Weighs the routes by their distance from a start.
        some_starts: A few samples of the initial side.
    """

    routes: eqx.AbstractVar[Float[AnyArray, "routes times dim"]]
    ts: eqx.AbstractVar[Float[AnyArray, " times"]]
    start_kernel: eqx.AbstractVar[NeighbourKernel]
    some_starts: eqx.AbstractVar[Float[AnyArray, "few dim"]]
    kind: ClassVar[str] = "routed"
    sees_start: ClassVar[bool] = True
    input_vectors: ClassVar[int] = 5  # The offset, and the outline's four.

    @abc.abstractmethod
    def frame(self, start: Point, key: PRNGKeyArray | None) -> Itinerary:
        """Draws the itinerary of a particle that leaves from `start`."""

    def straightened(self) -> "AbstractRouter":
        """The same ends, with every itinerary a straight line."""
        t, routes = self.ts[:, None], self.routes
        return dataclasses.replace(self, routes=(1 - t) * routes[:, :1] + t * routes[:, -1:])

    def _nearness(self, start: Point) -> Float[Array, " routes"]:
        return self.start_kernel(
            jnp.sum((jnp.asarray(self.routes)[:, 0] - start[None]) ** 2, axis=1)
        )

    def usual_frames(self, start: Point | None) -> Itinerary:
        """A fixed batch of itineraries: from `start`, or from all over the initial side."""
        starts = jnp.asarray(self.some_starts)
        starts = starts if start is None else jnp.broadcast_to(start, starts.shape)
        return draw_block(self, starts, jr.key(0))

    def _itinerary(self, path: Float[Array, "times dim"]) -> Itinerary:
        ts, start, end = jnp.asarray(self.ts), path[0], path[-1]
        knots = knot_times(KNOTS).astype(np.float32)
        bend = _at_times(path, ts, knots) - start[None] - jnp.outer(knots, end - start)
        centre = jnp.mean(self.routes, axis=(0, 1))
        unit = jnp.sqrt(jnp.mean(jnp.var(self.routes, axis=(0, 1)))) + 1e-30
        outline = Outline((start - centre) / unit, (end - centre) / unit, bend / unit)
        return Itinerary(start, end, outline, path, ts, bend)


@storable
class DisplacementRouter(AbstractRouter):
    """Each particle repeats the moves of a route that starts near it, from its own start.

    Attributes:
        terminal_support: Among a few such routes, favours those that end where the terminal side
            has samples.
    """

    routes: Float[AnyArray, "routes times dim"]
    ts: Float[AnyArray, " times"]
    start_kernel: NeighbourKernel
    some_starts: Float[AnyArray, "few dim"]
    terminal_support: RouteSupport

    @exact_products
    def frame(self, start: Point, key: PRNGKeyArray | None) -> Itinerary:
        routes = jnp.asarray(self.routes)
        uniform = jr.uniform(as_key(key), (1 + _TRIES,), jnp.float32)
        tried = pick(self._nearness(start), uniform[1:])
        ends = start[None] + (routes[tried, -1] - routes[tried, 0])
        weights = jax.nn.softmax(jax.vmap(self.terminal_support.log_weight)(ends[:, None]))
        route = routes[tried[pick(weights, uniform[:1])[0]]]
        return self._itinerary(start[None] + (route - route[:1]))


@storable
class Router(AbstractRouter):
    """A plan that meets the terminal side's samples: a mixture with one part for each route.

    Attributes:
        appeal: The factor on each route's weight by which the plan meets the terminal side's
            samples.
        destinations: Those samples.
        arrivals: For each route, the probability of each destination.
        gaps: The step from each destination to its nearest neighbour, along which it is blurred.
        fades: One for each route that a particle considers. Its start's offset from that route
            falls as (1 − s)^fade, and its destination's rises as s^fade.
        odds: The weight of each of those candidates, before the support has its say.
        support: Favours the candidates that stay where routes have been.
    """

    routes: Float[AnyArray, "routes times dim"]
    ts: Float[AnyArray, " times"]
    start_kernel: NeighbourKernel
    appeal: Float[AnyArray, " routes"]
    destinations: Float[AnyArray, "rows dim"]
    arrivals: Float[AnyArray, "routes rows"]
    gaps: Float[AnyArray, "rows dim"]
    fades: Float[AnyArray, " candidates"]
    odds: Float[AnyArray, " candidates"]
    support: RouteSupport
    some_starts: Float[AnyArray, "few dim"]

    @exact_products
    def frame(self, start: Point, key: PRNGKeyArray | None) -> Itinerary:
        """Draws a destination for a particle that leaves from `start`, and then a way there."""
        key = as_key(key)
        routes, arrivals = jnp.asarray(self.routes), jnp.asarray(self.arrivals)
        uniform = jr.uniform(key, (4 + len(self.fades),), jnp.float32)
        weights = self._nearness(start) * self.appeal
        row = pick(arrivals[pick(weights, uniform[:1])[0]], uniform[1:2])[0]
        # From −½ to 1 of the way to another sample: a new point, with the variance unchanged.
        blur = (1.5 * uniform[2] - 0.5) * jnp.asarray(self.gaps)[row]
        end = jnp.asarray(self.destinations)[row] + blur

        near_both = pick(weights * arrivals[:, row], uniform[4:])
        coarse = jax.vmap(_at_times, (0, None, None))(routes, self.ts, CHECKED_TIMES)
        move = functools.partial(_moved, start=start, end=end)
        candidates = jax.vmap(move, (0, 0, None))(coarse[near_both], self.fades, CHECKED_TIMES)
        trodden = jax.vmap(self.support.log_weight)(candidates[:, 1:-1])
        chosen = pick(self.odds * jax.nn.softmax(trodden), uniform[3:4])[0]
        fade = jnp.asarray(self.fades)[chosen]
        return self._itinerary(move(routes[near_both[chosen]], fade, self.ts))

    def straightened(self) -> "AbstractRouter":
        return dataclasses.replace(super().straightened(), fades=np.ones_like(self.fades))


@eqx.filter_jit
def draw_block(router: AbstractRouter, starts: Points, key: PRNGKeyArray) -> Itinerary:
    return jax.vmap(router.frame)(starts, jr.split(key, len(starts)))


def draw_itineraries(router: AbstractRouter, starts: HostPoints, key: PRNGKeyArray) -> Itinerary:
    """An itinerary for each start, on the host."""
    draw = functools.partial(draw_block, router)
    return map_blocks(draw, starts, block_rows(_BLOCK), key, threads=True)
