"""How far an SDE is from the Schrödinger bridge between its own two ends, from its own paths.

The bridge's control is σ²∇ log ψ, so its log-density L against the prior is log ψ at a path's end
less log ψ at its start. Paths that share both ends therefore share L, and half the variance of L
among them estimates the Kullback–Leibler divergence from the bridge.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.integrate import trapezoid
from scipy.linalg import helmert

from .._arrays import random
from .._arrays.devices import to_host
from .._arrays.types import (
    HostPoints,
    HostTimes,
    Sigma,
    scalar,
)
from .._problem import Problem
from .._reference.grids import step_grid
from .._reference.stiffness import MOST_STEPS
from .._sde.controlled import ControlledDrift
from .._sde.guided import GuidedSDE
from .._sde.simulation import Simulator
from .._stats.distances import squared_distances
from .._stats.ridge import Ridge
from .densities import SIBLINGS, controlled_log_densities, log_densities

_LAST_TIME = 0.93  # Later, a drift is too steep to integrate between the siblings.
_LEAST_STEPS, _FINER = 32, 4
_LEAST_SPREAD, _MOST_CROSSED = 1e-3, 24
_BUMPS, _RIDGES = 48, 10.0 ** np.array([-2, -1, 0, 1, 2, 9])
_MOST_SHIFT, _MOST_BOUND = 0.03, 0.5  # They part the fits of the benchmark "gaps".


class Gap(NamedTuple):
    """The divergence, and what it does to the population. With little noise, many nats do little.

    Both effects are squared distances, as a share of the population's variance.

    Attributes:
        shift: How far the means and spreads would move, were the paths reweighted to the bridge.
        bound: Talagrand's bound on any move half way. It also sees mass that is in the wrong mode.
        from_prior: An estimate of the nats that Gaussian bridges may lose to an uneven prior.
    """

    nats: float
    shift: float
    bound: float
    from_prior: float = np.inf

    @property
    def is_large(self) -> bool:
        """Whether the population is likely to be visibly off on the way."""
        return self.shift > _MOST_SHIFT or self.bound > _MOST_BOUND

    @property
    def faults_bridges(self) -> bool:
        """Whether better bridges are worth trying, before chance takes the gap past its limit.

        The shift is no guide: it also follows an early coupling, which the next rounds mend. Nor
        can better bridges remove more than the prior causes: the rest is the network's error.
        """
        share = self.from_prior / self.nats if self.from_prior < self.nats else 1.0
        return share * self.bound > _MOST_BOUND / 2


def _among_siblings(values: np.ndarray) -> np.ndarray:
    """Orthonormal differences, from which any function of the start is gone."""
    grouped = values.reshape(-1, SIBLINGS, *values.shape[1:]).astype(np.float64)
    return np.einsum("ck,gk...->gc...", helmert(SIBLINGS), grouped).reshape(-1, *values.shape[1:])


def _bumps(z: HostPoints, sharpnesses: tuple[float, ...]) -> list[np.ndarray]:
    distances = squared_distances(z, z[::SIBLINGS][:_BUMPS])
    return [np.exp(-sharpness * distances) for sharpness in sharpnesses]


def _unexplained(
    logs: Float[np.ndarray, " n"], features: Float[np.ndarray, "n features"]
) -> Float[np.ndarray, " _m"]:
    """What no function of the end explains, on rows left out.

    The closing lines cross places that no path visits, where the drift may be anything.
    """
    residuals = Ridge(_among_siblings(features), _RIDGES).left_out(_among_siblings(logs[:, None]))
    return min(residuals[..., 0], key=_divergence)


def _divergence(residuals: Float[np.ndarray, " _m"]) -> float:
    """Half the variance. A rare, large error adds only its size, as it does to the divergence."""
    sizes = np.abs(residuals)
    bulk = np.minimum(sizes, max(4.5 * np.median(sizes), 2.0))
    return float(np.mean(bulk**2 / 2 + sizes - bulk))


def _shift(residuals: Float[np.ndarray, " _m"], places: Float[np.ndarray, "n times dim"]) -> float:
    """At the worst time. A weight moves a mean by its covariance with it, less that of chance."""
    moments = _among_siblings(np.stack([places, places**2 / 2], axis=3))
    products = residuals[:, None, None, None] * moments
    products = products.reshape(-1, SIBLINGS - 1, *moments.shape[1:]).mean(1)  # For each start.
    squares = products.mean(0) ** 2 - products.var(0, ddof=1) / len(products)
    return float(squares.sum(2).mean(1).max())


def _from_prior(drifts: Float[np.ndarray, "n nodes dim"], grid: HostTimes) -> float:
    """Girsanov's divergence of the prior from a drift that any spline follows.

    That drift is shared by the siblings, and is a cubic in time. `drifts` are in units of σ.
    """
    grouped, powers = drifts.reshape(-1, SIBLINGS, *drifts.shape[1:]), np.vander(grid, 4)
    smooth = powers @ np.linalg.pinv(powers) @ grouped.mean(1, keepdims=True)
    squares = np.mean(np.sum((grouped - smooth) ** 2, axis=3), axis=(0, 1))
    return float(trapezoid(squares, grid) / 2 * SIBLINGS / (SIBLINGS - 1))


class _Paths(NamedTuple):
    """Siblings in turn: L, the columns that vary, and features of the ends that may explain L."""

    logs: Float[np.ndarray, " n"]
    places: Float[np.ndarray, "n nodes dim"]
    features: Float[np.ndarray, "n features"]
    from_prior: float = np.inf


def _own_paths(
    problem: Problem, sde: GuidedSDE, noise: Sigma, grid: HostTimes, key: PRNGKeyArray
) -> _Paths:
    keys = random.stream(key)
    rows = problem.initial.draw(next(keys), 128 if len(noise) <= 16 else 64).repeat(SIBLINGS)
    drift = sde.learned.without_idle_parts(in_training=True)
    drift, prior, costs = to_host((drift, sde.prior, problem.control.costs))
    starts = problem.initial.rows[rows], problem.initial.conditions_of(rows)
    sizes = (scalar(problem.order), problem.sigma, noise)
    logs, offsets, drifts = to_host(
        log_densities(drift, prior, costs, *sizes, *starts, grid, next(keys))
    )
    ends = offsets[:, -1]
    z = (ends - ends.mean(0)) / (np.sqrt(ends.var(0).sum()) or 1.0)
    return _Paths(
        logs,
        offsets[..., noise > 0],
        np.hstack([z, z**2, *_bumps(z, (1, 8))]),
        np.inf if costs else _from_prior(drifts / problem.sigma, grid),
    )


def _controlled_paths(
    problem: Problem, drift: ControlledDrift, grid: HostTimes, key: PRNGKeyArray
) -> _Paths:
    """No line can close these in every direction, so more is left to the regression."""
    keys = random.stream(key)
    rows = problem.initial.draw(next(keys), 384).repeat(SIBLINGS)
    drift, costs = to_host((drift.without_idle_parts(in_training=True), problem.control.costs))
    starts = problem.initial.rows[rows], problem.initial.conditions_of(rows)
    logs, paths, closing = to_host(
        controlled_log_densities(drift, costs, *starts, grid, next(keys))
    )
    places = np.nan_to_num(drift.diffusion.space.embedded(paths)).astype(np.float64)
    places = places[..., places[:, -1].std(0) > _LEAST_SPREAD * problem.sigma]
    basis, sizes, _ = np.linalg.svd(places[:, -1] - places[:, -1].mean(0), full_matrices=False)
    z = basis[:, sizes > _LEAST_SPREAD * sizes[0]]
    z = z * np.sqrt(len(z) / z.shape[1])
    first, second = np.triu_indices(min(z.shape[1], _MOST_CROSSED), 1)
    polynomials = 3 * np.hstack([z, z**2, z[:, first] * z[:, second], z**3])
    features = [polynomials, *_bumps(z, (0.5, 2, 8)), 3 * np.nan_to_num(closing)[:, None]]
    return _Paths(logs, places, np.hstack(features))


def measure_gap(problem: Problem, sde: GuidedSDE, simulator: Simulator, key: PRNGKeyArray) -> Gap:
    """For a Markov SDE in standard coordinates, under costs that ignore the other particles."""
    keys = random.stream(key)
    if sde.learned.closed_form is not None:  # A mixture of bridges is itself a bridge.
        return Gap(0.0, 0.0, 0.0)
    steps = max(simulator.steps_for(sde), _LEAST_STEPS)
    # A control that holds paths on a thin set is too sharp to integrate at the solver's own steps.
    grid = step_grid(steps if sde.learned.diffusion is None else min(_FINER * steps, MOST_STEPS))
    grid = grid[grid <= _LAST_TIME]
    with np.errstate(all="ignore"):
        if isinstance(sde.learned, ControlledDrift):
            paths = _controlled_paths(problem, sde.learned, grid, next(keys))
        else:
            paths = _own_paths(problem, sde, simulator.sigma, grid, next(keys))
    logs, places, features, from_prior = paths
    if not np.isfinite(logs).all():
        return Gap(np.inf, np.inf, np.inf)
    residuals = _unexplained(logs, features)
    nats, nodes = _divergence(residuals), np.abs(grid[:, None] - [0.25, 0.5, 0.75]).argmin(0)
    places = (places[:, nodes] - places[:, nodes].mean(0)) / places[:, nodes].std(0)
    of_noise = min(np.mean(_among_siblings(places[:, 1]) ** 2), 1)
    bound = float(2 * nats * of_noise / places.shape[2])
    return Gap(nats, _shift(residuals, places), bound, from_prior)
