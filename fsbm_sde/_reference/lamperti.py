"""Lamperti's coordinates, for a noise whose size in each column depends on that column alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Point, is_traced
from .coordinates import AbstractCoordinates, Values, along_last_axis

Table = Float[AnyArray, "nodes dim"]
# Each column's variance at these rows, and its derivative by that column.
Variances = Callable[[HostPoints], tuple[HostPoints, HostPoints]]

_NODES = 1024  # On either side of the samples' median.
_MARGIN, _RANGES = 10.0, 2.0  # Beyond the samples: in units of the noise, and of their own range.
_CLEARANCE = 0.1  # Of the noise. Nearer to a boundary, no solver could follow the drift.


@storable
class Lamperti(AbstractCoordinates):
    """ℓ = ∫ dx / slope(x) in each column, followed by linear coordinates.

    The tables are evenly spaced in ℓ, from −`reach` to `reach`.

    Attributes:
        places: x.
        slopes: dx/dℓ, which is the column's noise over its typical size.
        corrections: What Itô's formula adds to the drift of x.
        limits: The least and the greatest ℓ. A boundary, such as a rate's zero, lies just beyond.
    """

    lengths: Float[AnyArray, " dim"]
    inner: AbstractCoordinates
    places: Table
    slopes: Table
    corrections: Table
    reach: Float[AnyArray, " dim"]
    limits: Float[AnyArray, "2 dim"]

    @classmethod
    def of(
        cls, variances: Variances, x: HostPoints, sizes: Point, linear: AbstractCoordinates
    ) -> "Lamperti":
        """`sizes` are those of the noise in ℓ. The tables reach far beyond the rows `x`."""

        def slope(rows: np.ndarray) -> np.ndarray:
            return np.sqrt(variances(np.asarray(rows, np.float32))[0].astype(np.float64)) / sizes

        ordered = np.sort(x, axis=0).astype(np.float64)
        span = np.sum(np.diff(ordered, axis=0) / slope((ordered[1:] + ordered[:-1]) / 2), axis=0)
        reach = (1 + _RANGES) * span + _MARGIN * sizes
        h, rows = np.outer([-1, 1], reach / _NODES), [ordered[[len(x) // 2] * 2]]
        for _ in range(_NODES):  # Down and up at once, by Runge and Kutta's steps.
            stages = [slope(rows[-1])]
            for share in (0.5, 0.5, 1.0):
                stages.append(slope(rows[-1] + share * h * stages[-1]))
            ahead = rows[-1] + h * np.average(stages, axis=0, weights=[1, 2, 2, 1])
            rows.append(np.where(np.min(stages, axis=0) > 0, ahead, np.nan))
        outwards = np.asarray(rows, np.float32)
        moves = np.diff(outwards, axis=0) * np.sign(h)
        counts = np.cumprod(np.isfinite(moves) & (moves > 0), axis=0).sum(0)
        counts -= np.where(counts < _NODES, np.ceil(_CLEARANCE * sizes / h[1]).astype(int), 0)
        kept = np.minimum(np.arange(_NODES + 1)[:, None, None], counts.clip(0))
        down, up = np.take_along_axis(outwards, kept, 0).swapaxes(0, 1)
        places = np.vstack([down[:0:-1], up])
        tables = (places, slope(places), variances(places)[1] / 4, reach, counts * h)
        return cls(linear.lengths, linear, *(np.asarray(table, np.float32) for table in tables))

    @property
    def linear(self) -> AbstractCoordinates:
        return self.inner

    def _read(self, table: Table, y: Values) -> Values:
        xp: Any = np if isinstance(y, np.ndarray) and not is_traced(self) else jnp
        low, high, reach = (along_last_axis(each, y) for each in (*self.limits, self.reach))
        place = (xp.clip(self.linear.users(y), low, high) / reach + 1) * _NODES
        left = xp.clip(xp.nan_to_num(place).astype(np.int32), 0, 2 * _NODES - 1)
        columns, table = along_last_axis(np.arange(y.shape[-1]), y), xp.asarray(table)
        before, after = table[left, columns], table[left + 1, columns]
        return before + (place - left.astype(np.float32)) * (after - before)

    def users(self, y: Values) -> Values:
        return self._read(self.places, y)

    def standard(self, x: Values) -> Values:
        nodes = np.linspace(-1, 1, 2 * _NODES + 1, dtype=np.float32)
        if isinstance(x, np.ndarray) and not is_traced(self):
            columns = zip(np.moveaxis(x, -1, 0), np.asarray(self.places).T, strict=True)
            shares = np.stack([np.interp(*each, nodes) for each in columns], -1, dtype=np.float32)
        else:
            shares = jax.vmap(jnp.interp, (-1, 1, None), -1)(x, self.places, nodes)
        low, high, reach = (along_last_axis(each, x) for each in (*self.limits, self.reach))
        return self.linear.standard((shares * reach).clip(low, high))

    def standard_drift(self, y: Point, drift: Point) -> Point:
        moved = drift - self._read(self.corrections, y)
        return self.linear.standard(moved / self._read(self.slopes, y))

    def users_drift(self, y: Point, drift: Point) -> Point:
        moved = self._read(self.slopes, y) * self.linear.users(drift)
        return moved + self._read(self.corrections, y)
