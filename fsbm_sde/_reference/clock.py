"""The clock by which a noise that varies only in its overall size is constant."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from .._arrays.storage import storable
from .._arrays.types import AnyArray, Direction, Point, Time, is_traced
from .priors import AbstractPrior

Times = Float[AnyArray, "*n"]

TICKS = np.linspace(0, 1, 1025, dtype=np.float32)


@storable
class Clock(eqx.Module):
    """Standard time is the share of the noise's variance that has gathered. Both run from 0 to 1.

    Attributes:
        readings: The standard time at each of `TICKS`; and `paces`, its rate of change.
    """

    readings: Float[AnyArray, " ticks"]
    paces: Float[AnyArray, " ticks"]

    @classmethod
    def of(cls, variances: Float[np.ndarray, " ticks"]) -> "Clock":
        gathered = cumulative_trapezoid(variances.astype(np.float64), TICKS, initial=0)
        return cls(np.float32(gathered / gathered[-1]), np.float32(variances / gathered[-1]))

    def towards(self, direction: Direction) -> "Clock":
        """The same between the direction's own times."""
        return self if direction == "forward" else Clock(1 - self.readings[::-1], self.paces[::-1])

    def _read(self, t: Times, known: AnyArray, values: AnyArray) -> Times:
        xp: Any = np if isinstance(t, np.ndarray) and not is_traced(self) else jnp
        return xp.interp(t, known, values).astype(np.float32)

    def standard(self, t: Times) -> Times:
        return self._read(t, TICKS, self.readings)

    def users(self, time: Times) -> Times:
        return self._read(time, self.readings, TICKS)

    def pace(self, t: Times) -> Times:
        """At the user's time."""
        return self._read(t, TICKS, self.paces)


class ClockedPrior(AbstractPrior):
    """The user's prior, in standard time."""

    inner: AbstractPrior
    clock: Clock

    def __call__(self, t: Time, x: Point) -> Point:
        t = self.clock.users(t)
        return self.inner(t, x) / self.clock.pace(t)
