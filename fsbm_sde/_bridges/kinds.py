"""A round's second step: the law of the path between each pair."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import check_finite
from .._arrays.types import Direction, HostPaths, HostPoints, scalar
from .._objective.lagrangian import ControlProblem
from .._problem import Pairs
from .._reference.bridge import KNOTS, GaussianBridge, knot_times
from .._reference.priors import AbstractPrior
from .._stats.distances import nearest
from .sampling import sample_paths
from .secants import STEP, SecantPrior
from .splines import SplineRates, fit_splines, random_detours

GATHERING = 0.3  # The time that the population takes to come together.

_Times = Float[np.ndarray, "times 1"]
_SCOUTS = 1024  # Pairs that find the ways for a crowd.
_POLISHING_PACE = 0.05  # Longer steps would throw bridges off the ways that they drew.
_REMEDY = "Make the prior, the guidance and the costs, and their gradients, finite on the paths."


class Hold(NamedTuple):
    """All bridges follow their mean, `width` times sigma wide, until the time `release`."""

    width: float
    release: float

    def shape(self, t: _Times) -> tuple[_Times, _Times, _Times]:
        """What is left of a bridge's start and of its end, and its width over the Brownian one."""
        of_start = np.maximum(1 - t / GATHERING, 0) ** 2
        of_end = np.maximum((t - self.release) / (1 - self.release), 0) ** 2
        return of_start, of_end, (1 + (t * (1 - t) / self.width**2) ** 2) ** -0.25

    def __call__(self, bridges: GaussianBridge) -> GaussianBridge:
        t = knot_times(KNOTS)[:, None]
        of_start, of_end, width = self.shape(t)
        start, end = ((x - x.mean(0))[:, None] for x in (bridges.start, bridges.end))
        mean_bend, left = bridges.bend.mean(0), np.float32(of_start + of_end)
        bend = mean_bend + left * (bridges.bend - mean_bend)
        bend += np.float32(of_start - (1 - t)) * start + np.float32(of_end - t) * end
        log_width = np.float32(np.log(width)) + left * bridges.log_width
        return GaussianBridge(bridges.start, bridges.end, bend, log_width)


class Ends(NamedTuple):
    """Pairs in forward time, in which all bridges are fitted.

    Attributes:
        anchor_time: That of the side from which guidance measures each one's distance.
        guides: A route for each, in place of the nearest keypoint's; or None.
    """

    x0: HostPoints
    x1: HostPoints
    anchor_time: float = 0.0
    guides: HostPaths | None = None

    @classmethod
    def of(cls, pairs: Pairs, direction: Direction) -> "Ends":
        order, guides = 1 if direction == "forward" else -1, pairs.frames.guide
        # That side is the one that the pairs left from: the terminal one, if they were simulated.
        initial_time, terminal_time = (0.0, 1.0)[::order]
        anchor_time = terminal_time if pairs.are_simulated else initial_time
        x0, x1 = (pairs.starts, pairs.ends)[::order]
        return cls(x0, x1, anchor_time, None if guides is None else guides[:, ::order])


class Bridges(NamedTuple):
    """One for each pair, and the objective of each one's spline, unless none was needed."""

    paths: GaussianBridge
    objectives: Float[np.ndarray, " n"] | None


class AbstractBridges(eqx.Module):
    """Finds the best bridge between each pair."""

    @abc.abstractmethod
    def __call__(self, ends: Ends, prior: AbstractPrior, key: PRNGKeyArray) -> Bridges:
        """`prior` is the problem's, with any population's field frozen for this round."""


class BrownianBridges(AbstractBridges):
    """The optimum where there is no prior, guidance or cost."""

    def __call__(self, ends: Ends, prior: AbstractPrior, key: PRNGKeyArray) -> Bridges:
        return Bridges(GaussianBridge.brownian(ends.x0, ends.x1), None)


class SplineBridges(AbstractBridges):
    """The paper's Gaussian splines, each of which minimises the objective.

    With `prior_jumps`, the prior's slopes are taken from secants. If the fit `converges`, it takes
    its `steps` again for as long as that helps.
    """

    control: ControlProblem
    steps: int
    rates: SplineRates
    mesh: Mesh | None
    prior_jumps: bool = False
    converges: bool = False

    def under(self, prior: AbstractPrior) -> ControlProblem:
        prior = SecantPrior(prior, scalar(STEP * self.control.sigma)) if self.prior_jumps else prior
        return dataclasses.replace(self.control, prior=prior)

    def __call__(
        self,
        ends: Ends,
        prior: AbstractPrior,
        key: PRNGKeyArray,
        first_bend: Float[np.ndarray, "n knots dim"] | None = None,
        pace: float = 1.0,
    ) -> Bridges:
        paths, objectives = fit_splines(
            self.under(prior),
            ends.x0,
            ends.x1,
            anchor_time=ends.anchor_time,
            steps=self.steps,
            rates=self.rates,
            key=key,
            mesh=self.mesh,
            pace=pace,
            first_bend=first_bend,
            guides=ends.guides,
            converges=self.converges,
        )
        for values in () if objectives is None else (objectives, paths.bend, paths.log_width):
            check_finite(values, "The bridges' objective", _REMEDY)
        return Bridges(paths, objectives)


class SampledBridges(AbstractBridges):
    """Draws from each pair's exact bridge, by a Markov chain that starts from its spline."""

    splines: SplineBridges
    steps: int

    def __call__(self, ends: Ends, prior: AbstractPrior, key: PRNGKeyArray) -> Bridges:
        keys = random.stream(key)
        detours = random_detours(ends.x0, ends.x1, next(keys))
        detours[::2] = 0  # Half of the splines look for other ways than the straight one.
        paths, objectives = self.splines(
            Ends(ends.x0, ends.x1), prior, next(keys), first_bend=detours
        )
        problem, objectives, key = self.splines.under(prior), np.asarray(objectives), next(keys)
        mesh = self.splines.mesh
        paths = sample_paths(problem, paths, objectives, steps=self.steps, key=key, mesh=mesh)
        return Bridges(paths, objectives)


class ScoutedBridges(AbstractBridges):
    """For costs between particles, which tie all bridges together.

    A few `scouts`, each of which travels alone, pick the ways. The `splines` then polish those.
    """

    scouts: AbstractBridges
    splines: SplineBridges

    def __call__(self, ends: Ends, prior: AbstractPrior, key: PRNGKeyArray) -> Bridges:
        keys = random.stream(key)
        scouts = self.scouts(Ends(ends.x0[:_SCOUTS], ends.x1[:_SCOUTS]), prior, next(keys))
        both = np.hstack([ends.x0, ends.x1])
        ways = scouts.paths.bend[nearest(both, both[:_SCOUTS])[0]]
        return self.splines(Ends(ends.x0, ends.x1), prior, next(keys), ways, _POLISHING_PACE)


class HeldBridges(AbstractBridges):
    """Other bridges, drawn together on their way."""

    inner: AbstractBridges
    hold: Hold

    def __call__(self, ends: Ends, prior: AbstractPrior, key: PRNGKeyArray) -> Bridges:
        paths, objectives = self.inner(ends, prior, key)
        return Bridges(self.hold(paths), objectives)
