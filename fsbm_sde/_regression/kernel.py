"""The kernel regression of a pair's end on its start, as a drift holds it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays.distances import blocks, squared_distances
from .._arrays.precision import exact_products
from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Point

MOST_CENTRES = 1024


@storable
class Regression(eqx.Module):
    """mean + scale · (u·linear + Σ_c exp(−sharpness |u − c|²) weights_c), u = x standardised."""

    centre: Float[AnyArray, " dim"]
    scale: Float[AnyArray, ""]
    mean: Float[AnyArray, " dim"]
    linear: Float[AnyArray, "dim dim"]
    centres: Float[AnyArray, "centres dim"]
    sharpness: Float[AnyArray, ""]
    weights: Float[AnyArray, "centres dim"]

    @classmethod
    def of(cls, *fields: np.ndarray | float) -> "Regression":
        """One shape for any number of centres, so that both directions share one compilation."""
        centre, scale, mean, linear, centres, sharpness, weights = (
            np.asarray(field, np.float32) for field in fields
        )
        centres, weights = (
            np.pad(a, [(0, MOST_CENTRES - len(a)), (0, 0)]) for a in (centres, weights)
        )
        return cls(centre, scale, mean, linear, centres, sharpness, weights)

    @classmethod
    def affine(
        cls,
        centre: Float[np.ndarray, " dim"],
        linear: Float[np.ndarray, "dim dim"],
        mean: Float[np.ndarray, " dim"],
    ) -> "Regression":
        none = np.zeros((1, len(centre)))
        return cls.of(centre, 1.0, mean, linear, none, 0.0, none)

    @exact_products
    def __call__(self, x: Point) -> Point:
        u = (x - self.centre) / self.scale
        squares = jnp.sum(u**2) - 2 * self.centres @ u + jnp.sum(self.centres**2, axis=1)
        bumps = jnp.exp(-self.sharpness * squares)
        return self.mean + self.scale * (u @ self.linear + bumps @ self.weights)

    def times(self, factors: Float[np.ndarray, " dim"]) -> "Regression":
        """The map with each output coordinate multiplied by its factor."""
        mean, linear, weights = (factors * a for a in (self.mean, self.linear, self.weights))
        return dataclasses.replace(self, mean=mean, linear=linear, weights=weights)

    def plus(self, other: "Regression") -> "Regression":
        """The sum with a map that is affine, or that has the same bumps."""
        mean = self.mean + other.mean + (self.centre - other.centre) @ other.linear
        linear, weights = self.linear + other.linear, self.weights + other.weights
        return dataclasses.replace(self, mean=mean, linear=linear, weights=weights)

    def trimmed(self) -> "Regression":
        """The same map, without the centres that only fill its shape."""
        used = np.flatnonzero(self.weights.any(1)).max(initial=0) + 1
        return dataclasses.replace(self, centres=self.centres[:used], weights=self.weights[:used])

    def as_identity(self) -> "Regression":
        """The identity, in arrays of this map's shapes, so that it needs no new compilation."""
        linear, weights = np.eye(len(self.mean), dtype=np.float32), 0 * self.weights
        return dataclasses.replace(self, mean=self.centre, linear=linear, weights=weights)

    def predict(self, x: HostPoints) -> HostPoints:
        """The same map for many rows, on the host."""
        parts, used = [], self.trimmed()
        for rows in blocks(len(x)):
            u = (x[rows] - self.centre) / self.scale
            bumps = np.exp(-self.sharpness * squared_distances(u, used.centres))
            parts.append(self.mean + self.scale * (u @ self.linear + bumps @ used.weights))
        return np.concatenate(parts).astype(np.float32)
