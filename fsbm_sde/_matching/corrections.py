"""What a round does with its SDE once the drift is matched: its corrections."""

import abc
import dataclasses
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.devices import to_host
from .._arrays.types import AnyArray, HostPoints, Points, Time
from .._problem import Problem
from .._reference.grids import table_times
from .._reference.population import freeze
from .._reference.priors import AbstractPrior
from .._sde.drift import Baseline, Drift
from .._sde.guided import GuidedSDE
from .._sde.simulation import SIMULATION_BLOCK, Simulator

_MOST_STRETCH = 0.1  # A larger error is one of shape, which no stretch mends.
_MOST_NUMBERS, _MOST_PARTICLES = 2**20, 16384  # Of a population that is kept at every table time.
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


class AbstractCorrection(eqx.Module):
    @abc.abstractmethod
    def __call__(self, problem: Problem, sde: GuidedSDE, key: PRNGKeyArray) -> GuidedSDE:
        """The corrected SDE."""


class SpreadCorrection(AbstractCorrection):
    """Stretches the SDE, so that it carries the initial marginal to the terminal one's spread.

    A network smooths what it learns, and its particles end a few percent too close together. Each
    round would inherit that error and add its own.

    Attributes:
        count: The particles on which the spread is measured.
        since: The time from which the stretch grows.
        trusts_baseline: Whether to leave a drift alone whose network was skipped.
    """

    simulator: Simulator
    count: int
    since: float = 0.0
    trusts_baseline: bool = True

    def _found_and_wanted(
        self, problem: Problem, sde: GuidedSDE, key: PRNGKeyArray
    ) -> tuple[HostPoints, HostPoints]:
        """Outputs, and the rows that they should be like; both less any condition's mean."""
        keys = random.stream(key)
        initial, terminal = problem.initial, problem.terminal
        if initial.groups is None:
            starts = initial.draw(next(keys), self.count)
            return self.simulator.carry(sde, initial, starts, next(keys)), terminal.unweighted()
        starts, goal = problem.some_rows(self.count, next(keys))
        starts = np.tile(starts, self.count // len(starts))
        found = self.simulator.carry(sde, initial, starts, next(keys))
        wanted = terminal.rows[goal] - problem.terminal_means(terminal, goal)
        return found - problem.terminal_means(initial, starts), wanted

    def __call__(self, problem: Problem, sde: GuidedSDE, key: PRNGKeyArray) -> GuidedSDE:
        drift = cast(Drift, sde.learned)
        if self.trusts_baseline and not drift.uses_network:
            return sde
        log = log_stretch(*self._found_and_wanted(problem, sde, key), drift.baseline.mean[-1])
        drift = dataclasses.replace(drift, baseline=stretched(drift.baseline, log, self.since))
        return dataclasses.replace(sde, learned=drift)


@eqx.filter_jit
def _on_paths(prior: AbstractPrior, paths: Float[AnyArray, "n nodes dim"]) -> AbstractPrior:
    def population_at(t: Time) -> Points:
        return paths[:, jnp.argmin(jnp.abs(table_times() - t))]

    return freeze(prior, jnp.asarray(table_times()), population_at)


class FrozenField(AbstractCorrection):
    """Freezes a population prior anew, on the particles that this SDE itself carries.

    The control is the drift less this prior, so the field must be the one that a large live
    population would really make.
    """

    simulator: Simulator

    def __call__(self, problem: Problem, sde: GuidedSDE, key: PRNGKeyArray) -> GuidedSDE:
        keys = random.stream(key)
        side, times = problem.initial, table_times()[:: problem.order]
        count = np.clip(_MOST_NUMBERS // side.rows.shape[1], SIMULATION_BLOCK, _MOST_PARTICLES)
        rows = side.draw(next(keys), int(count))
        paths = self.simulator.paths(
            sde, side.rows[rows], times, next(keys), side.conditions_of(rows)
        )
        return dataclasses.replace(sde, prior=to_host(_on_paths(sde.prior, paths)))
