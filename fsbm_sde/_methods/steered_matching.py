"""Bridge matching on steered bridges, and the trial that decides whether they are needed."""

import dataclasses

import numpy as np

from .._arrays.checks import DivergenceError
from .._bridges.guided import GuidedBridges
from .._bridges.kinds import Ends
from .._bridges.steered import SteeredBridges
from .._coupling.pairs import AbstractPairs
from .._diagnostics.gap import Gap, measure_gap
from .._matching.control import FeedbackMatching
from .._matching.energy import energy_on_paths
from .._matching.increments import ControlMatching
from .._problem import Problem
from .._sde.guided import GuidedSDE
from .._sde.simulation import Simulator
from .bridge_matching import AbstractMethod, Stopwatch, Trained


class SteeredMatching(AbstractMethod):
    """Draws pairs, steers paths between them, and learns the control that those paths share."""

    draw_pairs: AbstractPairs
    steer: SteeredBridges | GuidedBridges
    matching: ControlMatching | FeedbackMatching

    def __call__(
        self,
        problem: Problem,
        previous: GuidedSDE | None,
        opposite: GuidedSDE | None,
        rng: np.random.Generator,
    ) -> Trained:
        clock = Stopwatch()
        with clock("simulation"):
            pairs = self.draw_pairs(problem, opposite, rng)
        with clock("splines"):
            ends = Ends.of(pairs, problem.direction)
            paths, steering = self.steer(ends, opposite and opposite.steering, rng)
            pairs = pairs.some(slice(len(paths.positions)))
        with clock("matching"):
            sde, losses, steps = self.matching(problem, pairs, paths, previous, rng)
        with clock("simulation"):
            energy = energy_on_paths(problem, sde, opposite, paths.positions[:, 0], pairs)
        sde = dataclasses.replace(sde, steering=steering)
        return Trained(sde, steps, losses, None, energy, pairs, clock.seconds)


class GaussianFirst(AbstractMethod):
    """Keeps what the `gaussian` bridges teach, unless its gap is large and steering's is smaller.

    Steering takes several times as long. Once it has been tried, later rounds follow its verdict.
    """

    gaussian: AbstractMethod
    steered: SteeredMatching
    simulator: Simulator

    def __call__(
        self,
        problem: Problem,
        previous: GuidedSDE | None,
        opposite: GuidedSDE | None,
        rng: np.random.Generator,
    ) -> Trained:
        arguments, aside = (problem, previous, opposite, rng), rng.spawn(1)[0]
        if opposite is not None and opposite.learned.is_steered:
            return self.steered(*arguments)
        if opposite is not None and opposite.steering is not None:
            return _with_steering(self.gaussian(*arguments), opposite)
        try:
            first = self.gaussian(*arguments)
        except DivergenceError:
            return self.steered(*arguments)
        if not (gap := self._gap(problem, first, aside)).faults_bridges:
            return first
        second = self.steered(*arguments)
        seconds = {phase: spent + first.seconds[phase] for phase, spent in second.seconds.items()}
        is_better = self._gap(problem, second, aside).nats < gap.nats
        kept = second if is_better else _with_steering(first, second.sde)
        return kept._replace(seconds=seconds)

    def _gap(self, problem: Problem, trained: Trained, rng: np.random.Generator) -> Gap:
        return measure_gap(problem, trained.sde, self.simulator, rng)


def _with_steering(trained: Trained, steered: GuidedSDE) -> Trained:
    return trained._replace(sde=dataclasses.replace(trained.sde, steering=steered.steering))
