"""Past the last snapshot there is nothing to steer to, and particles follow the prior alone."""

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.types import HostTimes, Points
from .._reference.coordinates import Periodic, Rescaling
from .._reference.noise import StandardNoise, noise_on_leg
from .._reference.population import thaw
from .._reference.priors import AbstractPrior, Brownian, StandardPrior
from .._reference.transform import on_leg
from .._sde.uncontrolled import simulate
from .model import Model

_LEAST_STEPS = 64  # For each length of a leg.


def has_prior(leg: Model) -> bool:
    return type(leg._sde("forward").prior) is not Brownian


def forecast(
    leg: Model, x: Points, ahead: HostTimes, key: PRNGKeyArray
) -> Float[Array, "n times dim"]:
    """From the end of this leg, at times `ahead` of it in units of its length."""
    sde = leg._sde("forward")
    prior: AbstractPrior = on_leg(thaw(sde.prior), 1, 2)
    noise = sde.noise and noise_on_leg(sde.noise, 1, 2)
    if isinstance(ends := sde._transform.terminal, Periodic):  # The user's code knows one range.
        ones = np.ones(leg.dim, np.float32)
        angles = Periodic(ones, Rescaling(ones), ends.periods, ends.lows, ends.lows)
        prior, noise = StandardPrior(prior, angles), noise and StandardNoise(noise, angles)
    steps = int(np.ceil(max(leg.solver_steps, _LEAST_STEPS) * max(ahead.max(), 1)))
    paths = simulate(prior, x, ahead, sigma=noise or leg.sigma, key=key, solver_steps=steps)
    return ends.in_range(paths)
