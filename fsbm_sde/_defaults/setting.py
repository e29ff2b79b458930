"""The user's SDE and data, as the choice of standard coordinates sees them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays.columns import Columns
from .._arrays.types import HostPoints
from .._data.keypoints import Keypoints
from .._data.periods import Angles
from .._reference.coordinates import AbstractCoordinates, Periodic
from .._reference.priors import AbstractPrior
from .options import Request
from .units import PerColumn


class Setting(NamedTuple):
    """The user's SDE in a time from 0 to 1, and the data with each circle cut open at `cuts`.

    Attributes:
        kept: The noise's sizes and the columns' lengths, if finished rounds have measured them.
    """

    request: Request
    prior: AbstractPrior
    source: HostPoints
    target: HostPoints
    keypoints: Keypoints | None
    names: Columns
    angles: Angles | None
    cuts: PerColumn
    key: PRNGKeyArray
    kept: tuple[PerColumn, PerColumn] | None = None

    @property
    def rows(self) -> HostPoints:
        return np.vstack([self.source, self.target])

    @property
    def periods(self) -> PerColumn:
        return 0 * self.cuts if self.angles is None else self.angles.periods

    def periodic(self, linear: AbstractCoordinates) -> AbstractCoordinates:
        if self.angles is None:
            return linear
        return Periodic(linear.lengths, linear, self.periods, self.cuts, self.angles.lows[1])
