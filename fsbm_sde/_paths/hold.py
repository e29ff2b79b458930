"""Holds a population together on its way, so that the noise wipes out what a prior amplifies."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .bridge import GaussianBridge
from .spline import KNOTS, knot_times

GATHERING = 0.3  # The time that the population takes to come together.

_Times = Float[np.ndarray, "times 1"]


class Hold(NamedTuple):
    """All bridges follow their mean, `width` times sigma wide, until the time `release`."""

    width: float
    release: float

    def shape(self, t: _Times) -> tuple[_Times, _Times, _Times]:
        """What is left of a bridge's start and of its end, and its width over the Brownian one."""
        of_start = np.maximum(1 - t / GATHERING, 0) ** 2
        of_end = np.maximum((t - self.release) / (1 - self.release), 0) ** 2
        return of_start, of_end, (1 + (t * (1 - t) / self.width**2) ** 2) ** -0.25

    def __call__(self, bridges: GaussianBridge) -> GaussianBridge:
        t = knot_times(KNOTS)[:, None]
        of_start, of_end, width = self.shape(t)
        start, end = ((x - x.mean(0))[:, None] for x in (bridges.start, bridges.end))
        mean_bend, left = bridges.bend.mean(0), np.float32(of_start + of_end)
        bend = mean_bend + left * (bridges.bend - mean_bend)
        bend += np.float32(of_start - (1 - t)) * start + np.float32(of_end - t) * end
        log_width = np.float32(np.log(width)) + left * bridges.log_width
        return GaussianBridge(bridges.start, bridges.end, bend, log_width)
