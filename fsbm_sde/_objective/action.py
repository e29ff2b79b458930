"""The action S of a path: the exact bridge is the Brownian one, reweighted by exp(−S).

A path is a spline, plus a narrow Gaussian for all the detail that is finer than its knots.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import hadamard

from .._arrays.types import AnyArray, Point, Scalar, Time
from .._paths.bridge import GaussianBridge
from .._paths.spline import KNOTS, energy_modes, knot_times, spline_values
from .costs import Crowd
from .problem import PathProblem

_SIGN_PATTERNS = 32


class Quadrature(eqx.Module):
    """Times, their weights, and a probe of the narrow Gaussian at each."""

    times: Float[AnyArray, " times"]
    weights: Float[AnyArray, " times"]
    probes: Float[AnyArray, "times dim"]

    @classmethod
    def make(cls, dim: int, rng: np.random.Generator) -> "Quadrature":
        """Two Gauss points between each two knots, each probed in opposite directions."""
        edges = np.r_[0, knot_times(KNOTS), 1]
        points, weights = np.polynomial.legendre.leggauss(2)
        halves = np.diff(edges)[:, None] / 2
        times, weights = (
            (edges[:-1, None] + halves * (1 + points)).ravel(),
            (halves * weights).ravel(),
        )
        # Orthogonal signs cancel the errors between coordinates within a few times.
        signs = hadamard(_SIGN_PATTERNS)[: len(times), rng.permutation(dim) % _SIGN_PATTERNS]
        probes = signs * rng.choice([-1, 1], dim)
        parts = (np.tile(times, 2), np.tile(weights / 2, 2), np.vstack([probes, -probes]))
        return cls(*(part.astype(np.float32) for part in parts))


@functools.cache
def _brownian_detail() -> Float[np.ndarray, " knots"]:
    """The log width of what a spline leaves of a Brownian bridge."""
    ts = np.linspace(0.005, 0.995, 199)
    values = spline_values(ts, KNOTS)
    left = 1 - np.sum((values @ energy_modes(KNOTS)) ** 2, axis=1) / (ts * (1 - ts))
    return np.linalg.lstsq(values, np.log(left) / 2)[0].astype(np.float32)


def detail_width(fitted: Float[AnyArray, "n knots dim"]) -> Float[Array, "n knots dim"]:
    """The narrow Gaussian's log width, given that of the one fitted to the whole bridge.

    Under a linear restoring force, the inverse fourth powers of the widths very nearly add.
    """
    stiffening = jnp.maximum(jnp.exp(-4 * fitted) - 1, 0)
    return -jnp.log(np.exp(-4 * _brownian_detail())[None, :, None] + stiffening) / 4


def action(problem: PathProblem, paths: GaussianBridge, rule: Quadrature) -> Float[Array, " n"]:
    """S = ∫ (½|f|² − f·b + V) dt / σ², with b the drift that stays on the narrow Gaussian.

    The term f·b holds the prior's divergence as a finite difference, so a jump in f counts too.
    """

    def at_point(t: Time, x: Point, drift: Point) -> Scalar:
        prior = jnp.asarray(problem.prior(t, x), x.dtype)
        nobody = Crowd(x, x[None], x[None])  # No cost that reads it comes here.
        costs = sum(cost(t, x, nobody) for cost in problem.costs)
        return jnp.sum(prior * (prior / 2 - drift)) + costs

    def at_time(t: Time, probe: Point) -> Float[Array, " n"]:
        moments, noise = paths.at(t, problem.sigma), jnp.broadcast_to(probe, paths.start.shape)
        x, drift = moments.sample(noise), moments.drift(noise, problem.sigma)
        return jax.vmap(at_point, (None, 0, 0))(t, x, drift)

    values = jax.vmap(at_time)(rule.times, rule.probes).astype(jnp.float32)
    return rule.weights @ values / problem.sigma**2
