"""Corrects a trained drift's spread.

A network smooths what it learns, and its particles end a few percent too close together. Each
round would inherit that error and add its own.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._arrays.types import HostPoints
from .._sde.drift import Baseline
from .._sde.times import table_times

_MOST_STRETCH = 0.1  # A larger error is one of shape, which no stretch mends.
_LEVELS = (np.arange(256) + 0.5) / 256


def log_stretch(
    found: HostPoints, wanted: HostPoints, centre: Float[np.ndarray, " dim"]
) -> Float[np.ndarray, " dim"]:
    """The log of each coordinate's scaling about `centre` that takes `found` nearest to `wanted`.

    Nearest is in W1, and not in variance, so that outliers and the modes' shares move nothing.
    """
    ours, theirs = (
        np.sort(x, axis=0)[(_LEVELS * len(x)).astype(int)] - centre for x in (found, wanted)
    )
    # The least absolute error lies at the ratios' median, weighted by size.
    ratios = np.divide(theirs, ours, out=np.ones_like(ours), where=ours != 0)
    order = ratios.argsort(axis=0)
    weights = np.take_along_axis(np.abs(ours), order, 0).cumsum(0)
    middle = np.argmax(weights >= weights[-1] / 2, axis=0)
    median = np.take_along_axis(ratios, order, 0)[middle, np.arange(len(centre))]
    log = np.log(median.clip(np.exp(-_MOST_STRETCH), np.exp(_MOST_STRETCH))).astype(np.float32)
    # What is within the sampling noise of 1 / √rows is left alone.
    return log * (1 - 1 / np.maximum(len(found) * log**2, 1))


def stretched(baseline: Baseline, log: Float[np.ndarray, " dim"], since: float = 0.0) -> Baseline:
    """The tables under which a particle's offset from the mean ends exp(log) times as large.

    The stretch grows evenly from the time `since`.
    """
    elapsed = table_times()[:, None] - np.float32(since)
    rate = np.float32(elapsed >= 0) * log / np.float32(1 - since)
    factor = np.exp(elapsed * rate)
    return dataclasses.replace(
        baseline,
        std=factor * baseline.std,
        pull=factor**2 * (baseline.pull + rate * baseline.std**2),
        scatter=factor * baseline.scatter,
        low=factor * baseline.low,
        high=factor * baseline.high,
    )
