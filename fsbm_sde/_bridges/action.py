"""The action S of a path: the exact bridge is the Brownian one, reweighted by exp(−S).

A path is a spline, plus a narrow Gaussian for all the detail that is finer than its knots.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import hadamard

from .._arrays import random
from .._arrays.types import AnyArray, Point, Scalar, Time
from .._objective.costs import total_cost
from .._objective.lagrangian import ControlProblem
from .._reference.bridge import KNOTS, GaussianBridge, energy_modes, gauss_points, spline_values
from .._reference.priors import Brownian

_SIGN_PATTERNS = 32
_COST_TIMES = 96


class Quadrature(eqx.Module):
    """Times, their weights, and a probe of the narrow Gaussian at each."""

    times: Float[AnyArray, " times"]
    weights: Float[AnyArray, " times"]
    probes: Float[AnyArray, "times dim"]

    @classmethod
    def for_prior(cls, dim: int, key: PRNGKeyArray) -> "Quadrature":
        """Gauss points, each probed in opposite directions."""
        times, weights = gauss_points()
        probes = _signs(len(times), dim, key)
        parts = (np.tile(times, 2), np.tile(weights / 2, 2), np.vstack([probes, -probes]))
        return cls(*(part.astype(np.float32) for part in parts))

    @classmethod
    def for_costs(cls, dim: int, key: PRNGKeyArray) -> "Quadrature":
        """Close, even times: a path would learn to cross an obstacle between sparse ones."""
        times = (np.arange(_COST_TIMES) + 0.5) / _COST_TIMES
        parts = (times, np.full_like(times, 1 / _COST_TIMES), _signs(_COST_TIMES, dim, key))
        return cls(*(part.astype(np.float32) for part in parts))

    def integrate(
        self,
        integrand: Callable[[Time, Point, Point], Scalar],
        paths: GaussianBridge,
        sigma: Scalar,
    ) -> Float[Array, " n"]:
        """∫ integrand(t, x, b) dt along each path, with b the drift that stays on it."""

        def at_time(t: Time, probe: Point) -> Float[Array, " n"]:
            moments, noise = paths.at(t, sigma), jnp.broadcast_to(probe, paths.start.shape)
            x, drift = moments.sample(noise), moments.drift(noise, sigma)
            return jax.vmap(integrand, (None, 0, 0))(t, x, drift)

        return self.weights @ jax.vmap(at_time)(self.times, self.probes).astype(jnp.float32)


def _signs(times: int, dim: int, key: PRNGKeyArray) -> Float[np.ndarray, "times dim"]:
    """Orthogonal patterns, whose errors between coordinates cancel within a few times."""
    keys = random.stream(key)
    patterns = hadamard(_SIGN_PATTERNS)[np.arange(times) % _SIGN_PATTERNS, 1:]
    return patterns[:, random.permutation(next(keys), dim) % patterns.shape[1]] * random.signs(
        next(keys), dim
    )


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


def action(
    problem: ControlProblem, paths: GaussianBridge, rules: tuple[Quadrature, Quadrature]
) -> Float[Array, " n"]:
    """S = ∫ (½|f|² − f·b + V) dt / σ², by the rules for the prior and for the costs.

    The term f·b holds the prior's divergence as a finite difference, so a jump in f counts too.
    """

    def of_prior(t: Time, x: Point, drift: Point) -> Scalar:
        prior = jnp.asarray(problem.prior(t, x), x.dtype)
        return jnp.sum(prior * (prior / 2 - drift))

    def of_costs(t: Time, x: Point, drift: Point) -> Scalar:
        return total_cost(problem.costs, t, x)

    total = jnp.zeros(len(paths.start), jnp.float32)
    if type(problem.prior) is not Brownian:
        total += rules[0].integrate(of_prior, paths, problem.sigma)
    if problem.costs:
        total += rules[1].integrate(of_costs, paths, problem.sigma)
    return total / problem.sigma**2
