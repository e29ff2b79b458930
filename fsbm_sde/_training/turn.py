"""A round's point of view: its direction, its sides, its randomness and its clocks."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from .._arrays.checks import check_finite
from .._arrays.devices import block_rows
from .._arrays.threads import meanwhile
from .._arrays.types import Direction, HostPaths, HostPoints, HostTimes
from .._coupling.base import Rows
from .._coupling.groups import same_mix
from .._defaults.settings import Settings
from .._objective.in_units import prior_in_units
from .._sde.drift import Network
from .._sde.encoding import Encoded
from .._sde.guided import GuidedSDE
from .._sde.layout import PriorInUnits
from .._sde.simulation import SIMULATION_BLOCK, simulate_guided
from .._sde.solve import build_solver
from .fit_state import Setup, Side, State

_MOST_DIM_FOR_WHOLE_BLOCKS = 64


def in_training_units(sde: GuidedSDE, units: Float[np.ndarray, " dim"]) -> GuidedSDE:
    drift = dataclasses.replace(sde.learned, layout=None)
    return GuidedSDE(drift, prior_in_units(sde.prior, units), sde.direction)


@dataclasses.dataclass(frozen=True, eq=False)
class Turn:
    """One direction's turn to be trained.

    Attributes:
        leaving: The side that its particles start from.
        arriving: The side that they should reach.
        network: The network to go on from.
        opposite: The other direction's latest SDE. In the first round None, or its closed form.
        rng: Follows from the fit's key and the round's index alone.
        seconds: Time by phase, so far.
    """

    setup: Setup
    index: int
    direction: Direction
    leaving: Side
    arriving: Side
    network: Network
    opposite: GuidedSDE | None
    rng: np.random.Generator
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)

    @classmethod
    def after(cls, state: State) -> "Turn":
        return cls.of(state, len(state.history.rounds))

    @classmethod
    def of(cls, state: State, index: int) -> "Turn":
        setup, model = state._setup, state.model
        direction: Direction = "backward" if index % 2 else "forward"
        order = -1 if index % 2 else 1
        leaving, arriving = (setup.source, setup.target)[::order]
        own, opposite = (model.forward, model.backward)[::order]
        network = setup.first_network if own is None else own.learned.network
        opposite = opposite and in_training_units(opposite, setup.settings.units.lengths)
        if opposite is None and arriving.closed is not None and arriving.closed.verdict.suffices:
            opposite = arriving.closed.sde
        rng = np.random.default_rng([setup.seed, index])
        return cls(setup, index, direction, leaving, arriving, network, opposite, rng)

    @property
    def settings(self) -> Settings:
        return self.setup.settings

    @property
    def order(self) -> int:
        """The step of a slice that turns forward order into this direction's, or back."""
        return 1 if self.direction == "forward" else -1

    @property
    def lengths(self) -> Float[np.ndarray, " dim"]:
        """The far side's own length of one unit of training, in each column."""
        return (
            self.settings.units.lengths
            if self.leaving.layout is None
            else self.leaving.layout.units
        )

    def in_user_units(self, sde: GuidedSDE) -> GuidedSDE:
        side = self.setup.source if sde.direction == "forward" else self.setup.target
        prior = sde.prior.inner if isinstance(sde.prior, PriorInUnits) else sde.prior
        return GuidedSDE(dataclasses.replace(sde.learned, layout=side.layout), prior, sde.direction)

    @property
    def block(self) -> int:
        """The rows of one simulation: fewer only where few bridges have many columns."""
        most = block_rows(SIMULATION_BLOCK, self.settings.mesh)
        is_wide = self.leaving.samples.shape[1] > _MOST_DIM_FOR_WHOLE_BLOCKS
        return min(most, 1 << (self.settings.bridges - 1).bit_length()) if is_wide else most

    def simulate(
        self, sde: GuidedSDE, x: HostPoints, own_times: HostTimes, conditions: Encoded | None = None
    ) -> HostPaths:
        """Simulates whole blocks in the user's units, so that one compilation serves the model."""
        units, sigma = self.lengths, self.settings.sigma
        filled = np.arange(max(len(x), self.block)) % len(x)
        paths = simulate_guided(
            self.in_user_units(sde),
            sigma if self.settings.units.are_shared else sigma * units,
            units * x[filled],
            own_times.astype(np.float32),
            self.rng,
            solver=build_solver(self.settings.solver, self.settings.scan_kind),
            steps=self.settings.solver_steps,
            mesh=self.settings.mesh,
            block=self.block,
            conditions=None if conditions is None else conditions[filled],
            always_steps=self.settings.always_steps,
            in_training=True,
        )
        remedy = "Raise `solver_steps`, or lower the guidance's strength or the learning rate."
        check_finite(paths, f"The {sde.direction} simulation", remedy)
        return paths[: len(x)] / units

    def carry(self, sde: GuidedSDE, x: HostPoints, conditions: Encoded | None = None) -> HostPoints:
        """Where the SDE takes each row."""
        return self.simulate(sde, x, np.ones(1), conditions)[:, 0]

    def carry_rows(self, sde: GuidedSDE, rows: Rows) -> HostPoints:
        """The same for rows of the side that the SDE leaves, each under its own condition."""
        side = self.leaving if sde.direction == self.direction else self.arriving
        return self.carry(sde, side.samples[rows], side.census.conditions_of(rows))

    def far_means(self, side: Side, rows: Rows) -> HostPoints:
        """The far side's mean under the condition of each of these rows; zero if they have none."""
        conditioning, conditions = self.leaving.conditioning, side.census.conditions_of(rows)
        if conditioning is None or conditions is None:
            return np.zeros((len(rows), side.samples.shape[1]), np.float32)
        return conditioning.far(conditions)

    def alike(self, starts: Rows, goal: Rows, most: tuple[int, int]) -> tuple[Rows, Rows]:
        """The first of these rows of the two sides, with the same mix of groups on both."""
        near, far = self.leaving.census.groups, self.arriving.census.groups
        if near is None or far is None:
            return starts[: most[0]], goal[: most[1]]
        ours, theirs = same_mix(near[starts], far[goal], min(most))
        return starts[ours], goal[theirs]

    def some_rows(self, most: int) -> tuple[Rows, Rows]:
        """Random rows of the two sides, such that the first should be carried to the second."""
        starts, goal = (self.rng.permutation(s.census.own) for s in (self.leaving, self.arriving))
        return self.alike(starts, goal, (most, most))

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Times a phase."""
        began = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began

    def ahead(self, compile_loop: Callable[["Turn"], object]) -> contextlib.ExitStack:
        """In the first round, a spare core compiles a later loop. Closing the result waits for it.

        `compile_loop` gets a turn with a generator of its own, so that it changes no result.
        """
        compiling = contextlib.ExitStack()
        if self.index == 0 and self.settings.mesh is None:  # Hosts must compile in one order.
            rehearsal = dataclasses.replace(self, rng=np.random.default_rng(0))
            compiling.enter_context(meanwhile(lambda: compile_loop(rehearsal)))
        return compiling
