"""The stages in which an SDE is learned. Each freedom must prove itself on data left out."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.stats import kurtosistest

from .._arrays import random
from .._arrays.threads import map_in_threads
from .._arrays.types import Point, as_float32, scalar
from .._reference.learned import FlexibleNoise, NetworkPrior
from .._reference.noise import ConstantNoise
from .._reference.priors import Brownian
from .._stats.paired import is_clearly_above
from .descent import Descent, Fitted, LogDensities, log_densities
from .likelihood import Dynamics, Likelihood
from .observations import MOST_DIM_FOR_COVARIANCES, Observations
from .parameters import Free
from .predictions import standardised_misses
from .start import Guess, first_parameters, with_clock

_ANNEALING, _MAIN, _TRIAL, _SAMPLED = 200, 400, 150, 600  # Steps of the descent.
_MOST_STEPS, _TOLERANCE = 256, 0.05  # Of the flow; and its error, in nats for each observation.
_EULER_STEPS, _PATHS = 10, 6
_NOISE_PARTS = {
    "power": "varies as a power of each column",
    "mixing": "is correlated between columns",
    "network": "varies with the place",
}


class Stage(NamedTuple):
    """The state of the learning.

    Attributes:
        closed: The parts of a flexible noise that have not proved themselves, and do nothing.
        is_timed: Whether a flexible drift reads the time.
    """

    descent: Descent
    fitted: Fitted
    closed: tuple[str, ...]
    is_timed: bool = False

    @property
    def likelihood(self) -> Likelihood:
        return self.descent.likelihood

    @property
    def mask(self) -> Free:
        closed = tuple(f"sigma.{part}" for part in self.closed)
        return self.fitted.parameters.mask(lambda name: not name.startswith(closed))

    def trained(
        self, steps: int, key: PRNGKeyArray, mask: Free | None = None, **how: bool
    ) -> "Stage":
        return self._replace(fitted=self.descent(self.fitted, mask or self.mask, steps, key, **how))

    def under(self, **changes: Any) -> "Stage":
        """With these fields of the descent changed."""
        descent = dataclasses.replace(self.descent, **changes)
        return self._replace(descent=descent, fitted=descent.scored(*self.fitted[:2]))

    def unless_beaten_by(self, rival: "Stage") -> "Stage":
        return rival if is_clearly_above(rival.fitted.left_out, self.fitted.left_out) else self


class Learned(NamedTuple):
    """The outcome, and what its judgement needs.

    Attributes:
        first: The constants at the start.
        without_drift: The left-out log-densities under the best Brownian motion.
        early: For a flexible drift, one that has seen nothing of the last leg.
    """

    stage: Stage
    first: Free
    without_drift: LogDensities
    early: Dynamics | None

    def without_idle_parts(self) -> tuple[Any, Any]:
        """The prior and the noise."""
        prior, sigma = self.stage.fitted.dynamics.prior, self.stage.fitted.dynamics.sigma
        if isinstance(prior, NetworkPrior) and prior.network.clock is not None:
            prior = prior if prior.network.clock.any() else with_clock(prior, None)
        if isinstance(sigma, FlexibleNoise):
            sigma = dataclasses.replace(sigma, **dict.fromkeys(self.stage.closed))
        return prior, sigma

    @property
    def reasons(self) -> dict[str, str]:
        sigma, reasons = self.without_idle_parts()[1], {}
        if isinstance(sigma, FlexibleNoise):
            found = [
                said for part, said in _NOISE_PARTS.items() if getattr(sigma, part) is not None
            ]
            shape = " and ".join(found) or "is constant"
            reasons["sigma"] = f"it {shape}; no further freedom helped on the data left out"
        if self.stage.is_timed:
            reasons["prior"] = "it varies with the time, which helped on the steps left out"
        if self.stage.likelihood.paths:
            reasons["likelihood"] = "from sampled bridges, since a track's steps are not Gaussian"
        return reasons


def _converged(stage: Stage, blur: Point | None = None) -> Stage:
    """With so many steps of the flow that twice as many would change next to nothing."""

    def with_steps(steps: int) -> LogDensities:
        likelihood = dataclasses.replace(stage.likelihood, steps=steps)
        found = log_densities(
            likelihood, stage.fitted.dynamics, stage.descent.left_out, stage.descent.key, blur
        )
        return found.clip(-1e30)

    steps, found = stage.likelihood.steps, with_steps(stage.likelihood.steps)
    while steps < _MOST_STEPS:
        coarse, found = found, with_steps(2 * steps)
        # An observation that is far off anyway may be further off by a share.
        if np.mean(np.abs(found - coarse) / (1 + (found.max() - found) / 10)) <= _TOLERANCE:
            break
        steps *= 2
    return stage.under(likelihood=dataclasses.replace(stage.likelihood, steps=steps))


def _from_scratch(stage: Stage, key: PRNGKeyArray) -> Stage:
    keys = random.stream(key)
    parameters = stage.fitted.parameters
    # Under the blur, the noise would only shrink to nothing.
    drift = parameters.mask(lambda name: name.startswith("prior"))
    stage = stage.trained(_ANNEALING, next(keys), drift, anneals=True)
    return stage.trained(_MAIN, next(keys), stops_early=parameters.has_flexible_drift)


def _with_enough_steps(stage: Stage, key: PRNGKeyArray) -> Stage:
    finer = _converged(stage)
    return stage if finer.likelihood.steps == stage.likelihood.steps else finer.trained(_TRIAL, key)


def _with_sampled_bridges(stage: Stage, key: PRNGKeyArray) -> Stage:
    """Tried where the steps of the tracks have heavier or lighter tails than one Gaussian."""
    steps = stage.descent.left_out.steps
    likelihood = stage.likelihood
    dynamics = stage.fitted.dynamics
    if steps is None or len(steps.starts) < 20 or len(likelihood.units) > MOST_DIM_FOR_COVARIANCES:
        return stage
    noise = likelihood.noise(dynamics, jnp.asarray(steps.times[0]), jnp.asarray(steps.starts[0]))
    if np.linalg.matrix_rank(noise) < len(noise):  # An Euler step then has no density.
        return stage
    chances = kurtosistest(standardised_misses(likelihood, dynamics, steps)).pvalue
    if not np.min(chances) < 0.001 / len(chances):
        return stage
    count = max(_EULER_STEPS, 2 * likelihood.steps)
    sampled = stage.under(likelihood=dataclasses.replace(likelihood, steps=count, paths=_PATHS))
    return stage.unless_beaten_by(sampled.trained(_SAMPLED, key))


def _with_richer_noise(stage: Stage, key: PRNGKeyArray) -> Stage:
    """The drift is held meanwhile, or its longer training would pass for the noise's gain."""
    keys = random.stream(key)
    if stage.closed:  # Or a better size alone would pass for it too.
        sizes = stage.fitted.parameters.mask(lambda name: name.startswith("sigma.size"))
        stage = stage.trained(_TRIAL, next(keys), sizes)
    for part in stage.closed:
        names = (f"sigma.{part}", "sigma.size")
        mask = stage.fitted.parameters.mask(lambda name, names=names: name.startswith(names))
        opened = stage._replace(closed=tuple(other for other in stage.closed if other != part))
        stage = stage.unless_beaten_by(opened.trained(_TRIAL, next(keys), mask))
    return stage


def _with_time(stage: Stage, key: PRNGKeyArray) -> Stage:
    keys = random.stream(key)
    parameters, (first, last) = stage.fitted.parameters, stage.descent.data.span
    prior = with_clock(parameters.fixed.prior, np.array([(first + last) / 2, 6 / (last - first)]))
    timed = dataclasses.replace(
        parameters, fixed=dataclasses.replace(parameters.fixed, prior=prior)
    )
    rival = stage._replace(fitted=stage.fitted._replace(parameters=timed), is_timed=True)
    stage = stage.trained(_TRIAL, next(keys)).unless_beaten_by(rival.trained(_TRIAL, next(keys)))
    return stage.trained(_MAIN, next(keys)) if stage.is_timed else stage


def _finished(stage: Stage, data: Observations, key: PRNGKeyArray) -> Stage:
    """A few constants end on all the data. A network needs the rest to know when to stop."""
    keys = random.stream(key)
    if any(np.any(each) for each in stage.mask.weights):
        return stage.trained(_TRIAL, next(keys))
    whole = stage.under(data=data).trained(_TRIAL, next(keys), stops_early=False)
    return stage._replace(fitted=whole.fitted._replace(left_out=stage.fitted.left_out))


def _without_drift(descent: Descent) -> LogDensities:
    moves, length = descent.data.typical_moves()
    likelihood = dataclasses.replace(descent.likelihood, steps=1)
    rivals = (
        Dynamics(Brownian(), ConstantNoise(as_float32(share * moves / length**0.5)), scalar(width))
        for share in 1.25 ** np.arange(-12, 5)
        for width in ((-4, -2, 0, 2) if descent.mixtures else (0,))
    )
    return max(
        (log_densities(likelihood, each, descent.left_out, descent.key) for each in rivals),
        key=np.sum,
    )


def learn(data: Observations, guess: Guess, key: PRNGKeyArray) -> Learned:
    keys = random.stream(key)
    (training, left_out), mixtures = data.split(next(keys)), data.mixtures(next(keys))
    likelihood, parameters, free = first_parameters(data, guess, next(keys))
    blur, sigma = as_float32(data.typical_moves()[0]), parameters(free).sigma
    descent = Descent(
        likelihood, training, mixtures, left_out.batch(mixtures, None, next(keys)), blur, next(keys)
    )
    closed = [p for p in _NOISE_PARTS if guess.has_flexible_noise and getattr(sigma, p) is not None]
    first = _converged(Stage(descent, descent.scored(parameters, free), tuple(closed)), blur)
    if not np.isfinite(
        log_densities(first.likelihood, parameters(free), descent.left_out, descent.key, blur)
    ).all():
        raise ValueError(
            "At the values that you gave, the prior or the noise is not finite near the data. "
            "Check its formula there, and begin from milder values."
        )

    def own(key: PRNGKeyArray) -> Stage:
        keys = random.stream(key)
        stage = _with_enough_steps(_from_scratch(first, next(keys)), next(keys))
        stage = _with_richer_noise(_with_sampled_bridges(stage, next(keys)), next(keys))
        if guess.prior is None and data.has_tracks:
            stage = _with_time(stage, next(keys))
        return _finished(stage, data, next(keys))

    def rivals(key: PRNGKeyArray) -> tuple[LogDensities, Dynamics | None]:
        if not parameters.has_flexible_drift or len(data.snapshots) < 3:
            return _without_drift(descent), None
        before = left_out.before_last_leg().batch(mixtures, None, random.fold_in(key, "left out"))
        shorter = first.under(data=training.before_last_leg(), left_out=before)
        return _without_drift(descent), _from_scratch(shorter, key).fitted.dynamics

    stage, others = map_in_threads(
        lambda job: job[0](job[1]), list(zip((own, rivals), keys, strict=False))
    )
    return Learned(stage, free, *others)
