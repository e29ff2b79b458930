"""The best bridge between each pair: a Gaussian spline, or a draw from the exact one."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._arrays.checks import check_finite
from .._arrays.distances import nearest
from .._arrays.random import next_key
from .._arrays.types import HostPaths, HostPoints, scalar
from .._paths.bridge import GaussianBridge
from .._sde.priors import AbstractPrior
from .path_sampling import sample_paths
from .problem import PathProblem, without_crowd_costs
from .secants import STEP, SecantPrior
from .spline_fit import SplineRates, fit_splines, random_detours

_SCOUTS = 1024  # Pairs that find the ways for a crowd.
_POLISHING_PACE = 0.05  # Longer steps would throw bridges off the ways that they drew.
_REMEDY = "Make the prior, the guidance and the costs, and their gradients, finite on the paths."


class Fitted(NamedTuple):
    """Bridges, and the objective of each one's spline, unless none was needed."""

    paths: GaussianBridge
    objectives: Float[np.ndarray, " n"] | None


class BridgeFitter(eqx.Module):
    """`Options` explains the steps. `prior_jumps` gives the prior of `under` secants as slopes."""

    problem: PathProblem
    spline_steps: int
    spline_rates: SplineRates
    sampling_steps: int
    mesh: Mesh | None
    prior_jumps: bool = False

    def under(self, prior: AbstractPrior) -> "BridgeFitter":
        prior = SecantPrior(prior, scalar(STEP * self.problem.sigma)) if self.prior_jumps else prior
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, prior=prior))

    def gaussian(
        self,
        x0: HostPoints,
        x1: HostPoints,
        rng: np.random.Generator,
        *,
        anchor_time: float = 0.0,
        guides: HostPaths | None = None,
        first_bend: Float[np.ndarray, "n knots dim"] | None = None,
        pace: float = 1.0,
    ) -> Fitted:
        paths, objectives = fit_splines(
            self.problem,
            x0,
            x1,
            anchor_time=anchor_time,
            steps=self.spline_steps,
            rates=self.spline_rates,
            key=next_key(rng),
            mesh=self.mesh,
            pace=pace,
            first_bend=first_bend,
            guides=guides,
        )
        for values in () if objectives is None else (objectives, paths.bend, paths.log_width):
            check_finite(values, "The bridges' objective", _REMEDY)
        return Fitted(paths, objectives)

    def exact(self, x0: HostPoints, x1: HostPoints, rng: np.random.Generator) -> Fitted:
        alone = without_crowd_costs(self.problem, x0.shape[1])
        if len(alone.costs) == len(self.problem.costs):
            return self._drawn(x0, x1, rng)
        # Costs between particles tie all bridges together. Draws then only pick each one's way.
        scouts = dataclasses.replace(self, problem=alone)._drawn(x0[:_SCOUTS], x1[:_SCOUTS], rng)
        ends = np.hstack([x0, x1])
        ways = scouts.paths.bend[nearest(ends, ends[:_SCOUTS])[0]]
        return self.gaussian(x0, x1, rng, first_bend=ways, pace=_POLISHING_PACE)

    def _drawn(self, x0: HostPoints, x1: HostPoints, rng: np.random.Generator) -> Fitted:
        detours = random_detours(x0, x1, rng)
        detours[::2] = 0  # Half of the splines look for other ways than the straight one.
        paths, objectives = self.gaussian(x0, x1, rng, first_bend=detours)
        objectives, steps, key = np.asarray(objectives), self.sampling_steps, next_key(rng)
        paths = sample_paths(self.problem, paths, objectives, steps=steps, key=key, mesh=self.mesh)
        return Fitted(paths, objectives)
