"""When to stop. The bridge is the one pairing that a round leaves as it is."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from .._diagnostics.history import CONVERGED, Round, sign_of_movement
from .._problem import Pairs, Problem
from .._sde.guided import GuidedSDE
from .._sde.simulation import Simulator
from .._stats.regression import explained_variance

_COMPARED_PAIRS = 8192

# How far a round moved the pairing, and whether another would leave it; None if not measured.
Progress = tuple[float | None, bool | None]


def pairing_change(
    problem: Problem, sde: GuidedSDE, pairs: Pairs, simulator: Simulator, key: PRNGKeyArray
) -> float:
    """How far the SDE moves the mean end of a start from that of the pairs it was trained on."""
    starts, ends = pairs.starts[:_COMPARED_PAIRS], pairs.ends[:_COMPARED_PAIRS]
    variance = ends.var(0, dtype=np.float64).sum()
    # A side narrower than a step's noise, such as one point, has no pairing to speak of.
    least = ends.shape[1] * float(problem.sigma) ** 2 / simulator.steps
    conditions = None if pairs.conditions is None else pairs.conditions[:_COMPARED_PAIRS]
    moves = problem.space.shortest(simulator.ends(sde, starts, key, conditions) - ends)
    if problem.control.diffusion is None:
        return explained_variance(starts, moves) / max(variance, least)
    # Columns that differ in kind, as places and velocities do, must each be right.
    variances = np.maximum(ends.var(0, dtype=np.float64), least / ends.shape[1])
    seen = problem.space.embedded(starts)
    return max(explained_variance(seen, moves[:, [j]]) / each for j, each in enumerate(variances))


class AbstractStopping(eqx.Module):
    """Measures each round, and says when there have been enough. There are at most `rounds`."""

    rounds: eqx.AbstractVar[int]

    @abc.abstractmethod
    def measure(self, index: int, pairs: Pairs, change: Callable[[], float]) -> Progress:
        """For the round of this number, which trained on `pairs`. `change` takes a simulation."""

    @abc.abstractmethod
    def is_done(self, rounds: Sequence[Round]) -> bool: ...


class FixedRounds(AbstractStopping):
    rounds: int

    def measure(self, index: int, pairs: Pairs, change: Callable[[], float]) -> Progress:
        return None, None

    def is_done(self, rounds: Sequence[Round]) -> bool:
        return len(rounds) >= self.rounds


class UntilUnchanged(AbstractStopping):
    """For the plain bridge, whose first pairs are nearly right: until no round changes them."""

    rounds: int

    def measure(self, index: int, pairs: Pairs, change: Callable[[], float]) -> Progress:
        is_last = index >= self.rounds - 1
        return None, None if is_last else bool(pairs.are_exact or change() <= CONVERGED)

    def is_done(self, rounds: Sequence[Round]) -> bool:
        is_settled = len(rounds) >= 2 and all(record.is_settled for record in rounds[-2:])
        return is_settled or len(rounds) >= self.rounds


class UntilConverged(AbstractStopping):
    """For a prior or costs: until the pairing and the energy rest, after at `least` so many."""

    rounds: int
    least: int
    sigma: float

    def measure(self, index: int, pairs: Pairs, change: Callable[[], float]) -> Progress:
        return change(), None

    def is_done(self, rounds: Sequence[Round]) -> bool:
        changes, energies = [r.pairing_change for r in rounds], [r.energy for r in rounds]
        has_converged = sign_of_movement(changes, energies, self.sigma) is None
        return len(rounds) >= (self.least if has_converged else self.rounds)
