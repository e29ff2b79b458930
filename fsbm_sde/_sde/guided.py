"""The controlled SDE of one direction."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays.storage import storable
from .._arrays.types import Direction, Point
from .drift import Drift
from .priors import AbstractPrior


@storable
class GuidedSDE(eqx.Module):
    """dX = (±f + u) ds + σ dW, with s = t and +f forwards, and s = 1 − t and −f backwards.

    Its methods take one sample, and the time t that is 0 on the source side.

    Attributes:
        prior: f. One that depends on the population is frozen at its field from training.
        direction: "forward" or "backward".
    """

    learned: Drift
    prior: AbstractPrior
    direction: Direction = eqx.field(static=True)

    def drift(self, t: ArrayLike, x: Point, start: Point | None = None) -> Point:
        """The whole drift. Unless it is Markov, it needs the `start` that the particle left."""
        anchoring = self.learned.anchoring
        if start is None and anchoring.kind != "markov":
            raise ValueError(
                f"This drift is of the kind {anchoring.kind!r}, which depends on where the "
                "particle started. Pass `start`."
            )
        t, x = jnp.asarray(t, jnp.float32), jnp.asarray(x, jnp.float32)
        frame = anchoring.frame(x if start is None else jnp.asarray(start, jnp.float32))
        return self.learned(t if self.direction == "forward" else 1 - t, x, frame)

    def control(self, t: ArrayLike, x: Point, start: Point | None = None) -> Point:
        """The control u: what the drift adds to the prior."""
        prior = self.prior(jnp.asarray(t, jnp.float32), jnp.asarray(x, jnp.float32))
        return self.drift(t, x, start) - (prior if self.direction == "forward" else -prior)
