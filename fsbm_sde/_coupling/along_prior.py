"""A first coupling that heeds both the prior and the keypoints."""

import dataclasses

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays.types import HostPoints, Indices, as_float32
from .._data.keypoints import Keypoints
from .._reference.priors import AbstractPrior
from .._reference.space import StateSpace
from .._stats.regression import fit_regression
from .base import AbstractCoupling, require_keypoints
from .prior_cost import Transition


def left_out_errors(space: StateSpace, x: HostPoints, y: HostPoints) -> Float[np.ndarray, " n"]:
    """Each pair's squared error under a regression on the others; infinite if those are too few."""
    residuals = fit_regression(*(as_float32(space.embedded(rows)) for rows in (x, y)))[1]
    return np.full(len(x), np.inf) if residuals is None else np.sum(residuals**2, axis=1)


class AlongPrior(AbstractCoupling):
    """Shows another coupling each start where the prior's flow takes it.

    The keypoints then have to teach only what the prior gets wrong.

    Attributes:
        steps: Those that the prior needs.
    """

    inner: AbstractCoupling
    prior: AbstractPrior
    steps: int

    def carried(self, x: HostPoints) -> HostPoints:
        return Transition.of(self.prior, np.asarray(x), self.steps).means

    def __call__(
        self,
        source: HostPoints,
        target: HostPoints,
        keypoints: Keypoints | None,
        *,
        sigma: float,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Indices, Indices]:
        known = require_keypoints(self, keypoints)
        ends = np.stack([self.carried(known.source), known.target], axis=1)
        known = dataclasses.replace(known, paths=ends, ts=as_float32([0, 1]))
        return self.inner(self.carried(source), target, known, sigma=sigma, count=count, key=key)
