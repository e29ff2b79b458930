"""The snapshots' times, the legs between them, and the bends that join those smoothly."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .._arrays.convert import as_numbers
from .._arrays.storage import storable
from .._arrays.types import AnyArray, Data, Direction, HostTimes, Points, is_traced
from .._data.encoding import Encoded
from .._reference.bridge import bend_at
from .._sde.guided import GuidedSDE
from .._stats.regression import Regression
from .._stats.smoothing_spline import SmoothingSpline
from .starts import Starts

Times = tuple[float, ...]


def listed(times: Times) -> str:
    shown = [f"{t:.12g}" for t in times]
    return ", ".join(shown if len(shown) <= 10 else [*shown[:4], "…", *shown[-2:]])


def read_times(times: Data, snapshots: int) -> Times:
    values = as_numbers(times, "times")
    if values.shape != (snapshots,):
        raise ValueError(
            f"`times` has shape {values.shape}, but there are {snapshots} snapshots. Pass one "
            "number for each."
        )
    if (falls := np.diff(values) <= 0).any():
        at = falls.argmax() + 1
        raise ValueError(
            f"`times[{at}]` is {values[at]:.12g}, after {values[at - 1]:.12g}. Put the snapshots "
            "in the order of their times, and join any that share a time."
        )
    return tuple(float(str(t)) for t in values)  # As text, a float32 0.1 stays 0.1.


def places(times: Times, ts: Data, name: str, beyond: bool = False) -> Float[np.ndarray, " count"]:
    """Times as numbers of legs from the first snapshot. Near a snapshot's time, they are whole.

    If they may lie `beyond` the snapshots, they count there in lengths of the outermost leg.
    """
    if is_traced(ts):
        raise ValueError(f"`{name}` is traced, but it decides which legs run. Close over it.")
    values, knots = np.atleast_1d(as_numbers(ts, name)), np.array(times)
    if values.ndim != 1:
        raise ValueError(f"`{name}` has shape {values.shape}. Pass a flat list of times.")
    gaps = np.abs(values[:, None] - knots)
    slack = np.minimum(1e-6 * np.abs(knots).max(), 1e-3 * np.diff(knots).min())
    values = np.where(gaps.min(1) <= slack, knots[gaps.argmin(1)], values)
    outside = values - values.clip(knots[0], knots[-1])
    if outside.any() and not beyond:
        raise ValueError(
            f"`{name}` holds {values[outside != 0][0]:.12g}, but the snapshots run from "
            f"{times[0]:.12g} to {times[-1]:.12g}. Pass times between those, in the units of "
            "`times`."
        )
    lengths = np.diff(knots)[np.where(outside < 0, 0, -1)]
    return np.interp(values, knots, np.arange(len(knots))) + outside / lengths


def snapshots_at(times: Times, ts: Data, name: str) -> Int[np.ndarray, " count"]:
    """The number of the snapshot at each of these times."""
    found = places(times, ts, name)
    if (between := found != found.round()).any():
        raise ValueError(
            f"`{name}` holds {np.interp(found[between][0], np.arange(len(times)), times):.12g}, "
            f"which is no snapshot's time. Choose from {listed(times)}."
        )
    return found.astype(int)


def legs_between(first: int, last: float) -> Iterator[tuple[int, int, Direction]]:
    """Each leg on the way from a snapshot to a place: its number, its start, and the direction."""
    for start in range(first, int(np.ceil(last))):
        yield start, start, "forward"
    for start in range(first, int(np.floor(last)), -1):
        yield start - 1, start, "backward"


def leg_key(key: PRNGKeyArray, leg: int, direction: Direction) -> PRNGKeyArray:
    return jr.fold_in(key, 2 * leg + (direction == "backward"))


def one_time(value: Data, name: str) -> Data:
    if np.size(value) != 1:
        raise ValueError(f"`{name}` has shape {np.shape(value)}. Pass one time.")
    return value


@storable
class Field(eqx.Module):
    """A vector for each start, in standard coordinates: by its condition, and by its offset."""

    by_offset: Regression
    by_condition: SmoothingSpline | None

    def __call__(self, offsets: Points, conditions: Encoded | None) -> Points:
        if is_traced(self, offsets):
            vectors = jax.vmap(self.by_offset)(offsets)
        else:
            vectors = self.by_offset.predict(np.asarray(offsets))
        if self.by_condition is None or conditions is None:
            return vectors
        return vectors + self.by_condition(conditions)


@storable
class Bend(eqx.Module):
    """The two slopes of `bend_at`, in a direction's own time. It moves neither end."""

    early: Field
    late: Field

    def slopes(self, starts: Starts, sde: GuidedSDE) -> tuple[Points, Points]:
        """`early` and `late` for each start, in the user's units."""
        offsets = starts.offsets(sde._transform, sde.learned.conditioning)
        early, late = (field(offsets, starts.conditions) for field in (self.early, self.late))
        return sde._transform.outward_moves(early), sde._transform.outward_moves(late)

    def __call__(
        self, starts: Starts, sde: GuidedSDE, own_times: HostTimes
    ) -> Float[AnyArray, "n times dim"]:
        early, late = self.slopes(starts, sde)
        return bend_at(own_times[None, :, None], early[:, None], late[:, None])
