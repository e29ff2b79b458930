"""A round's first step: who goes where."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints, Indices
from .._data.encoding import Encoded
from .._problem import Pairs, Problem
from .._sde.anchoring import AbstractPairedAnchoring, Markov, StraightFrame
from .._sde.guided import GuidedSDE
from .._sde.router import AbstractRouter, draw_itineraries
from .._sde.simulation import Simulator


class AbstractPairs(eqx.Module):
    """Draws one direction's pairs."""

    @abc.abstractmethod
    def __call__(self, problem: Problem, opposite: GuidedSDE | None, key: PRNGKeyArray) -> Pairs:
        """`opposite` is the other direction's latest SDE, once there is one."""


def _frames(
    problem: Problem,
    anchoring: AbstractPairedAnchoring,
    starts: HostPoints,
    predictions: HostPoints,
    conditions: tuple[Encoded | None, Encoded | None],
) -> StraightFrame:
    conditioning, (at_start, at_end) = problem.conditioning, conditions
    if conditioning is None or at_start is None or at_end is None:
        return anchoring.frames(starts, predictions)
    centred = np.asarray(conditioning.centred(starts, at_start))
    return conditioning.moved(anchoring.frames(centred, predictions), at_start, at_end)


class CoupledPairs(AbstractPairs):
    """Those of a static coupling, which a drift that sees its start keeps.

    Attributes:
        rows: Their rows in the initial marginal and in the terminal one.
        predictions: The anchoring's prediction for each one's end, made without that pair.
    """

    rows: tuple[Indices, Indices]
    anchoring: AbstractPairedAnchoring
    predictions: HostPoints | None = None

    def __call__(self, problem: Problem, opposite: GuidedSDE | None, key: PRNGKeyArray) -> Pairs:
        (i, j), initial, terminal = self.rows, problem.initial, problem.terminal
        starts, conditions = initial.rows[i], (initial.conditions_of(i), terminal.conditions_of(j))
        predictions = starts if self.predictions is None else self.predictions
        frames = _frames(problem, self.anchoring, starts, predictions, conditions)
        is_validation = terminal.is_validation[j]
        return Pairs(starts, terminal.rows[j], self.anchoring, frames, is_validation, conditions[1])


class MappedPairs(AbstractPairs):
    """Each start goes to its prediction, where the terminal samples would only add error."""

    coupled: CoupledPairs

    def __call__(self, problem: Problem, opposite: GuidedSDE | None, key: PRNGKeyArray) -> Pairs:
        keys = random.stream(key)
        pairs = self.coupled(problem, opposite, next(keys))
        # With the noise that gathers on the way, so that the control has nothing to undo.
        noise = problem.sigma * random.normal(next(keys), pairs.ends.shape)
        return pairs._replace(
            ends=self.coupled.predictions + pairs.frames.last + noise,
            is_validation=problem.initial.is_validation[self.coupled.rows[0]],
        )


class SimulatedPairs(AbstractPairs):
    """Real ends, and the starts to which the opposite SDE takes them, as in DSBM.

    Attributes:
        first: The pairs to use while there is no such SDE.
        closed_form: The opposite direction's bridge, if that is known in closed form.
    """

    first: AbstractPairs
    simulator: Simulator
    count: int
    closed_form: GuidedSDE | None = None

    def __call__(self, problem: Problem, opposite: GuidedSDE | None, key: PRNGKeyArray) -> Pairs:
        keys = random.stream(key)
        if (opposite := opposite or self.closed_form) is None:
            return self.first(problem, None, next(keys))
        initial, terminal = problem.initial, problem.terminal
        rows = terminal.draw(next(keys), self.count)
        starts = self.simulator.carry(opposite, terminal, rows, next(keys))
        # The ends of known pairs keep their partners. One with two takes each in turn.
        partners = np.full(len(terminal.rows), -1)
        order = random.permutation(next(keys), len(terminal.known))
        partners[terminal.known[order]] = initial.known[order]
        starts = np.where(partners[rows, None] < 0, starts, initial.rows[partners[rows]])
        conditions = terminal.conditions_of(rows)
        frames = _frames(problem, Markov(), starts, starts, (conditions, conditions))
        pairs = Pairs(starts, terminal.rows[rows], Markov(), frames, terminal.is_validation[rows])
        return pairs._replace(
            conditions=conditions, are_simulated=True, are_exact=self.closed_form is not None
        )


class RoutedPairs(AbstractPairs):
    """Each start draws a route and an end, as it will in the trained model."""

    router: AbstractRouter
    count: int

    def __call__(self, problem: Problem, opposite: GuidedSDE | None, key: PRNGKeyArray) -> Pairs:
        keys = random.stream(key)
        rows = problem.initial.draw(next(keys), self.count)
        drawn = draw_itineraries(self.router, problem.initial.rows[rows], next(keys))
        return Pairs(
            drawn.first, drawn.last, self.router, drawn, problem.initial.is_validation[rows]
        )
