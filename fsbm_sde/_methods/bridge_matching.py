"""The algorithm: iterative Markovian fitting, in which each round is one bridge matching.

With Brownian bridges this is DSBM (Shi et al. 2023). With bridges that minimise state costs it is
GSBM, and with the feedback term among them it is FSBM, whose Algorithm 1 is `BridgeMatching`.
"""

import abc
import contextlib
import functools
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.types import DIRECTIONS, Direction
from .._bridges.kinds import AbstractBridges, Ends
from .._coupling.pairs import AbstractPairs
from .._diagnostics.arrival import SCORED_ROWS
from .._diagnostics.history import Round
from .._matching.corrections import AbstractCorrection
from .._matching.energy import energy_on_bridges
from .._matching.matching import Matching
from .._problem import Pairs, Problem
from .._reference.population import frozen_between
from .._reference.priors import AbstractPrior
from .._sde.guided import GuidedSDE
from .._sde.simulation import Simulator
from .._stats.distances import energy_distance
from .stopping import AbstractStopping, pairing_change


class Trained(NamedTuple):
    """What one round made, and how.

    Attributes:
        losses: The matching loss at even intervals, on training rows and on validation rows.
        lagrangian: The bridges' mean objective; None where they needed no fitting.
        energy: The control's; None if it is the last round's, whose bridges these are too.
        pairs: Those that it was trained on; None if the SDE's pairing is exact anyway.
        seconds: Time by phase. That of "splines" goes to the bridges, whatever their kind.
    """

    sde: GuidedSDE
    steps: int
    losses: Float[np.ndarray, "checks 2"]
    lagrangian: float | None
    energy: float | None
    pairs: Pairs | None
    seconds: dict[str, float]


class AbstractMethod(eqx.Module):
    """Trains one direction for one round."""

    @abc.abstractmethod
    def __call__(
        self,
        problem: Problem,
        previous: GuidedSDE | None,
        opposite: GuidedSDE | None,
        key: PRNGKeyArray,
    ) -> Trained:
        """`previous` and `opposite` are this direction's latest SDE and the other's, if any."""


class BridgeMatching(AbstractMethod):
    """Draws pairs, joins each by a bridge, and regresses one drift on all the bridges."""

    draw_pairs: AbstractPairs
    fit_bridges: AbstractBridges
    matching: Matching
    corrections: tuple[AbstractCorrection, ...] = ()

    def __call__(
        self,
        problem: Problem,
        previous: GuidedSDE | None,
        opposite: GuidedSDE | None,
        key: PRNGKeyArray,
    ) -> Trained:
        keys = random.stream(key)
        clock = Stopwatch()
        with clock("simulation"):
            pairs = self.draw_pairs(problem, opposite, next(keys))
        with clock("splines"):
            ends = Ends.of(pairs, problem.direction)
            prior = _frozen_prior(problem, ends, opposite, next(keys))
            paths, objectives = self.fit_bridges(ends, prior, next(keys))
        with clock("matching"):
            in_own_time = paths if problem.direction == "forward" else paths.reversed()
            sde, losses, steps = self.matching(
                problem, pairs, in_own_time, prior, previous, next(keys)
            )
        with clock("simulation"):
            for correct in self.corrections:
                sde = correct(problem, sde, next(keys))
            energy = energy_on_bridges(problem, sde, opposite, paths, pairs, next(keys))
        lagrangian = None if objectives is None else float(objectives.mean())
        return Trained(sde, steps, losses, lagrangian, energy, pairs, clock.seconds)


def _frozen_prior(
    problem: Problem, ends: Ends, opposite: GuidedSDE | None, key: PRNGKeyArray
) -> AbstractPrior:
    """The prior, with any population's field frozen: by the last round, or else on these pairs."""
    if opposite is not None:
        return opposite.prior
    return frozen_between(problem.control.prior, ends.x0, ends.x1, problem.sigma, key)


class Stopwatch:
    """Adds up the time spent in each phase."""

    def __init__(self, seconds: dict[str, float] | None = None):
        self.seconds = dict.fromkeys(("simulation", "splines", "matching"), 0.0) | (seconds or {})

    @contextlib.contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[phase] += time.perf_counter() - began


class MarkovianFitting(eqx.Module):
    """Trains the two directions in turn. A Markov drift learns from the other one's pairs.

    Attributes:
        methods: One for each direction.
        warm_start: The SDEs from whose networks each direction's first round goes on, if any.
    """

    methods: dict[Direction, AbstractMethod]
    stopping: AbstractStopping
    simulator: Simulator
    warm_start: dict[Direction, GuidedSDE] = eqx.field(default_factory=dict)

    def step(
        self,
        problem: Problem,
        sdes: Mapping[Direction, GuidedSDE | None],
        index: int,
        key: PRNGKeyArray,
    ) -> tuple[GuidedSDE, Round]:
        """The round of this number, from each direction's latest SDE. Even ones go forward."""
        keys = random.stream(key)
        direction, other = DIRECTIONS[index % 2], DIRECTIONS[1 - index % 2]
        problem = problem.towards(direction)
        previous = sdes[direction] or self.warm_start.get(direction)
        trained = self.methods[direction](problem, previous, sdes[other], next(keys))
        sde, clock = trained.sde, Stopwatch(trained.seconds)
        with clock("simulation"):
            starts, goal = problem.some_rows(SCORED_ROWS, next(keys))
            outputs = self.simulator.carry(sde, problem.initial, starts, next(keys))
            distance = energy_distance(outputs, problem.terminal.rows[goal])
            change, is_settled = None, True  # Unless it was trained, its pairing is exact.
            if (pairs := trained.pairs) is not None:
                moved = functools.partial(
                    pairing_change, problem, sde, pairs, self.simulator, next(keys)
                )
                change, is_settled = self.stopping.measure(index, pairs, moved)
        return sde, Round(
            index=index,
            direction=direction,
            steps=trained.steps,
            uses_network=bool(sde.learned.uses_network),
            losses=trained.losses[:, 0],
            validation_losses=trained.losses[:, 1],
            lagrangian=trained.lagrangian,
            distance=distance,
            pair_error=None,
            seconds=clock.seconds,
            energy=trained.energy,
            pairing_change=change,
            uses_closed_form=sde.learned.closed_form is not None,
            is_settled=is_settled,
            is_steered=sde.learned.is_steered,
        )

    def is_done(self, rounds: Sequence[Round]) -> bool:
        return self.stopping.is_done(rounds)
