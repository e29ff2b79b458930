"""Between the user's space and time, and standard ones.

In standard coordinates the noise is alike in all columns, and time runs from 0 to 1. Fits and
simulations run in those. A model applies its transform on the way in and on the way out.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays.convert import widened
from .._arrays.storage import storable
from .._arrays.types import (
    AnyArray,
    Direction,
    HostPoints,
    Point,
    Points,
    Scalar,
    Sigma,
    Time,
    is_traced,
    scalar,
)
from .clock import Clock, ClockedPrior, Times
from .coordinates import AbstractCoordinates, Periodic, Rescaling, Values, along_last_axis
from .lamperti import Lamperti
from .learned import CorrectedPrior
from .population import AbstractPopulationPrior, depends_on_population
from .priors import AbstractPrior, Brownian, ScaledPrior, StandardPrior, SumPrior

_LEAST_ROWS = 20  # Fewer whole numbers may be a sketch of points, and not counts.
_LEAST_SHARE, _LEAST_REPEATS = 0.02, 3
_LAST_NOISE = 0.08  # In units of sigma: most of what the last step leaves.


@storable
class SupportProjection(eqx.Module):
    """Puts a path's end on the exact values that the terminal side takes, in the user's units.

    The exact SDE ends on them. A solver's last step leaves it a little noise away.

    Attributes:
        whole: The columns that hold only whole numbers.
        bounds: The least and the greatest value, where many rows have it; or else infinite.
        reach: Half the way from each bound to the column's next value.
    """

    whole: Bool[AnyArray, " dim"]
    bounds: Float[AnyArray, "2 dim"]
    reach: Float[AnyArray, "2 dim"]

    @classmethod
    def on(cls, x: HostPoints) -> "SupportProjection":
        whole, bounds, reach = (x == x.round()).all(0) & (len(x) >= _LEAST_ROWS), [], []
        for sign in (1, -1):
            above = sign * x - (least := (sign * x).min(0))
            repeats = np.sum(above == 0, axis=0)
            is_common = repeats >= min(max(_LEAST_SHARE * len(x), _LEAST_REPEATS), len(x))
            bounds.append(sign * np.where(is_common, least, -np.inf))
            reach.append(np.where(above > 0, above, np.inf).min(0) / 2)
        return cls(whole, np.array(bounds, np.float32), np.array(reach, np.float32))

    @property
    def is_needed(self) -> bool:
        return bool(np.any(self.whole) or np.isfinite(self.bounds).any())

    def __call__(self, x: Values, sigma: Sigma) -> Values:
        """On the host or under JAX, where it keeps the slope of `x`."""
        xp = np if isinstance(x, np.ndarray) and not is_traced(self, sigma) else jnp
        # Rounding already parts whole numbers from their neighbours.
        margins = xp.maximum(self.reach, xp.where(self.whole, 0, _LAST_NOISE * sigma)[None])
        whole, low, high, above, below = (
            along_last_axis(values, x) for values in (self.whole, *self.bounds, *margins)
        )
        moved = xp.where(high - x < below, high, xp.where(whole, xp.round(x), x))
        moved = xp.where(x - low < above, low, moved)
        if not is_traced(x):
            return moved
        return jax.lax.stop_gradient(moved) + (x - jax.lax.stop_gradient(x))


@storable
class Transform(eqx.Module):
    """That of one direction. Of two sides that differ in width, zeros fill up the narrower.

    Attributes:
        initial: The coordinates of the side that it leaves.
        terminal: Those of the side that it reaches, in which its paths lie.
        projection: None where that side takes any value.
        clock: In forward time; None unless the noise varies with the time.
    """

    initial: AbstractCoordinates
    terminal: AbstractCoordinates
    projection: SupportProjection | None = None
    clock: Clock | None = None

    @classmethod
    def identity(cls, dim: int) -> "Transform":
        same = Rescaling(np.ones(dim, np.float32))
        return cls(same, same)

    @property
    def widths(self) -> tuple[int, int]:
        return len(self.initial.lengths), len(self.terminal.lengths)

    @property
    def of_paths(self) -> AbstractCoordinates:
        """The terminal coordinates, for every standard column."""
        if self.widths[1] >= self.widths[0]:
            return self.terminal
        return Rescaling(widened(self.terminal.lengths, self.widths[0], 1))

    def reversed(self) -> "Transform":
        return Transform(self.terminal, self.initial, clock=self.clock)

    def inward(self, x: Values) -> Values:
        """Rows of the initial side, in standard coordinates."""
        x, width = self.initial.standard(x), max(self.widths)
        return x if x.shape[-1] == width else widened(x, width)

    def outward(self, y: Values, sigma: Sigma | None = None) -> Values:
        """Standard rows, in the terminal side's units. Given the standard noise, they are ends."""
        y = self.of_paths.users(y)
        if sigma is not None and self.projection is not None:
            y = self.of_paths.in_range(self.projection(y, sigma * self.of_paths.lengths))
        return y[..., : self.widths[1]]

    def projected(self, y: Values, sigma: Sigma) -> Values:
        """Standard ends, as the user will get them."""
        if self.projection is None and not isinstance(self.terminal, Periodic):
            return y
        return self.reversed().inward(self.outward(y, sigma))

    def outward_moves(self, moves: Values) -> Values:
        """Standard differences, in the terminal side's units."""
        return self.of_paths.linear.users(moves)[..., : self.widths[1]]

    def standard_times(self, own_times: Times, direction: Direction) -> Times:
        """From shares of the user's time, both counted from the side that it leaves."""
        return (
            own_times if self.clock is None else self.clock.towards(direction).standard(own_times)
        )


def standard_prior(
    prior: AbstractPrior, coordinates: AbstractCoordinates, clock: Clock | None = None
) -> AbstractPrior:
    if type(prior) is Brownian and not isinstance(coordinates, Lamperti):
        return prior
    prior = prior if clock is None or type(prior) is Brownian else ClockedPrior(prior, clock)
    return prior if coordinates.is_identity else StandardPrior(prior, coordinates)


def users_prior(prior: AbstractPrior) -> AbstractPrior:
    """What `standard_prior` was given, with any fields that were frozen since."""
    while isinstance(prior, StandardPrior | ClockedPrior):
        prior = prior.inner
    return prior


@storable
class LegPrior(AbstractPrior):
    inner: AbstractPrior
    start: Scalar
    length: Scalar

    @property
    def function(self) -> Any:
        """What errors and files call it by."""
        return getattr(self.inner, "function", self.inner)

    def __call__(self, t: Time, x: Point) -> Point:
        return self.length * self.inner(self.start + self.length * t, x)


@storable
class LegPopulationPrior(AbstractPopulationPrior):
    function: AbstractPopulationPrior
    start: Scalar
    length: Scalar

    def field(self, t: Time, population: Points) -> PyTree[Array]:
        return self.function.field(self.start + self.length * t, population)

    def respond(self, t: Time, x: Point, field: PyTree[Array]) -> Point:
        return self.length * self.function.respond(self.start + self.length * t, x, field)


def on_leg(prior: AbstractPrior, start: float, end: float) -> AbstractPrior:
    """Times are held as arrays, so that all legs share their compilation."""
    if type(prior) is Brownian:
        return prior
    if isinstance(prior, CorrectedPrior):  # It stays outermost, where `load` looks for it.
        inner, correction = (on_leg(part, start, end) for part in (prior.inner, prior.correction))
        return CorrectedPrior(inner, prior.factor, correction)
    if isinstance(prior, AbstractPopulationPrior):
        return LegPopulationPrior(prior, scalar(start), scalar(end - start))
    if not depends_on_population(prior):
        return LegPrior(prior, scalar(start), scalar(end - start))
    if isinstance(prior, SumPrior):
        return SumPrior(tuple(on_leg(term, start, end) for term in prior.terms))
    if isinstance(prior, ScaledPrior):
        return dataclasses.replace(prior, prior=on_leg(prior.prior, start, end))
    raise ValueError(
        f"`prior` {type(prior).__name__} holds a population prior, whose time cannot be set from "
        "outside. Write it as an `AbstractPopulationPrior`, or as a sum of priors."
    )
