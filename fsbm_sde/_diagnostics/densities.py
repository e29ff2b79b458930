"""The log-density L of an SDE's own paths against its prior, in Onsager and Machlup's form.

That form is a line integral, which holds for the exact bridge along any curve that the prior and
some noise can draw, however stiff the prior.
"""

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.compilation import compiled
from .._arrays.types import AnyArray, Point, Points, Scalar, Sigma, Time
from .._data.encoding import Encoded
from .._objective.costs import AbstractStateCost, total_cost
from .._reference.diffusion import Increment
from .._reference.priors import AbstractPrior
from .._sde.anchoring import AbstractFrame
from .._sde.controlled import ControlledDrift
from .._sde.drift import Drift
from .._sde.solve import Readout, solve

SIBLINGS = 4  # Paths from each start.
_CLOSING_STEPS = 6
_PROBE = 0.2  # The reach of a finite difference, as a share of a step's noise.
_GAUSS_POINTS = (0.5 + np.array([-1, 1]) / 12**0.5).astype(np.float32)
_DAMPING = 0.03  # Of the noise, for the directions that have none.


@compiled
def log_densities(
    drift: Drift,
    prior: AbstractPrior,
    costs: tuple[AbstractStateCost, ...],
    sign: Scalar,
    sigma: Scalar,
    noise: Sigma,
    starts: Points,
    conditions: Encoded | None,
    grid: Float[AnyArray, " nodes"],
    key: PRNGKeyArray,
) -> tuple[Float[Array, " n"], Float[Array, "n nodes dim"], Float[Array, "n nodes dim"]]:
    """L, the paths' offsets from each one's mean path, and the prior's drift along them.

    Each path goes on in a straight line to the end of its first sibling.
    """
    frames, (path_key, probe_key) = drift.frames(starts, conditions), jr.split(key)

    def origins(s: Time) -> Points:
        return jax.vmap(drift.origin, (None, 0))(s, frames)

    def field(s: Time, offsets: Points) -> Points:
        return jax.vmap(drift.relative, (None, 0, 0))(s, offsets, frames)

    def real_time(s: Time) -> Time:
        return 0.5 + sign * (s - 0.5)

    def prior_drifts(s: Time, x: Points) -> Points:
        return jax.vmap(lambda y: jnp.asarray(prior(real_time(s), y), y.dtype))(x)

    nodes = Readout(grid, jnp.arange(len(grid)))
    offsets, _ = solve(
        field, noise, starts - origins(grid[0]), grid, nodes, diffrax.Heun(), path_key
    )
    paths = jnp.swapaxes(offsets, 0, 1) + jax.vmap(origins)(grid)
    meeting = jnp.repeat(paths[-1, ::SIBLINGS], SIBLINGS, axis=0)
    shares = np.linspace(0, 1, _CLOSING_STEPS + 1, dtype=np.float32)[1:, None, None]
    curves = jnp.concatenate([paths, paths[-1:] + shares * (meeting - paths[-1])[None]])
    times = jnp.pad(grid, (0, _CLOSING_STEPS), mode="edge")

    def integrand(s: Time, h: Time, x: Point, move: Point, probe: Point, frame: AbstractFrame):
        # Differences stand for the divergence, so that a jump in the prior counts too.
        t, reach = real_time(s), _PROBE * jnp.sqrt(h)
        around = x[None] + np.array([[1], [-1]], np.float32) * (reach * noise * probe)[None]
        b = jax.vmap(drift, (None, 0, None))(s, around, frame)
        f = prior_drifts(s, around)
        divergence = jnp.sum((b - f)[0] * probe * noise - (b - f)[1] * probe * noise)
        b, f = b.mean(0), sign * f.mean(0)
        running = jnp.sum((b - f) * (move - h * (b + f) / 2)) + h * total_cost(costs, t, x)
        return (running - jnp.sqrt(h) * divergence / (4 * _PROBE)) / sigma**2

    def segment(inputs: tuple[Time, Time, Points, Points, PRNGKeyArray]) -> Float[Array, " n"]:
        s, h, x, move, key = inputs
        probes = jr.rademacher(key, (2, *x.shape), x.dtype)

        def at(share: Scalar, probes: Points) -> Float[Array, " n"]:
            each = jax.vmap(integrand, (None, None, 0, 0, 0, 0))
            return each(s + share * h, h, x + share * move, move, probes, frames)

        return jax.vmap(at)(_GAUSS_POINTS, probes).mean(0)

    steps = (times[:-1], jnp.diff(times), curves[:-1], jnp.diff(curves, axis=0))
    logs = jax.lax.map(segment, (*steps, jr.split(probe_key, len(times) - 1))).sum(0)
    return logs, offsets, jax.vmap(prior_drifts, out_axes=1)(grid, paths)


@compiled
def controlled_log_densities(
    drift: ControlledDrift,
    costs: tuple[AbstractStateCost, ...],
    starts: Points,
    conditions: Encoded | None,
    grid: Float[AnyArray, " nodes"],
    key: PRNGKeyArray,
) -> tuple[Float[Array, " n"], Float[Array, "n nodes dim"], Float[Array, " n"]]:
    """L, the paths, and what L gains on a straight line to the end of each one's first sibling.

    That line counts only in the directions that have noise. Backwards, the prior's density also
    changes as its flow changes volumes.
    """
    diffusion, frames, dim = drift.diffusion, drift.frames(starts, conditions), starts.shape[1]

    def rates(
        s: Time, x: Point, probe: Increment, frame: AbstractFrame
    ) -> tuple[Increment, Scalar, Increment]:
        """L's growth with the Brownian increment, its growth with the time, and the control."""

        def flows(y: Point) -> Float[Array, "dim _fields"]:
            plain = diffusion.drift(s, y) - diffusion.noise_drift(s, y) / 2  # Stratonovich's.
            return jnp.hstack([plain[:, None], diffusion.matrix(s, y)])

        along = diffusion.matrix(s, x) @ probe
        u, change = jax.jvp(lambda y: drift.control(s, y, frame), (x,), (along,))
        growth = jnp.nan_to_num(jnp.einsum("iki->k", jax.jacfwd(flows)(x))) * (diffusion.sign < 0)
        paid = total_cost(costs, diffusion.forward_time(s), x) / diffusion.sigma**2
        return u - growth[1:], paid - growth[0] - (u @ u + change @ probe) / 2, u

    def advance(x: Points, inputs: tuple[Time, Time, Array]) -> tuple[Points, tuple[Array, ...]]:
        s, h, noise = inputs
        *found, u = jax.vmap(rates, (None, 0, 0, 0))(s, x, jnp.sign(noise[1]), frames)

        def step(x: Point, u: Increment, noise: Increment, frame: AbstractFrame) -> tuple:
            kick = diffusion.matrix(s + h / 2, x) @ (jnp.sqrt(h) * noise)
            slope = diffusion.drift(s, x) + diffusion.matrix(s, x) @ u
            ahead = x + h * slope + kick
            later = drift.control(s + h, ahead, frame)
            change = diffusion.drift(s + h, ahead) + diffusion.matrix(s + h, ahead) @ later - slope
            increment = jnp.sqrt(h) * noise + h * (u + later) / 2
            return diffusion.space.reflected(ahead + h / 2 * change), increment

        ahead, increments = jax.vmap(step)(x, u, noise[0], frames)
        return ahead, (x, increments, *found)

    lengths = jnp.diff(grid, append=grid[-1])
    noise = jr.normal(key, (len(grid), 2, len(starts), len(diffusion.channels)), jnp.float32)
    paths, increments, by_noise, by_time = jax.lax.scan(advance, starts, (grid, lengths, noise))[1]
    logs = jnp.sum((by_noise[1:] + by_noise[:-1]) * increments[:-1], axis=(0, 2)) / 2
    logs += lengths[:-1] @ (by_time[1:] + by_time[:-1]) / 2

    def closing(x: Point, meeting: Point, frame: AbstractFrame) -> Scalar:
        move, s = diffusion.space.shortest(meeting - x), grid[-1]

        def gain(share: Scalar) -> Scalar:
            g = diffusion.matrix(s, y := x + share * move)
            covariance = g @ g.T + (_DAMPING * diffusion.sigma) ** 2 * jnp.eye(dim)
            return drift.control(s, y, frame) @ g.T @ jnp.linalg.solve(covariance, move)

        return jax.vmap(gain)((jnp.arange(2 * _CLOSING_STEPS) + 0.5) / (2 * _CLOSING_STEPS)).mean()

    meetings = jnp.repeat(paths[-1, ::SIBLINGS], SIBLINGS, axis=0)
    return logs, jnp.swapaxes(paths, 0, 1), jax.vmap(closing)(paths[-1], meetings, frames)
