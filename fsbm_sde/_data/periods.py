"""The columns that are angles: their periods and ranges, and where their circles are emptiest."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._arrays.checks import as_positive
from .._arrays.columns import Columns, shown
from .._arrays.frames import row_items
from .._arrays.types import HostPoints

PeriodsLike: TypeAlias = Sequence[float | None] | Mapping[Any, float | None] | float
PerColumn = Float[np.ndarray, " dim"]

_ROUNDING = 1e-3  # Of a period: π may have been rounded up.
_ARCS = 64


def read_periods(given: Any, names: Columns, dim: int) -> PerColumn:
    """Each column's period, or 0 if it has none."""
    if given is None:
        return np.zeros(dim, np.float32)
    if (items := row_items(given)) is not None:
        known, by_name = names or tuple(map(str, range(dim))), {str(k): v for k, v in items}
        if unknown := [name for name in by_name if name not in known]:
            raise ValueError(
                f"`periods` names {shown(unknown)}, but the columns are {shown(known)}. Use those "
                "names, or pass a list with None for each column that is no angle."
            )
        given = [by_name.get(name) for name in known]
    elif dim == 1 and np.ndim(given) == 0:
        given = [given]
    if np.ndim(given) != 1 or len(given) != dim:
        raise ValueError(
            f"`periods` is {given!r}. Pass a period or None for each of the {dim} columns, as in "
            '`[360, None]`; or name the angles, as in `{"lon": 360}`.'
        )
    periods = [0 if p is None else as_positive(p, f"periods[{j}]") for j, p in enumerate(given)]
    return np.array(periods, np.float32)


def _low(values: Float[np.ndarray, " rows"], period: float) -> float | None:
    """Where the range of these angles begins; None if they span more than one turn."""
    least, most, slack = float(values.min()), float(values.max()), _ROUNDING * period
    if least >= 0 and (most < period or (least <= slack and most <= period + slack)):
        return 0.0
    if max(-least, most) <= period / 2 + slack:
        return -period / 2
    return (least + most - period) / 2 if most - least <= period + slack else None


class Angles(NamedTuple):
    """`lows` holds, for each set of samples, where the range of each of its angles begins."""

    periods: PerColumn
    lows: Float[np.ndarray, "sets dim"]

    @classmethod
    def of(cls, periods: PerColumn, sets: Sequence[HostPoints]) -> "Angles":
        """The sets share a range, unless they use different ones."""
        lows = np.zeros((len(sets), len(periods)), np.float32)
        for j in np.flatnonzero(periods):
            period, columns = float(periods[j]), [x[:, j] for x in sets]
            shared = _low(np.concatenate(columns), period)
            for k, values in enumerate(columns):
                found = (shared, _low(values, period), np.median(values) - period / 2)
                lows[k, j] = next(low for low in found if low is not None)
        return cls(periods, lows)


def emptiest(x: HostPoints, periods: PerColumn) -> PerColumn:
    """For each angle, the middle of the widest arc that holds next to none of the rows."""
    cuts = np.zeros(len(periods), np.float32)
    for j in np.flatnonzero(periods):
        angles, few = np.sort(x[:, j].astype(np.float64) % periods[j]), 1 + len(x) // _ARCS**2
        widths = np.r_[angles[few:], angles[:few] + periods[j]] - angles
        cuts[j] = (angles + widths / 2)[widths.argmax()] % periods[j] - periods[j]
    return cuts


def unwrapped(positions: np.ndarray, periods: PerColumn) -> np.ndarray:
    """Along the last axis but one, with each step of an angle the short way round."""
    positions = np.array(positions)
    for j in np.flatnonzero(periods):
        positions[..., j] = np.unwrap(positions[..., j], period=float(periods[j]))
    return positions
