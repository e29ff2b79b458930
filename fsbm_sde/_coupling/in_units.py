"""Shows the user's own couplings and costs their samples in their own units."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays.types import AnyArray, HostPoints, Point, Scalar
from .._paths.keypoints import Keypoints, scaled
from .base import AbstractCoupling, IndependentCoupling, Rows
from .entropic import EntropicCoupling, GuidedCoupling
from .learned import LearnedCoupling

_BUILT_IN = (IndependentCoupling, EntropicCoupling, GuidedCoupling, LearnedCoupling)


class _Cost(eqx.Module):
    function: Callable[[Point, Point], Scalar]
    units: Float[AnyArray, " dim"]

    def __call__(self, x0: Point, x1: Point) -> Scalar:
        return self.function(self.units * x0, self.units * x1)


class _Coupling(AbstractCoupling):
    inner: AbstractCoupling
    units: Float[np.ndarray, " dim"]

    def __call__(
        self,
        source: HostPoints,
        target: HostPoints,
        keypoints: Keypoints | None,
        *,
        sigma: float,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Rows, Rows]:
        known = None if keypoints is None else scaled(keypoints, 1 / self.units)
        sides = (self.units * source, self.units * target)
        return self.inner(*sides, known, sigma=sigma, count=count, key=key)


def coupling_in_units(
    coupling: AbstractCoupling, units: Float[np.ndarray, " dim"]
) -> AbstractCoupling:
    """The built-in costs measure distance in units of the noise, and so stay as they are."""
    if np.all(units == 1):
        return coupling
    if type(coupling) is EntropicCoupling and coupling.cost is not None:
        return dataclasses.replace(coupling, cost=_Cost(coupling.cost, units))
    return coupling if type(coupling) in _BUILT_IN else _Coupling(coupling, units)
