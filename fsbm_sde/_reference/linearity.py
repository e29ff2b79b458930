"""Finds out from its values whether a prior is linear, and whether it mixes coordinates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints
from .population import depends_on_population
from .priors import AbstractPrior, Brownian
from .stiffness import drifts_at

_PROBES = 512
_ROUNDING = 1e-5


class Linearity(NamedTuple):
    linear: bool
    diagonal: bool


def probes(
    source: HostPoints, target: HostPoints, sigma: float, count: int, key: PRNGKeyArray
) -> HostPoints:
    """Points on and about the straight ways between the two sides."""
    keys = random.stream(key)
    x0, x1 = (x[random.integers(next(keys), len(x), count)] for x in (source, target))
    points = (
        x0
        + random.uniform(next(keys), (count, 1)) * (x1 - x0)
        + sigma * random.normal(next(keys), x0.shape)
    )
    return points.astype(np.float32)


def linearity(
    prior: AbstractPrior, source: HostPoints, target: HostPoints, sigma: float, key: PRNGKeyArray
) -> Linearity:
    """As far as probes show."""
    if type(prior) is Brownian:
        return Linearity(True, True)
    if depends_on_population(prior):
        return Linearity(False, False)
    keys = random.stream(key)
    a, b = np.split(probes(source, target, sigma, 2 * _PROBES, next(keys)), 2)
    from_a = random.uniform(next(keys), a.shape) < 0.5
    points = np.stack([a, b, (a + b) / 2, np.where(from_a, a, b)])
    drifts = np.asarray(drifts_at(prior, random.uniform(next(keys), _PROBES), points), np.float64)
    if not np.isfinite(drifts).all():
        return Linearity(False, False)
    at_a, at_b, between, crossed = drifts
    slack = _ROUNDING * np.abs(drifts).max()
    linear = bool(np.abs(between - (at_a + at_b) / 2).max() <= slack)
    return Linearity(linear, bool(np.abs(crossed - np.where(from_a, at_a, at_b)).max() <= slack))
