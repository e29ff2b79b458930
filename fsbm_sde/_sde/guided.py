"""The controlled SDE of one direction."""

import functools
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._arrays.checks import as_key, as_time
from .._arrays.compilation import exact_products
from .._arrays.storage import storable
from .._arrays.types import Data, Direction, Point, Time
from .._reference.grids import off_the_end, step_grid
from .._reference.noise import AbstractNoise, StandardNoise, covariance_divergence
from .._reference.priors import AbstractPrior
from .._reference.subspace import Subspace, lifted, reduced
from .._reference.transform import Transform, standard_prior, users_prior
from .anchoring import AbstractFrame
from .drift import AbstractDrift, Drift
from .steering import Steering

_USUAL_STEPS = 32


def users_drift(
    drift: Callable[[Time, Point], Point],
    transform: Transform,
    direction: Direction,
    last_start: Time | float,
    s: Time,
    x: Point,
) -> Point:
    """A standard drift in the user's units, for a solver that is not ours. `s` runs from 0 to 1."""
    coordinates, clock = transform.of_paths, transform.clock and transform.clock.towards(direction)
    y, time = coordinates.standard(x), transform.standard_times(s, direction)
    found = coordinates.users_drift(y, drift(off_the_end(time, last_start), y))
    return found if clock is None else clock.pace(s) * found


@storable
class GuidedSDE(eqx.Module):
    """dX = (f + u) ds + g dW forwards, with s = t. Backwards s = 1 − t, and f becomes ∇·(ggᵀ) − f.

    Its methods take one sample, and the time t that is 0 on the source side.

    Attributes:
        prior: f. One that depends on the population is frozen at its field from training.
        direction: "forward" or "backward".
        transform: Takes the user's units to those of `learned`; None if they are the same.
        duration: The fit's, if it had one. `prior` is then in the time t / duration.
        steering: What steered the bridges between the pairs, if that was tried. Only a later
            round reads it.
        noise: g, in the time of `prior`; None where the model's `sigma` says all.
        subspace: For wide data, the components in which it moves; `transform` starts from those.
    """

    learned: AbstractDrift
    prior: AbstractPrior
    direction: Direction = eqx.field(static=True)
    transform: Transform | None = None
    duration: float | None = eqx.field(static=True, default=None)
    steering: Steering | None = None
    noise: AbstractNoise | None = None
    subspace: Subspace | None = None

    def drift(
        self,
        t: ArrayLike,
        x: Point,
        start: Point | None = None,
        *,
        key: PRNGKeyArray | None = None,
        condition: Data = None,
    ) -> Point:
        """The whole drift. It is held finite over the last moment, as `transport` holds it.

        Args:
            t: The time.
            x: The particle's position.
            start: Where it set out. Anchored and remainder drifts need it.
            key: With `start`, draws a routed drift's route and destination, so keep one key along
                a path. Without it you get the mean drift of the particles that pass `x`,
                estimated from up to 1,024 of them. Other drifts draw nothing.
            condition: The particle's, if the fit had `conditions`.
        """
        length, coordinates = self.duration or 1.0, self._transform.of_paths
        t, learned = as_time(t, length), self._in_standard_coordinates().learned
        s, x, frames = t if self.direction == "forward" else 1 - t, self._as_point(x, "x"), None
        if key is None and condition is None:
            first = None if start is None else coordinates.standard(self._as_point(start, "start"))
            frames = learned.anchoring.usual_frames(first)
        if frames is None:
            frame = self.frame(start, None if key is None else as_key(key), condition)
            standard = functools.partial(learned, frame=frame)
        else:
            standard = functools.partial(cast(Drift, learned).mean_over, frames=frames)
        last_start = step_grid(learned.steps if learned.diffusion else _USUAL_STEPS)[-2]  # pyright: ignore[reportArgumentType]
        drift = users_drift(standard, self._transform, self.direction, last_start, s, x)
        return lifted(self.subspace, drift) / length

    @exact_products
    def frame(
        self, start: Point | None, key: PRNGKeyArray | None, condition: Data = None
    ) -> AbstractFrame:
        learned, anchoring = self.learned, self.learned.anchoring
        if start is None and anchoring.sees_start:
            raise ValueError(
                f"This drift is of the kind {anchoring.kind!r}, which depends on where the "
                "particle started. Pass `start`."
            )
        point = self._as_point(np.zeros(self._width) if start is None else start, "start")
        point = self._transform.of_paths.standard(point)
        if (conditions := learned.encoded(condition, 1)) is None:
            return anchoring.frame(point, key)
        return jax.tree.map(lambda leaf: leaf[0], learned.frames(point[None], conditions))

    @exact_products
    def control(
        self,
        t: ArrayLike,
        x: Point,
        start: Point | None = None,
        *,
        key: PRNGKeyArray | None = None,
        condition: Data = None,
    ) -> Point:
        """The control u: what the drift adds to the prior. Arguments are as for `drift`."""
        drift = self.drift(t, x, start, key=key, condition=condition)  # It checks the arguments.
        length = self.duration or 1.0
        t, x = as_time(t, length), self._transform.of_paths.in_range(jnp.asarray(x, jnp.float32))
        if self.direction == "forward":
            return drift - self.prior(t, x) / length
        reversal = 0 if self.noise is None else covariance_divergence(self.noise, t, x)
        return drift + (self.prior(t, x) - reversal) / length

    @property
    def _width(self) -> int:
        """Of the points that its methods take."""
        return self.learned.dim if self.subspace is None else len(self.subspace.mean)

    @property
    def _transform(self) -> Transform:
        return self.transform or Transform.identity(self.learned.dim)

    def _in_standard_coordinates(self) -> "GuidedSDE":
        coordinates = self._transform.of_paths
        prior = standard_prior(self.prior, coordinates, self._transform.clock)
        noise = self.noise and StandardNoise(self.noise, coordinates)
        learned = self.learned.under(prior, noise, self.direction)
        return GuidedSDE(learned, prior, self.direction, steering=self.steering)

    def _in_users_units(
        self, transform: Transform | None, duration: float | None, noise: AbstractNoise | None
    ) -> "GuidedSDE":
        learned, prior = self.learned.under(None, None, self.direction), users_prior(self.prior)
        return GuidedSDE(learned, prior, self.direction, transform, duration, self.steering, noise)

    def _as_point(self, x: Point, name: str) -> Point:
        x, dim = jnp.asarray(x, jnp.float32), self._width
        if x.shape != (dim,):
            raise ValueError(
                f"`{name}` has shape {x.shape}, but must be one sample, of shape ({dim},). "
                "For several samples, use `jax.vmap`."
            )
        return reduced(self.subspace, x)
