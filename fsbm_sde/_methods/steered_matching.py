"""Bridge matching on steered bridges, and the trial that decides whether they are needed."""

import dataclasses

from jaxtyping import PRNGKeyArray

from .._arrays import random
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
        key: PRNGKeyArray,
    ) -> Trained:
        keys = random.stream(key)
        clock = Stopwatch()
        with clock("simulation"):
            pairs = self.draw_pairs(problem, opposite, next(keys))
        with clock("splines"):
            ends = Ends.of(pairs, problem.direction)
            paths, steering = self.steer(ends, opposite and opposite.steering, next(keys))
            pairs = pairs.some(slice(len(paths.positions)))
        with clock("matching"):
            sde, losses, steps = self.matching(problem, pairs, paths, previous, next(keys))
        with clock("simulation"):
            energy = energy_on_paths(
                problem, sde, opposite, paths.positions[:, 0], pairs, next(keys)
            )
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
        key: PRNGKeyArray,
    ) -> Trained:
        keys = random.stream(key)
        arguments, aside = (problem, previous, opposite, next(keys)), next(keys)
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
        # A gap is blind to a way that the steering has lost, so a small gain does not count.
        is_better = self._gap(problem, second, aside).nats < max(gap.nats / 3, gap.nats - 0.5)
        kept = second if is_better else _with_steering(first, second.sde)
        return kept._replace(seconds=seconds)

    def _gap(self, problem: Problem, trained: Trained, key: PRNGKeyArray) -> Gap:
        return measure_gap(problem, trained.sde, self.simulator, key)


def _with_steering(trained: Trained, steered: GuidedSDE) -> Trained:
    return trained._replace(sde=dataclasses.replace(trained.sde, steering=steered.steering))
