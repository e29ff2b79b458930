"""Simulates a prior with no control."""

import dataclasses

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.checks import as_count, as_key, as_sigma, as_times, check_finite
from .._arrays.columns import column_names, for_each_column
from .._arrays.compilation import compiled
from .._arrays.convert import as_model_input, as_numbers, as_samples
from .._arrays.types import AnyArray, Data, Points, Scalar, Sigma, is_traced, scalar
from .._data.periods import Angles, PeriodsLike, read_periods
from .._reference.coordinates import Periodic, Rescaling
from .._reference.diffusion import Diffusion, stays_positive
from .._reference.given import SDELike, SigmaLike, as_noise, current_sde, read_sde
from .._reference.grids import step_grid
from .._reference.noise import AbstractNoise, LegNoise, StandardNoise, dependence, noise_sizes
from .._reference.population import depends_on_population, live_drift
from .._reference.priors import AbstractPrior, Brownian, StandardPrior, as_prior
from .._reference.space import StateSpace
from .._reference.stiffness import steps_needed
from .._reference.transform import on_leg
from .solve import Readout, build_solver, check_solver, solve, solver_fields, usual_solver

_LEAST_STEPS = 128


@compiled
def _simulate_prior(
    prior: AbstractPrior,
    noise: Sigma | Diffusion,
    length: Scalar,
    x: Points,
    grid: Float[AnyArray, " nodes"],
    readout: Readout,
    key: PRNGKeyArray,
    solver: diffrax.AbstractSolver,
) -> Float[Array, "n times dim"]:
    """`grid` and `readout` are in shares of the `length`."""

    def drift(s: Scalar, y: Points) -> Points:
        inside = noise.space.reflected(y) if isinstance(noise, Diffusion) else y
        return length * live_drift(prior, length * s, inside)

    return solve(drift, noise, x, grid, readout, solver, key)[0]


def _diffusion(prior: AbstractPrior, noise: AbstractNoise, length: Scalar, x: Points) -> Diffusion:
    """Its noise, in shares of the `length`. The drift goes apart, as it may need the population."""
    noise, dim = LegNoise(noise, scalar(0), length), x.shape[1]
    is_additive, space = not dependence(noise, dim)[1], StateSpace.euclidean(dim)
    if not is_additive:
        space = dataclasses.replace(space, is_positive=stays_positive(prior, noise, x))
    channels = tuple(range(eqx.filter_eval_shape(noise, scalar(0), x[0]).shape[1]))
    return Diffusion(Brownian(), noise, space, scalar(1), scalar(np.inf), channels, is_additive)


def _shares_and_length(ts: Data) -> tuple[Float[AnyArray, " times"], Scalar]:
    """The times as shares of the last one, and that one."""
    if is_traced(ts):
        times = as_times(ts)
        length = jnp.maximum(times.max(), 1e-30)
        return times / length, length
    if (times := as_numbers(ts, "ts")).min() < 0:
        raise ValueError(f"`ts` holds {times.min():g}, but `x` is at time 0. Pass later times.")
    length = float(times.max()) or 1.0
    return as_times(times, "ts", length), scalar(length)


def _sizes(sigma: Data, dim: int) -> Sigma:
    if sigma is None:
        raise ValueError("`prior` carries no noise of its own. Pass `sigma`.")
    if not is_traced(sigma):
        return as_sigma(sigma, dim).astype(np.float32)
    if (noise := jnp.asarray(sigma, jnp.float32)).shape not in ((), (dim,)):
        as_sigma(np.ones(noise.shape), dim)  # It words the error.
    return noise


def simulate(
    prior: "SDELike | None",
    x: Data,
    ts: Data = (1.0,),
    *,
    sigma: "SigmaLike | None" = None,
    key: PRNGKeyArray,
    periods: PeriodsLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
    solver_steps: int | None = None,
) -> Float[Array, "n times dim"]:
    """Simulates dX = f(t, X) dt + g(t, X) dW with no control, in Itô's sense.

    Args:
        prior: As for `fit`. One that depends on the population takes it from these particles.
        x: The particles at t = 0, as (n, dim).
        ts: The times to return, from 0 on and in any order.
        sigma: g, as for `fit`. Leave it out if the prior carries its own noise.
        key: Seeds the noise.
        periods: As for `fit`. Angles come back in the range that they came in.
        solver: A Diffrax solver. By default Heun's, with Euler's noise if that depends on X.
        solver_steps: Its steps, up to the last of `ts`. By default 128, or as many as a stiff prior
            needs near `x`. Under `jit` or `grad` that cannot be measured, so pass them there.

    Returns:
        The paths, as (n, len(ts), dim).
    """
    (drift, sigma), names = read_sde(prior, sigma), column_names(x)
    x = as_model_input(x, "x", x.shape[-1]) if is_traced(x) else as_samples(x, "x")
    drift, sigma = current_sde(drift, sigma, dim := x.shape[1])
    prior = as_prior(drift)
    (shares, length), given = _shares_and_length(ts), as_noise(sigma, names, dim)
    if (angles := _own_range(read_periods(periods, names, dim), x)) is not None:
        prior, given = StandardPrior(prior, angles), given and StandardNoise(given, angles)
    diffusion = given and _diffusion(prior, given, length, x)
    noise = diffusion or _sizes(for_each_column(sigma, "sigma", names, "`x`"), dim) * length**0.5
    if solver_steps is None:
        solver_steps = _usual_steps(prior, x, noise, length)
    grid = step_grid(as_count(solver_steps, "solver_steps"))
    check_solver(solver := solver or usual_solver(diffusion), diffusion)
    solver, readout = build_solver(*solver_fields(solver)), Readout.of(grid, shares)
    paths = _simulate_prior(prior, noise, length, x, grid, readout, as_key(key), solver)
    check_finite(paths, "The prior's paths", "Weaken the prior, or raise `solver_steps`.")
    return paths if angles is None else angles.in_range(paths)


def _own_range(periods: np.ndarray, x: Points) -> Periodic | None:
    """Traced angles cannot show their range, and come back from 0 to the period."""
    if not periods.any():
        return None
    lows = 0 * periods if is_traced(x) else Angles.of(periods, [np.asarray(x)]).lows[0]
    ones = np.ones_like(periods)
    return Periodic(ones, Rescaling(ones), periods, lows, lows)


def _usual_steps(prior: AbstractPrior, x: Points, noise: Sigma | Diffusion, length: Scalar) -> int:
    if is_traced(prior, x, noise, length) or depends_on_population(prior):
        return _LEAST_STEPS
    sizes = noise_sizes(noise.noise, np.asarray(x)) if isinstance(noise, Diffusion) else noise
    if not np.any(sizes):  # The paths set out where the noise vanishes.
        return _LEAST_STEPS
    return max(steps_needed(on_leg(prior, 0, float(length)), np.asarray(x), sizes), _LEAST_STEPS)
