"""The kernel regression of a pair's end on its start, as a drift holds it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays.distances import blocks, squared_distances
from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Point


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

    def __call__(self, x: Point) -> Point:
        u = (x - self.centre) / self.scale
        squares = jnp.sum(u**2) - 2 * self.centres @ u + jnp.sum(self.centres**2, axis=1)
        bumps = jnp.exp(-self.sharpness * squares)
        return self.mean + self.scale * (u @ self.linear + bumps @ self.weights)

    def times(self, factors: Float[np.ndarray, " dim"]) -> "Regression":
        """The map with each output coordinate multiplied by its factor."""
        mean, linear, weights = (factors * a for a in (self.mean, self.linear, self.weights))
        return dataclasses.replace(self, mean=mean, linear=linear, weights=weights)

    def as_identity(self) -> "Regression":
        """The identity, in arrays of this map's shapes, so that it needs no new compilation."""
        linear, weights = np.eye(len(self.mean), dtype=np.float32), 0 * self.weights
        return dataclasses.replace(self, mean=self.centre, linear=linear, weights=weights)

    def predict(self, x: HostPoints) -> HostPoints:
        """The same map for many rows, on the host."""
        parts = []
        for rows in blocks(len(x)):
            u = (x[rows] - self.centre) / self.scale
            bumps = np.exp(-self.sharpness * squared_distances(u, self.centres))
            parts.append(self.mean + self.scale * (u @ self.linear + bumps @ self.weights))
        return np.concatenate(parts).astype(np.float32)
