"""The stages in which an SDE is learned. Each freedom must prove itself on data left out."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.stats import kurtosistest

from .._arrays.threads import in_background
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
        self, steps: int, rng: np.random.Generator, mask: Free | None = None, **how: bool
    ) -> "Stage":
        return self._replace(fitted=self.descent(self.fitted, mask or self.mask, steps, rng, **how))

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
        found = log_densities(likelihood, stage.fitted.dynamics, stage.descent.left_out, blur)
        return found.clip(-1e30)

    steps, found = stage.likelihood.steps, with_steps(stage.likelihood.steps)
    while steps < _MOST_STEPS:
        coarse, found = found, with_steps(2 * steps)
        # An observation that is far off anyway may be further off by a share.
        if np.mean(np.abs(found - coarse) / (1 + (found.max() - found) / 10)) <= _TOLERANCE:
            break
        steps *= 2
    return stage.under(likelihood=dataclasses.replace(stage.likelihood, steps=steps))


def _from_scratch(stage: Stage, rng: np.random.Generator) -> Stage:
    parameters = stage.fitted.parameters
    # Under the blur, the noise would only shrink to nothing.
    drift = parameters.mask(lambda name: name.startswith("prior"))
    stage = stage.trained(_ANNEALING, rng, drift, anneals=True)
    return stage.trained(_MAIN, rng, stops_early=parameters.has_flexible_drift)


def _with_enough_steps(stage: Stage, rng: np.random.Generator) -> Stage:
    finer = _converged(stage)
    return stage if finer.likelihood.steps == stage.likelihood.steps else finer.trained(_TRIAL, rng)


def _with_sampled_bridges(stage: Stage, rng: np.random.Generator) -> Stage:
    """Tried where the steps of the tracks have heavier or lighter tails than one Gaussian."""
    steps, likelihood, dynamics = (
        stage.descent.left_out.steps,
        stage.likelihood,
        stage.fitted.dynamics,
    )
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
    return stage.unless_beaten_by(sampled.trained(_SAMPLED, rng))


def _with_richer_noise(stage: Stage, rng: np.random.Generator) -> Stage:
    """The drift is held meanwhile, or its longer training would pass for the noise's gain."""
    for part in stage.closed:
        names = (f"sigma.{part}", "sigma.size")
        mask = stage.fitted.parameters.mask(lambda name, names=names: name.startswith(names))
        opened = stage._replace(closed=tuple(other for other in stage.closed if other != part))
        stage = stage.unless_beaten_by(opened.trained(_TRIAL, rng, mask))
    return stage


def _with_time(stage: Stage, rng: np.random.Generator) -> Stage:
    parameters, (first, last) = stage.fitted.parameters, stage.descent.data.span
    prior = with_clock(parameters.fixed.prior, np.array([(first + last) / 2, 6 / (last - first)]))
    timed = dataclasses.replace(
        parameters, fixed=dataclasses.replace(parameters.fixed, prior=prior)
    )
    rival = stage._replace(fitted=stage.fitted._replace(parameters=timed), is_timed=True)
    stage = stage.trained(_TRIAL, rng).unless_beaten_by(rival.trained(_TRIAL, rng))
    return stage.trained(_MAIN, rng) if stage.is_timed else stage


def _finished(stage: Stage, data: Observations, rng: np.random.Generator) -> Stage:
    """A few constants end on all the data. A network needs the rest to know when to stop."""
    if any(np.any(each) for each in stage.mask.weights):
        return stage.trained(_TRIAL, rng)
    whole = stage.under(data=data).trained(_TRIAL, rng, stops_early=False)
    return stage._replace(fitted=whole.fitted._replace(left_out=stage.fitted.left_out))


def _without_drift(descent: Descent) -> LogDensities:
    moves, length = descent.data.typical_moves()
    likelihood = dataclasses.replace(descent.likelihood, steps=1)
    rivals = (
        Dynamics(Brownian(), ConstantNoise(as_float32(share * moves / length**0.5)), scalar(width))
        for share in 1.25 ** np.arange(-12, 5)
        for width in ((-4, -2, 0, 2) if descent.mixtures else (0,))
    )
    return max((log_densities(likelihood, each, descent.left_out) for each in rivals), key=np.sum)


def learn(data: Observations, guess: Guess, rng: np.random.Generator) -> Learned:
    (training, left_out), mixtures = data.split(rng), data.mixtures(rng)
    likelihood, parameters, free = first_parameters(data, guess, rng)
    blur, sigma = as_float32(data.typical_moves()[0]), parameters(free).sigma
    descent = Descent(likelihood, training, mixtures, left_out.batch(mixtures, None, rng), blur)
    closed = [p for p in _NOISE_PARTS if guess.has_flexible_noise and getattr(sigma, p) is not None]
    first = _converged(Stage(descent, descent.scored(parameters, free), tuple(closed)), blur)
    if not np.isfinite(
        log_densities(first.likelihood, parameters(free), descent.left_out, blur)
    ).all():
        raise ValueError(
            "At the values that you gave, the prior or the noise is not finite near the data. "
            "Check its formula there, and begin from milder values."
        )
    rng, other = rng.spawn(2)

    def rivals() -> tuple[LogDensities, Dynamics | None]:
        if not parameters.has_flexible_drift or len(data.snapshots) < 3:
            return _without_drift(descent), None
        before = left_out.before_last_leg().batch(mixtures, None, other)
        shorter = first.under(data=training.before_last_leg(), left_out=before)
        return _without_drift(descent), _from_scratch(shorter, other).fitted.dynamics

    with in_background(rivals) as found_rivals:
        stage = _with_enough_steps(_from_scratch(first, rng), rng)
        stage = _with_richer_noise(_with_sampled_bridges(stage, rng), rng)
        if guess.prior is None and data.has_tracks:
            stage = _with_time(stage, rng)
        return Learned(_finished(stage, data, rng), free, *found_rivals())
