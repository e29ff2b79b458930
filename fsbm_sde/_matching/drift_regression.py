"""Regresses one direction's drift on a round's bridges."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from .._arrays.checks import DivergenceError
from .._arrays.compilation import HotLoop
from .._arrays.devices import to_devices, to_host
from .._arrays.threads import stop_if_abandoned
from .._objective.problem import PathProblem
from .._paths.bridge import GaussianBridge
from .._paths.hold import GATHERING
from .._sde.anchoring import AbstractFrame
from .._sde.drift import Baseline, Network
from .._sde.router import Itinerary
from .baseline import measure_baseline
from .descent import Examples, descend
from .minibatches import Minibatches
from .mixing import with_mixing
from .optimiser import first_state
from .stopping import Keeper
from .structure import Structure, with_structure

_WORSE_THAN_NOTHING = 100.0  # A matching loss of 1 needs no network at all.
_SECONDS_OF_STEPS = 1500
_GROUP, _MOST_NUMBERS_A_ROW = 4, 1024  # Larger tables take longer to read than a network to run.


class Schedule(NamedTuple):
    """How the descent runs. The last two say whether the bridges are exact draws, or held."""

    steps: int
    batch_size: int
    optimiser: optax.GradientTransformation
    early_stopping: bool
    mesh: Mesh | None
    sampled: bool
    held: bool


def _loop(schedule: Schedule) -> HotLoop:
    return descend.used_for("seconds" if schedule.steps <= _SECONDS_OF_STEPS else "long")


class Regressed(NamedTuple):
    """The network, whether it beats its baseline alone, its two losses, and the steps taken."""

    network: Network
    baseline: Baseline
    helps: Bool[np.ndarray, ""]
    losses: Float[np.ndarray, "checks 2"]
    steps: int


@dataclasses.dataclass(frozen=True, eq=False)
class DriftRegression:
    """A least-squares problem: the bridges as the network sees them, some of them held back."""

    examples: Examples
    held_back: Bool[np.ndarray, " n"]
    guided: bool
    plain: Baseline
    structure: Structure | None

    @classmethod
    def on(
        cls,
        bridges: GaussianBridge,
        frames: AbstractFrame,
        held_back: Bool[np.ndarray, " n"],
        problem: PathProblem,
        mixes: bool,
        structure: Structure | None,
    ) -> "DriftRegression":
        """The bridges and their frames are in the direction's own time."""
        is_guided = problem.objective.neighbours > 0
        start, end, bend = bridges.start - frames.first, bridges.end - frames.last, bridges.bend
        trim = is_guided and problem.has_routes
        if isinstance(frames, Itinerary):
            trim = False  # No start is a stray in a frame of its own.
            bend = bend - frames.bend if bend.size else bend
        bridges = GaussianBridge(start, end, bend, bridges.log_width)
        plain = measure_baseline(bridges, float(problem.sigma), trim)
        if mixes:
            plain = with_mixing(plain, bridges, held_back)
        # A structure that had seen the held-back rows would beat any network on them.
        seen = bridges if held_back.all() else jax.tree.map(lambda leaf: leaf[~held_back], bridges)
        baseline = with_structure(plain, seen, float(problem.sigma), structure, has_network=True)
        examples = Examples(bridges, frames.features, baseline, problem.sigma)
        return cls(examples, held_back, is_guided, plain, structure)

    def final_baseline(self, has_network: bool) -> Baseline:
        """The baseline of all the bridges, those held back included."""
        bridges, sigma = self.examples.bridges, float(self.examples.sigma)
        return with_structure(self.plain, bridges, sigma, self.structure, has_network)

    def _on_devices(self, network: Network, schedule: Schedule, batches: Minibatches) -> tuple:
        network = to_host(network)
        state = to_host(first_state(schedule.optimiser, network))
        return to_devices((network, state, self.examples, batches), schedule.mesh)

    def compile(self, network: Network, schedule: Schedule) -> None:
        """Prepares `solve` for any problem of these shapes."""
        batches = self._minibatches(schedule, np.random.default_rng(0))
        arguments = self._on_devices(network, schedule, batches)
        _loop(schedule).compile(
            *arguments, np.array(0, np.int32), schedule.optimiser, schedule.mesh
        )

    def solve(self, network: Network, schedule: Schedule, rng: np.random.Generator) -> Regressed:
        """Descends from `network` on the examples that are not held back."""
        batches = self._minibatches(schedule, rng)
        keeper, losses = Keeper(network, schedule.early_stopping, self._is_narrow(schedule)), []
        network, state, *problem = self._on_devices(network, schedule, batches)
        loop = _loop(schedule)
        while len(losses) < len(batches.counts) and not keeper.is_done:
            stop_if_abandoned()
            check = np.array(len(losses), np.int32)
            stretch = loop(network, state, *problem, check, schedule.optimiser, schedule.mesh)
            network, state = to_devices((stretch.latest, stretch.state), schedule.mesh)
            loss, (scores, alone) = to_host((stretch.loss, stretch.scores))
            losses.append([loss, scores.mean()])
            if not np.isfinite(losses[-1]).all():
                break
            keeper.offer(stretch.average, scores, alone)
        if not np.isfinite(losses).all() or losses[-1][0] > _WORSE_THAN_NOTHING:
            raise DivergenceError(
                f"The matching loss diverged to {losses[-1][0]:.3g}. Lower the "
                "optimiser's learning rate, and check that the network's outputs are finite."
            )
        return Regressed(
            to_host(keeper.network),
            self.final_baseline(keeper.helps),
            np.array(keeper.helps),
            np.array(losses),
            int(batches.counts[: len(losses)].sum()),
        )

    def _minibatches(self, schedule: Schedule, rng: np.random.Generator) -> Minibatches:
        dim, batch = self.examples.bridges.start.shape[1], schedule.batch_size
        numbers = sum(table[0].size for table in jax.tree.leaves(self.examples.baseline))
        group = math.gcd(batch, _GROUP) if numbers > _MOST_NUMBERS_A_ROW and batch > 64 else 1
        batches = Minibatches.draw(self.held_back, dim, schedule.steps, batch, rng, group)
        if schedule.held:  # A gain that the hold wipes out must not earn a network its place.
            batches = batches.judged_from(1 - GATHERING)
        return batches.mirrored() if self._is_narrow(schedule) else batches

    def _is_narrow(self, schedule: Schedule) -> bool:
        """Whether the bridges are so narrow that their drift is mostly their own noise."""
        return self.guided or schedule.sampled
