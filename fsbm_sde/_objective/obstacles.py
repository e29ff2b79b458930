"""Shapes as signed distances: negative inside, positive outside."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays.checks import as_parameter, as_positive
from .._arrays.compilation import compiled
from .._arrays.tracing import as_of_now
from .._arrays.types import HostPoints, Point, Points, Scalar

SignedDistance: TypeAlias = Callable[[Point], Scalar]

_BLOCK = 4096


def check_obstacle(obstacle: object) -> None:
    if isinstance(obstacle, type) or not callable(obstacle):
        raise ValueError(
            f"`obstacle` is {obstacle!r}. Pass a shape such as `Disc((0, 0), 1.0)`, or a "
            "function x -> signed distance. Join several shapes as `a | b`."
        )


def signed_distance(obstacle: SignedDistance, x: Point) -> Scalar:
    """The obstacle's value at one point, refused unless it is one number."""
    distance = jnp.asarray(obstacle(x))
    # A bool is never negative and has no gradient, so it would pass for no obstacle at all.
    if distance.ndim != 0 or distance.dtype == bool:
        raise ValueError(
            f"`obstacle` returned {distance.dtype} of shape {distance.shape} for one point. "
            "Return one signed distance, negative inside; for several shapes, the least."
        )
    return distance


@compiled
def _distances(obstacle: SignedDistance, x: Points) -> Float[Array, " n"]:
    return jax.vmap(lambda point: signed_distance(obstacle, point))(x)


def signed_distances(obstacle: SignedDistance, x: HostPoints) -> Float[np.ndarray, " _n"]:
    """For many points on the host. Any number of them shares one compilation."""
    obstacle = as_of_now(obstacle, signed_distance, np.zeros(x.shape[1], np.float32))
    filled = np.resize(x.astype(np.float32), (-(-len(x) // _BLOCK), _BLOCK, x.shape[1]))
    return np.concatenate([np.asarray(_distances(obstacle, block)) for block in filled])[: len(x)]


def _length(x: Point) -> Scalar:
    return jnp.sqrt(jnp.sum(x**2) + 1e-18)


class AbstractObstacle(eqx.Module):
    """A shape. `a | b` is the union, and any function `x -> signed distance` may stand in it."""

    @abc.abstractmethod
    def __call__(self, x: Point) -> Scalar:
        """The signed distance from `x` to the shape's edge."""

    def __or__(self, other: SignedDistance) -> "AbstractObstacle":
        return _Union(self, other)

    __ror__ = __or__


class _Union(AbstractObstacle):
    first: SignedDistance
    second: SignedDistance

    def __call__(self, x: Point) -> Scalar:
        return jnp.minimum(signed_distance(self.first, x), signed_distance(self.second, x))


class Disc(AbstractObstacle):
    """A disc, or a ball in any dimension."""

    centre: Point
    radius: Scalar

    def __init__(self, centre: ArrayLike | tuple[float, ...], radius: float):
        self.centre = as_parameter(centre, "centre")
        self.radius = jnp.float32(as_positive(radius, "radius"))

    def __call__(self, x: Point) -> Scalar:
        return _length(x - self.centre) - self.radius


class Ellipse(AbstractObstacle):
    """An ellipse with these radii along the axes. The distance is exact to first order."""

    centre: Point
    radii: Point

    def __init__(self, centre: ArrayLike | tuple[float, ...], radii: ArrayLike | tuple[float, ...]):
        self.centre, self.radii = as_parameter(centre, "centre"), as_parameter(radii, "radii")
        as_positive(np.min(np.asarray(self.radii)), "radii")

    def __call__(self, x: Point) -> Scalar:
        unit = (x - self.centre) / self.radii
        unit = unit + 1e-6  # The direction is undefined at the very centre.
        return (_length(unit) - 1) * _length(unit) / _length(unit / self.radii)


class VNeck(AbstractObstacle):
    """The walls y² > slope·x² + gap², in the plane. The distance is exact to first order."""

    slope: Scalar
    gap: Scalar

    def __init__(self, slope: float = 5.0, gap: float = 0.6):
        self.slope = jnp.float32(as_positive(slope, "slope"))
        self.gap = jnp.float32(as_positive(gap, "gap"))

    def __call__(self, x: Point) -> Scalar:
        along, across = x
        wall = jnp.sqrt(self.slope * along**2 + self.gap**2)
        return (wall - jnp.abs(across)) / jnp.sqrt(1 + (self.slope * along / wall) ** 2)
