"""The snapshots' times, and the legs between them."""

import numpy as np
from jaxtyping import Float, Int

from .._arrays.convert import as_numbers
from .._arrays.types import Data, is_traced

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


def places(times: Times, ts: Data, name: str) -> Float[np.ndarray, " count"]:
    """Times as numbers of legs from the first snapshot. Near a snapshot's time, they are whole."""
    if is_traced(ts):
        raise ValueError(f"`{name}` is traced, but it decides which legs run. Close over it.")
    values, knots = np.atleast_1d(as_numbers(ts, name)), np.array(times)
    if values.ndim != 1:
        raise ValueError(f"`{name}` has shape {values.shape}. Pass a flat list of times.")
    gaps = np.abs(values[:, None] - knots)
    slack = np.minimum(1e-6 * np.abs(knots).max(), 1e-3 * np.diff(knots).min())
    values = np.where(gaps.min(1) <= slack, knots[gaps.argmin(1)], values)
    if (outside := (values < knots[0]) | (values > knots[-1])).any():
        raise ValueError(
            f"`{name}` holds {values[outside][0]:.12g}, but the snapshots run from {times[0]:.12g} "
            f"to {times[-1]:.12g}. Pass times between those, in the units of `times`."
        )
    return np.interp(values, knots, np.arange(len(knots)))


def snapshots_at(times: Times, ts: Data, name: str) -> Int[np.ndarray, " count"]:
    """The number of the snapshot at each of these times."""
    found = places(times, ts, name)
    if (between := found != found.round()).any():
        raise ValueError(
            f"`{name}` holds {np.interp(found[between][0], np.arange(len(times)), times):.12g}, "
            f"which is no snapshot's time. Choose from {listed(times)}."
        )
    return found.astype(int)


def one_time(value: Data, name: str) -> Data:
    if np.size(value) != 1:
        raise ValueError(f"`{name}` has shape {np.shape(value)}. Pass one time.")
    return value
