"""Tracks that are seen between the snapshots show the way there, and so correct the prior."""

import numpy as np
from jaxtyping import PRNGKeyArray

from .._data.tracks import Sightings
from .._defaults.prior_trial import noise_of, space_of
from .._dynamics.regression import TrackRegression
from .._reference.given import as_noise
from .._reference.population import depends_on_population
from .._reference.priors import Brownian, as_prior
from .._reference.stiffness import steps_needed
from .._reference.transform import on_leg
from .._stats.paired import is_clearly_above
from .inputs import Series

_LEAST_STEPS = 8


def _check_may_teach(seen: Sightings, series: Series) -> None:
    request, (first, *_, last) = series.request, series.times
    if not np.any((seen.clocks >= first) & (seen.clocks <= last)):
        raise ValueError(
            f"`keypoints` are seen from {seen.clocks.min():.12g} to {seen.clocks.max():.12g}, and "
            f"never between the snapshots' {first:.12g} and {last:.12g}. Give both one clock."
        )
    faults = {
        "`conditions`": request.conditions is not None,
        "a population prior": depends_on_population(as_prior(request.prior)),
        f"fewer than {_LEAST_STEPS} steps": np.sum(np.diff(seen.tracks) == 0) < _LEAST_STEPS,
    }
    for fault in filter(faults.get, faults):
        raise ValueError(
            "Sightings at no snapshot's time teach one drift for all particles, which cannot be "
            f"done with {fault}. Keep only the sightings at the snapshots' times."
        )


def taught_by(seen: Sightings, series: Series, key: PRNGKeyArray) -> Series:
    """With the prior that left-out tracks prefer, and their noise unless the user gave one."""
    _check_may_teach(seen, series)
    request, (first, *_, last) = series.request, series.times
    prior, space = as_prior(request.prior), space_of(request.periods, series.dim)
    regression = TrackRegression.of(seen, space, np.inf, key)
    if type(prior) is not Brownian:
        noise = regression.units * np.sqrt(last - first)
        steps = steps_needed(on_leg(prior, first, last), seen.positions, noise)
        regression = TrackRegression.of(seen, space, (last - first) / steps, key)
    given, corrected = regression.as_given(prior), regression.corrected(prior)
    if is_clearly_above(given.errors, corrected.errors):
        chosen, reason = corrected, "their steps between the snapshots correct the prior"
    else:
        chosen, reason = given, "no correction of the prior predicts their left-out steps better"
    request, reasons = request._replace(prior=chosen.prior), {"tracks": reason}
    if request.sigma is None:
        sigma = noise_of(chosen)
        request = request._replace(sigma=as_noise(sigma, None, series.dim) or sigma)
        reasons["sigma"] = "that of the tracks' steps about the prior"
    return series._replace(request=request, reasons=reasons)
