"""Where an SDE lives, if some of its columns are angles or stay positive."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPaths, HostPoints
from .coordinates import Values, along_last_axis, on_circles, wrapped


@storable
class StateSpace(eqx.Module):
    """In standard coordinates. Its methods take any leading axes, on the host or under JAX.

    Attributes:
        periods: Each column's, or 0.
        is_positive: The columns whose noise vanishes at zero, and which the prior keeps above it.
        angles: The numbers of the periodic columns.
    """

    periods: Float[AnyArray, " dim"]
    is_positive: Bool[AnyArray, " dim"]
    angles: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, periods: Any, is_positive: Any) -> "StateSpace":
        angles = tuple(np.flatnonzero(periods).tolist())
        return cls(np.float32(periods), np.asarray(is_positive, bool), angles)

    @classmethod
    def euclidean(cls, dim: int) -> "StateSpace":
        return cls.of(*np.zeros((2, dim)))

    def shortest(self, moves: Values) -> Values:
        """The same moves, each angle the short way round."""
        return wrapped(moves, self.periods, -self.periods / 2) if self.angles else moves

    def unwrapped(self, paths: HostPaths) -> HostPaths:
        """With each step the short way round, wherever that leads."""
        turns = self.shortest(steps := np.diff(paths, axis=1)) - steps
        return paths + np.pad(np.cumsum(turns, axis=1), [(0, 0), (1, 0), (0, 0)])

    def reflected(self, x: Values) -> Values:
        """A solver's step may overshoot a bound that the exact SDE keeps."""
        return jnp.where(along_last_axis(self.is_positive, x), jnp.abs(x), x)

    def embedded(self, x: Values) -> Float[AnyArray, "*n _features"]:
        """Each angle as a point on its circle, so that near points have near coordinates."""
        return on_circles(x, self.periods, self.angles) if self.angles else x

    def located(self, embedded: Float[np.ndarray, "n _features"]) -> HostPoints:
        """The places that are nearest to these embedded ones."""
        count, angles = len(self.angles), np.array(self.angles, int)
        others, across, up = np.split(embedded, len(self.periods) + np.array([-count, 0]), axis=1)
        x = np.zeros((len(embedded), len(self.periods)))
        x[:, self.periods == 0] = others
        x[:, angles] = np.arctan2(up, across) * self.periods[angles] / (2 * np.pi)
        return x
