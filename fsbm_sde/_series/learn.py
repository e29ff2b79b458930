"""The front door for learning a prior from snapshots, tracks or both."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._arrays import random
from .._arrays.checks import as_key, as_sigma, warn
from .._arrays.columns import Columns, for_each_column
from .._arrays.devices import to_devices, training_settings
from .._arrays.tracing import watch
from .._arrays.types import Data, HostPoints, Sampler, as_float32
from .._data.keypoints import Keypoints, names_of, sightings_of
from .._data.periods import PeriodsLike
from .._data.tracks import Sightings
from .._defaults.dataset import read_angles
from .._defaults.options import Request
from .._defaults.prior_trial import space_of
from .._dynamics.judgement import constants, judge
from .._dynamics.learning import learn
from .._dynamics.observations import Observations
from .._dynamics.start import Guess
from .._fit.fit import FitWarning
from .._model.timeline import Times, read_times
from .._reference.diffusion_priors import own_noise
from .._reference.given import SigmaLike, as_noise, current_sde, read_sde, run_sde
from .._reference.learned import FlexibleNoise
from .._reference.noise import ConstantNoise, FunctionNoise
from .._reference.population import depends_on_population
from .._reference.priors import as_prior
from .clock import check_resolved
from .inputs import read_snapshots
from .lineages import read_lineages

_LEAST_OBSERVATIONS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedPrior:
    """What `learn_prior` found. Printing it gives the constants and the verdict.

    Attributes:
        prior: Your prior with its arrays fitted, or a flexible drift. Pass it on as `prior`.
        sigma: The noise, in the form that you gave. Otherwise it is one number for each column, or
            a function `(t, x)` where that did better. None if the prior carries its own. Pass it
            on as `sigma`.
        problems: One sentence for each reason not to trust the result, with its remedy.
        constants: The value and the approximate standard error of each entry that was learned, by
            name. It is empty where the drift holds a network.
        gain: How much likelier an observation left out is than under no drift, in nats.
        reasons: What was chosen, by name.
    """

    prior: Any
    sigma: Any
    problems: tuple[str, ...]
    constants: dict[str, tuple[float, float]]
    gain: float
    reasons: dict[str, str]

    def __str__(self) -> str:
        lines = [f"On data left out, the drift gains {self.gain:.3g} nats for each observation."]
        lines += [f"  {name} = {v:.4g} ± {e:.2g}" for name, (v, e) in self.constants.items()]
        lines += [f"  {name}: {reason}" for name, reason in self.reasons.items()]
        lines += [f"Problem: {problem}" for problem in self.problems]
        if count := len(self.problems):
            return "\n".join(
                [*lines, f"Verdict: {count} problem{'s' * (count > 1)}, listed above."]
            )
        return "\n".join([*lines, "Verdict: the check found no problem."])


def _read(
    snapshots: Any, times: Any, keypoints: Any, key: PRNGKeyArray
) -> tuple[list[HostPoints], Times, Sightings, Columns]:
    if snapshots is not None and not (isinstance(snapshots, list | tuple) and not snapshots):
        samples, names = read_snapshots(snapshots, key)
        if times is None:
            raise ValueError("`snapshots` need their `times`. Pass one number for each.")
        sets, times = list(samples.values()), read_times(times, len(samples))
        return sets, times, read_lineages(keypoints, times, sets[0].shape[1], names), names
    if keypoints is None:
        raise ValueError("There is nothing to learn from. Pass `snapshots`, `keypoints` or both.")
    is_given = times is not None and np.size(times) > 0
    if is_given and isinstance(keypoints, Keypoints) and sightings_of(keypoints) is not None:
        raise ValueError("These tracks have times of their own, so leave `times` out.")
    if not is_given and not isinstance(keypoints, Keypoints | Mapping):
        raise ValueError("An array of tracks needs `times`, with one number for each sighting.")
    if not is_given:
        times = sorted(set().union(*keypoints)) if isinstance(keypoints, Mapping) else (0, 1)
    if (count := np.asarray(times).size) < 2:
        raise ValueError("`times` holds one number. Pass at least the first and the last time.")
    times, first = read_times(times, count), keypoints
    first = next(iter(first.values())) if isinstance(first, Mapping) else first
    names = names_of(first)[0] if isinstance(first, Keypoints) else None
    return [], times, read_lineages(keypoints, times, None, names), names


def _checked_guess(prior: Any, sigma: Any, names: Columns, dim: int) -> tuple[Any, Any]:
    """As callables. A noise that the prior carries stays there."""
    drift, noise = read_sde(prior, sigma)
    if drift is not prior:
        raise ValueError(
            "`learn_prior` cannot return Diffrax's terms. Pass an Equinox module `(t, x)` as "
            "`prior`, and another as `sigma`."
        )
    current_sde(prior, noise, dim)  # It checks them. Their own arrays are what is learned.
    if depends_on_population(as_prior(prior)):
        raise ValueError(
            "`prior` depends on the population, but the likelihood follows each particle alone. "
            "Pass a prior of one particle."
        )
    sde = (prior, noise if callable(sigma) else None)
    watch(sde, run_sde, np.float32(0.5), np.zeros((2, dim), np.float32))
    noise = as_noise(noise, names, dim)
    if sigma is None or isinstance(noise, FunctionNoise):
        return prior, sigma
    if noise is None:
        sizes = as_sigma(for_each_column(sigma, "sigma", names, "the data"), dim)
        noise = ConstantNoise(as_float32(sizes))
    return prior, noise


def _as_given(sigma: Any) -> Any:
    if isinstance(sigma, ConstantNoise):
        return np.asarray(sigma.value) if np.ndim(sigma.value) == 2 else np.abs(sigma.value)
    if isinstance(sigma, FlexibleNoise) and sigma.power is None and sigma.network is None:
        return np.asarray(sigma(np.float32(0), sigma.usual))
    return to_devices(sigma, None)


def learn_prior(
    snapshots: Sequence[Data | Sampler] | Data = None,
    times: Data = None,
    keypoints: Keypoints | Mapping[tuple[float, float], Keypoints] | Data = None,
    prior: Any = None,
    sigma: "SigmaLike | None" = None,
    *,
    key: PRNGKeyArray,
    periods: PeriodsLike | None = None,
    filter_spec: PyTree = eqx.is_inexact_array,
) -> LearnedPrior:
    """Fits the drift and the noise of an SDE to snapshots, tracks or both, by their likelihood.

    Args:
        snapshots: As for `fit_snapshots`; or None, to learn from tracks alone.
        times: The snapshots' times. Without snapshots, those of tracks that have none of their
            own: one for each sighting, or the first and the last. By default these run from 0 to 1.
        keypoints: Tracks or pairs, as for `fit_snapshots`.
        prior: An Equinox module `(t, x)`, whose floating-point arrays are the first guess. Python
            numbers, static fields and whatever passes through `jax.lax.stop_gradient` stay as they
            are. By default a small network.
        sigma: The noise's first guess: numbers, of which zeros stay zero, or an Equinox module. A
            plain function holds the noise fixed. By default the data left out choose its form.
        key: Seeds everything.
        periods: As for `fit`.
        filter_spec: Which leaves of `prior` to learn, as for `equinox.partition`.

    Returns:
        The prior, the noise, and a verdict.

    Warns:
        FitWarning: Once for each of its `problems`.

    Raises:
        ValueError: For bad input, before any training.
    """
    keys = random.stream(as_key(key))
    sets, times, seen, names = _read(snapshots, times, keypoints, next(keys))
    dim = seen.positions.shape[1]
    if prior is None and filter_spec is not eqx.is_inexact_array:
        raise ValueError("`filter_spec` chooses among the leaves of `prior`. Pass one, or neither.")
    prior, sigma = _checked_guess(prior, sigma, names, dim)
    angles = read_angles(periods, keypoints, names, [np.vstack([*sets, seen.positions])])
    data = Observations.of(sets, np.array(times[: len(sets)]), seen, space_of(angles, dim))
    if data.count < _LEAST_OBSERVATIONS or min(map(len, sets), default=3) < 3:
        raise ValueError(
            f"Too few observations are left to judge a prior by. Pass {_LEAST_OBSERVATIONS} or "
            "more steps of tracks or rows of later snapshots, and 3 rows in each snapshot."
        )
    moments = tuple(np.unique(np.r_[data.times, seen.clocks]))
    noise = own_noise(prior) or (FunctionNoise(sigma) if callable(sigma) else None)
    check_resolved((moments[0], moments[-1]), Request(prior=prior, sigma=noise), data.places)
    lows = np.zeros(dim, np.float32) if angles is None else angles.lows[0]
    with training_settings():
        learned = learn(data, Guess(prior, sigma, filter_spec, lows), next(keys))
        found = constants(learned, data)
        problems = tuple(map(str, judge(learned, data, found)))
    for problem in problems:
        warn(problem, FitWarning)
    prior, sigma = learned.without_idle_parts()
    return LearnedPrior(
        prior=to_devices(prior, None),
        sigma=_as_given(sigma),
        problems=problems,
        constants={name: each[:2] for name, each in found.items()},
        gain=float(np.mean(learned.stage.fitted.left_out - learned.without_drift)),
        reasons=learned.reasons,
    )
