"""The Gaussian spline bridge between two points."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays.checks import check_direction
from .._arrays.types import AnyArray, Direction
from .spline import basis, combine_knots


class BridgeMoments(eqx.Module):
    """A bridge's mean m and standard deviation γ at one time, and their rates of change."""

    mean: Float[AnyArray, "*pairs dim"]
    std: Float[AnyArray, "*pairs dim"]
    velocity: Float[AnyArray, "*pairs dim"]
    widening: Float[AnyArray, "*pairs dim"]

    def sample(self, noise: Float[AnyArray, "*pairs dim"]) -> Float[AnyArray, "*pairs dim"]:
        """The point m + γ·noise."""
        return self.mean + self.std * noise

    def drift(
        self,
        noise: Float[AnyArray, "*pairs dim"],
        sigma: ArrayLike,
        direction: Direction = "forward",
    ) -> Float[AnyArray, "*pairs dim"]:
        """The drift at `sample(noise)` that keeps an SDE with diffusion `sigma` on the bridge."""
        check_direction(direction)
        flow = self.velocity + self.widening * noise
        return (flow if direction == "forward" else -flow) - sigma**2 / (2 * self.std) * noise


class GaussianBridge(eqx.Module):
    """X_t = m(t) + γ(t) Z, pinned at both ends. Leading axes hold a batch of bridges.

    The mean m is the straight line plus a spline, and γ(t) = σ √(t(1−t)) exp(g(t)) in each
    coordinate, with g another spline. Where both splines are zero this is the Brownian bridge.

    Attributes:
        start: The point at t = 0.
        end: The point at t = 1.
        bend: The mean's offset from the straight line, at the inner knots.
        log_width: g at the inner knots.
    """

    start: Float[AnyArray, "*pairs dim"]
    end: Float[AnyArray, "*pairs dim"]
    bend: Float[AnyArray, "*pairs knots dim"]
    log_width: Float[AnyArray, "*pairs knots dim"]

    @classmethod
    def brownian(
        cls,
        start: Float[AnyArray, "*pairs dim"],
        end: Float[AnyArray, "*pairs dim"],
        knots: int = 0,
    ) -> "GaussianBridge":
        """Brownian bridges from `start` to `end`, with room for `knots` inner knots."""
        zeros = np.zeros((*start.shape[:-1], knots, start.shape[-1]), np.float32)
        return cls(start, end, zeros, zeros)

    def at(self, t: ArrayLike, sigma: ArrayLike) -> BridgeMoments:
        """The moments at time `t`. Rates of change are infinite at t = 0 and t = 1."""
        t = jnp.asarray(t, jnp.float32)
        value, slope = basis(t, self.bend.shape[-2])
        bend, turn = (combine_knots(w, self.bend) for w in (value, slope))
        g, g_rate = (combine_knots(w, self.log_width) for w in (value, slope))
        std = jnp.sqrt(t * (1 - t)) * sigma * jnp.exp(g)
        step = self.end - self.start
        widening = std * (g_rate + (0.5 - t) / (t * (1 - t)))
        return BridgeMoments(self.start + (t * step + bend), std, step + turn, widening)

    def reversed(self) -> "GaussianBridge":
        """The same bridges in the time s = 1 − t."""
        return GaussianBridge(
            self.end, self.start, self.bend[..., ::-1, :], self.log_width[..., ::-1, :]
        )
