"""Coordinates in which the noise is σ times the identity. Each kind of noise has its own."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays.compilation import exact_products
from .._arrays.storage import storable
from .._arrays.types import AnyArray, Point, array_module, is_traced

Values = Float[AnyArray, "*n _columns"]


def along_last_axis(values: Any, x: Values) -> Any:
    """One value for each column, in a shape that needs no rank promotion to meet `x`."""
    return values.reshape(*[1] * (x.ndim - 1), -1)


def wrapped(x: Values, periods: Point, lows: Point) -> Values:
    """Each column that has a period, moved by whole turns into the range from its low on."""
    xp = np if isinstance(x, np.ndarray) and not is_traced(periods) else jnp
    periods, lows = along_last_axis(periods, x), along_last_axis(lows, x)
    moved = x - periods * xp.floor((x - lows) / xp.where(periods > 0, periods, 1))
    # Rounding may leave a value at the very end of its range, or just before the beginning.
    return xp.where((periods > 0) & ((moved < lows) | (moved >= lows + periods)), lows, moved)


def on_circles(x: Values, periods: Point, angles: Sequence[int]) -> Float[AnyArray, "*n _features"]:
    """The other columns; then each of these as a point on a circle whose length is its period."""
    xp, columns = array_module(x, periods), np.array(angles)
    radii = along_last_axis(periods[columns], x) / np.float32(2 * np.pi)
    phases, others = x[..., columns] / radii, np.setdiff1d(np.arange(x.shape[-1]), columns)
    return xp.concatenate([x[..., others], radii * xp.cos(phases), radii * xp.sin(phases)], -1)


class AbstractCoordinates(eqx.Module):
    """An invertible map between a side's own columns and standard ones.

    Its methods take any leading axes, on the host or under JAX.

    Attributes:
        lengths: Each column's standard deviation, in the user's units, under unit standard noise.
    """

    lengths: eqx.AbstractVar[Float[AnyArray, " dim"]]

    @property
    def linear(self) -> "AbstractCoordinates":
        """The map for differences and for noise. Of a curved map, it is a typical one."""
        return self

    @abc.abstractmethod
    def standard(self, x: Values) -> Values: ...

    @abc.abstractmethod
    def users(self, y: Values) -> Values: ...

    def standard_drift(self, y: Point, drift: Point) -> Point:
        """The drift at the standard point `y`, from the user's own at that place."""
        return self.linear.standard(drift)

    def users_drift(self, y: Point, drift: Point) -> Point:
        return self.linear.users(drift)

    def in_range(self, x: Values) -> Values:
        """The user's points, with any angles in the range of the side's own."""
        return x

    def mean(self, draws: Float[AnyArray, "n draws dim"]) -> Float[AnyArray, "n dim"]:
        """Of the user's points."""
        return draws.mean(1)

    def embedded(self, y: Values) -> Float[AnyArray, "*n _features"]:
        """Standard points, such that near ones have near coordinates."""
        return y

    @property
    def is_identity(self) -> bool:
        if is_traced(self) or self.linear is not self:
            return False
        probe = np.sin(np.arange(1, len(self.lengths) + 1, dtype=np.float32))
        return np.array_equal(self.users(probe), probe)


@storable
class Rescaling(AbstractCoordinates):
    """For noise that is independent in each column."""

    lengths: Float[AnyArray, " dim"]

    def standard(self, x: Values) -> Values:
        return x / along_last_axis(self.lengths, x)

    def users(self, y: Values) -> Values:
        return y * along_last_axis(self.lengths, y)


@storable
class Whitening(AbstractCoordinates):
    """For noise with the covariance σ² `root`ᵀ `root`, which must have full rank."""

    lengths: Float[AnyArray, " dim"]
    root: Float[AnyArray, "dim dim"]
    inverse: Float[AnyArray, "dim dim"]

    @classmethod
    def of(cls, covariance: Float[np.ndarray, "dim dim"]) -> "Whitening":
        """Each standard column stays as like the user's own as it can."""
        lengths = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(lengths, lengths))
        root = axes * np.sqrt(variances) @ axes.T * lengths
        return cls(*(each.astype(np.float32) for each in (lengths, root, np.linalg.inv(root))))

    @exact_products
    def standard(self, x: Values) -> Values:
        return x @ self.inverse

    @exact_products
    def users(self, y: Values) -> Values:
        return y @ self.root


@storable
class Periodic(AbstractCoordinates):
    """For angles. On the way in, each circle is cut open where the samples are fewest.

    Attributes:
        periods: Each column's, or 0.
        cuts: Where each circle is cut; and `lows`, where the range of the side's own rows begins.
    """

    lengths: Float[AnyArray, " dim"]
    inner: AbstractCoordinates
    periods: Float[AnyArray, " dim"]
    cuts: Float[AnyArray, " dim"]
    lows: Float[AnyArray, " dim"]

    @property
    def linear(self) -> AbstractCoordinates:
        return self.inner

    def standard(self, x: Values) -> Values:
        return self.linear.standard(wrapped(x, self.periods, self.cuts))

    def users(self, y: Values) -> Values:
        return self.in_range(self.linear.users(y))

    def in_range(self, x: Values) -> Values:
        return wrapped(x, self.periods, self.lows)

    def mean(self, draws: Float[AnyArray, "n draws dim"]) -> Float[AnyArray, "n dim"]:
        is_angle = self.periods[None] > 0
        radii = jnp.where(is_angle, self.periods[None], 1) / (2 * np.pi)
        directions = jnp.angle(jnp.exp(1j * draws / radii[None]).mean(1))
        return self.in_range(jnp.where(is_angle, radii * directions, draws.mean(1)))

    def embedded(self, y: Values) -> Float[AnyArray, "*n _features"]:
        x, angles = self.linear.users(y), np.flatnonzero(self.periods).tolist()
        lengths = along_last_axis(self.lengths, x)
        return on_circles(x / lengths, self.periods / self.lengths, angles)
