"""What a fit solves, in standard coordinates; and the pairs that its rounds pass along."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from ._arrays import random
from ._arrays.types import Direction, HostPoints, Indices, Scalar
from ._data.encoding import Encoded
from ._data.groups import same_mix
from ._data.marginal import Marginal
from ._objective.lagrangian import ControlProblem
from ._reference.priors import AbstractPrior
from ._reference.space import StateSpace
from ._sde.anchoring import AbstractAnchoring, AbstractFrame, Conditioning
from ._sde.drift import ConstantColumns, Drift
from ._sde.guided import GuidedSDE


class Problem(eqx.Module):
    """Carry one marginal to another, at the least cost. This is one direction's view of it.

    Attributes:
        initial: The marginal that this direction leaves.
        terminal: The one that it should reach.
        control: The prior, the noise, the objective and the keypoints, always in forward time.
        conditioning: Each marginal's mean given the condition; None without conditions.
        constants: Any columns that are constant on both sides.
        widths_differ: Whether zeros fill up the narrower of the two.
    """

    initial: Marginal
    terminal: Marginal
    control: ControlProblem
    conditioning: Conditioning | None
    constants: ConstantColumns | None
    widths_differ: bool
    direction: Direction = "forward"

    def towards(self, direction: Direction) -> "Problem":
        if direction == self.direction:
            return self
        return dataclasses.replace(
            self,
            initial=self.terminal,
            terminal=self.initial,
            conditioning=self.conditioning and self.conditioning.reversed(),
            constants=self.constants and self.constants.reversed(),
            direction=direction,
        )

    @property
    def order(self) -> int:
        """The step of a slice that turns forward order into this direction's, or back."""
        return 1 if self.direction == "forward" else -1

    @property
    def sigma(self) -> Scalar:
        return self.control.sigma

    @property
    def space(self) -> StateSpace:
        diffusion = self.control.diffusion
        return diffusion.space if diffusion else StateSpace.euclidean(self.initial.rows.shape[1])

    def sde(self, drift: Drift, prior: AbstractPrior) -> GuidedSDE:
        """This direction's SDE, from a drift that knows only the bridges that it was fitted to."""
        drift = dataclasses.replace(
            drift,
            conditioning=self.conditioning,
            constants=self.constants,
            starts_at_prediction=self.widths_differ or None,
        )
        return GuidedSDE(drift, prior, self.direction)

    def terminal_means(self, side: Marginal, rows: Indices) -> HostPoints:
        """The terminal mean under the condition of each of these rows; zero if they have none."""
        if self.conditioning is None or side.conditions is None:
            return np.zeros((len(rows), side.rows.shape[1]), np.float32)
        return self.conditioning.terminal(side.conditions[rows])

    def alike(
        self, starts: Indices, goal: Indices, most: tuple[int, int]
    ) -> tuple[Indices, Indices]:
        """The first of these rows of the two marginals, with the same mix of groups on both."""
        if self.initial.groups is None or self.terminal.groups is None:
            return starts[: most[0]], goal[: most[1]]
        ours, theirs = same_mix(self.initial.groups[starts], self.terminal.groups[goal], min(most))
        return starts[ours], goal[theirs]

    def some_rows(self, most: int, key: PRNGKeyArray) -> tuple[Indices, Indices]:
        """Random rows of the two marginals, such that the first should be carried to the second."""
        keys = random.stream(key)
        starts, goal = (
            random.permutation(next(keys), side.own) for side in (self.initial, self.terminal)
        )
        return self.alike(starts, goal, (most, most))


class Pairs(NamedTuple):
    """Who goes where in one round, in that round's own direction.

    Attributes:
        anchoring: What the drift will know of a particle's start.
        frames: The moving origin that it gives each of these particles.
        is_validation: The pairs that only validate.
        conditions: Those of the ends, if there are any.
        are_simulated: Whether the opposite SDE made the starts, from real ends.
        are_exact: Whether they are known to be the bridge's own.
    """

    starts: HostPoints
    ends: HostPoints
    anchoring: AbstractAnchoring
    frames: AbstractFrame
    is_validation: Bool[np.ndarray, " n"]
    conditions: Encoded | None = None
    are_simulated: bool = False
    are_exact: bool = False

    def some(self, rows: Indices | slice) -> "Pairs":
        names = ("starts", "ends", "frames", "is_validation", "conditions")
        fields = {name: getattr(self, name) for name in names}
        return self._replace(**jax.tree.map(lambda values: values[rows], fields))
