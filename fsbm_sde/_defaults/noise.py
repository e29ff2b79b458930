"""Looks for coordinates and a clock in which the user's noise is σ in every direction."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.devices import to_host
from .._arrays.types import HostPoints, as_float32
from .._reference.clock import TICKS, Clock
from .._reference.coordinates import AbstractCoordinates, Rescaling, Whitening
from .._reference.lamperti import Lamperti
from .._reference.noise import AbstractNoise, dependence, noises_at, variances_at
from .._reference.priors import AbstractPrior, Brownian
from .._reference.stiffness import drifts_at
from .units import PerColumn

_PROBES, _MOST_NUMBERS = 512, 2**23
_ROUNDING = 1e-4
_LEAST_EIGENVALUE = 1e-4  # Of the noise's correlations. Below it, a direction has next to none.
_MOST_BEYOND = 0.002  # The share of the samples that may lie at a boundary.
_MOST_CROWDING = 4.0  # The prior's drift in standard time, at its greatest, over its mean.


class Flattening(NamedTuple):
    """What makes a noise constant, and its size then."""

    coordinates: AbstractCoordinates
    clock: Clock | None
    sigma: float

    @property
    def reason(self) -> str:
        changes = ["a change of clock"] * (self.clock is not None)
        changes += ["Lamperti's coordinates"] * isinstance(self.coordinates, Lamperti)
        changes += ["a change of basis"] * isinstance(self.coordinates.linear, Whitening)
        return f"made constant by {' and '.join(changes)}" if changes else ""


def _agree(first: np.ndarray, second: np.ndarray, size: np.ndarray) -> bool:
    """Probes may lie outside the noise's domain."""
    return not np.any(np.abs(first - second) > _ROUNDING * size)


def _correlation(
    noise: AbstractNoise, x: HostPoints, sizes: PerColumn, t: float, key: PRNGKeyArray
) -> np.ndarray | None:
    """R, if the covariance is c(t)² D(x) R D(x), where each entry of D reads one column."""
    keys, dim = random.stream(key), x.shape[1]
    count = int(np.clip(_MOST_NUMBERS // dim**2, 4, _PROBES))
    first, second = x[random.integers(next(keys), len(x), (2, 2 * count))]
    # Every other probe lies beyond the samples, where a size may have changed its sign.
    is_beyond = np.arange(2 * count)[:, None] % 2
    points = first + random.uniform(next(keys), (2 * count, 1)) * (second - first)
    a, b = np.split(points + is_beyond * sizes * random.normal(next(keys), points.shape), 2)
    from_a = random.uniform(next(keys), a.shape) < 0.5
    ts = random.uniform(next(keys), count)
    centre = np.median(x, axis=0)

    def covariances(ts: np.ndarray | float, points: np.ndarray) -> np.ndarray:
        ts, points = as_float32(ts + np.zeros(count)), as_float32(points + np.zeros(a.shape))
        g = np.asarray(noises_at(noise, ts, points), np.float64)
        return g @ g.swapaxes(1, 2)

    def diagonal(matrices: np.ndarray) -> np.ndarray:
        return np.diagonal(matrices, 0, -2, -1)

    at_a, usual = covariances(t, a), covariances(t, centre)[0]
    if not diagonal(usual).all():
        return None
    correlation = usual / np.sqrt(np.outer(diagonal(usual), diagonal(usual)))
    products = np.sqrt(diagonal(at_a)[:, None] * diagonal(at_a)[..., None])
    pace = covariances(ts, centre)[:, :1, :1] / usual[0, 0]
    crossed = np.where(from_a, diagonal(at_a), diagonal(covariances(t, b)))
    found, expected = covariances(ts, a), pace * products * correlation
    separates = (
        _agree(np.abs(found), np.abs(expected), pace * products)
        and _agree(found[::2], expected[::2], (pace * products)[::2])
        and _agree(diagonal(covariances(t, np.where(from_a, a, b))), crossed, crossed)
        and np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE
    )
    return correlation if separates else None


def _keeps_pace(prior: AbstractPrior, clock: Clock, x: HostPoints) -> bool:
    """Whether the drift still acts over a fair part of standard time, as a spline needs it to."""
    if type(prior) is Brownian:
        return True
    rows = random.spread_out(x, 16)[:, None].repeat(len(TICKS), axis=1)
    strengths = np.abs(np.asarray(drifts_at(prior, TICKS, rows))).mean((0, 2))
    return bool(np.all(strengths < _MOST_CROWDING * strengths.mean() * clock.paces + 1e-30))


def _stays_inside(
    coordinates: Lamperti, prior: AbstractPrior, x: HostPoints, sizes: PerColumn
) -> bool:
    """Whether paths keep off any boundary: they start far from it, or the prior repels them."""
    low, high = coordinates.limits
    ours = coordinates.linear.users(coordinates.standard(x))
    distances = np.stack([ours - low, high - ours]) / sizes
    edges, ts = coordinates.places[[0, -1]], as_float32([0.5])
    inwards = (
        np.asarray(drifts_at(prior, ts, edges[:, None]))[:, 0] - coordinates.corrections[[0, -1]]
    )
    is_repelled = inwards * np.array([[1], [-1]]) > 0
    crossings = np.exp(-2 * distances**2).mean(1)  # Of a Brownian bridge.
    is_safe = (is_repelled | (crossings < _MOST_BEYOND)) & np.isfinite(coordinates.places).all()
    return bool(is_safe.all() and np.mean(np.any(distances < 1e-4, axis=(0, 2))) <= _MOST_BEYOND)


def flattening(
    noise: AbstractNoise, prior: AbstractPrior, x: HostPoints, sizes: PerColumn, key: PRNGKeyArray
) -> Flattening | None:
    """None where there is none. The prior and the noise are in a time from 0 to 1."""
    (on_time, on_place), clock, t = dependence(noise, x.shape[1]), None, 0.5
    if on_time:
        centres = np.median(x, axis=0)[None].repeat(len(TICKS), axis=0)
        variances = np.asarray(variances_at(noise, TICKS, centres)[0]).sum(1)
        if not (np.isfinite(variances).all() and variances.any()):
            return None
        t = float(TICKS[variances.argmax()])
        clock = Clock.of(variances) if np.ptp(variances) > _ROUNDING * variances.max() else None
    with np.errstate(all="ignore"):
        correlation = _correlation(noise, x, sizes, t, key)
    if correlation is None or (clock is not None and not _keeps_pace(prior, clock, x)):
        return None
    pace = 1.0 if clock is None else clock.paces.max()

    def profile(rows: HostPoints) -> tuple[HostPoints, HostPoints]:
        values, slopes = to_host(variances_at(noise, np.full(len(rows), t, np.float32), rows))
        return values / pace, slopes / pace

    sizes = sizes if on_place else np.sqrt(profile(x[:1])[0][0].astype(np.float64))
    sigma = float(np.sqrt(np.mean(sizes**2)))
    linear: AbstractCoordinates = Rescaling(as_float32(sizes / sigma))
    if np.abs(correlation - np.eye(len(sizes))).max() > _ROUNDING:
        linear = Whitening.of(correlation * np.outer(sizes, sizes) / sigma**2)
    if not on_place:
        return Flattening(linear, clock, sigma)
    with np.errstate(all="ignore"):
        if not np.all(profile(x)[0] > 0):
            return None
        coordinates = Lamperti.of(profile, x, sizes, linear)
        is_sound = _stays_inside(coordinates, prior, x, sizes)
    return Flattening(coordinates, clock, sigma) if is_sound else None
