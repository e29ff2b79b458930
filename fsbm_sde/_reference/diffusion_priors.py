"""Priors that carry their own noise."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays.checks import as_parameter, as_size
from .._arrays.storage import storable
from .._arrays.types import Point, Scalar, Time
from .noise import AbstractNoise, IndependentNoises, Matrix, as_matrix
from .priors import AbstractPrior, ScaledPrior, SumPrior


class AbstractDiffusionPrior(AbstractPrior):
    """A prior with a noise of its own. In a sum these are independent; a factor scales none."""

    @abc.abstractmethod
    def diffusion(self, t: Time, x: Point) -> Any:
        """g for one sample: one number, one for each column, or a matrix."""


@storable
class PriorNoise(AbstractNoise):
    function: AbstractDiffusionPrior

    def __call__(self, t: Time, x: Point) -> Matrix:
        return as_matrix(self.function.diffusion(t, x), len(x))


def diffusion_priors(prior: Any) -> list[AbstractDiffusionPrior]:
    """The terms of a prior that carry noise."""
    if isinstance(prior, SumPrior):
        return [found for term in prior.terms for found in diffusion_priors(term)]
    if isinstance(prior, ScaledPrior):
        return diffusion_priors(prior.prior)
    return [prior] if isinstance(prior, AbstractDiffusionPrior) else []


def own_noise(prior: Any) -> AbstractNoise | None:
    noises = tuple(map(PriorNoise, diffusion_priors(prior)))
    return IndependentNoises(noises) if len(noises) > 1 else next(iter(noises), None)


@storable
class OverdampedLangevin(AbstractDiffusionPrior):
    """dX = −∇U/γ dt + √(2T/γ) dW, whose equilibrium is proportional to exp(−U/T).

    Args:
        potential: U, as a function `(t, x)` that returns one number.
        temperature: T, in the potential's units.
        friction: γ: one number, or one for each coordinate.
    """

    potential: Callable[[Time, Point], Scalar]
    temperature: Scalar
    friction: Float[Array, "*dim"]

    def __init__(
        self,
        potential: Callable[[Time, Point], Scalar],
        temperature: ArrayLike = 1.0,
        friction: ArrayLike = 1.0,
    ):
        self.potential, self.friction = potential, as_size(friction, "friction")
        self.temperature = as_size(temperature, "temperature", rank=0)

    def __call__(self, t: Time, x: Point) -> Point:
        return -jax.grad(self.potential, argnums=1)(t, x) / self.friction

    def diffusion(self, t: Time, x: Point) -> Any:
        return jnp.sqrt(2 * self.temperature / self.friction)


@storable
class UnderdampedLangevin(AbstractDiffusionPrior):
    """dQ = V dt and dV = (−∇U/m − γV) dt + √(2γT/m) dW.

    A sample holds all of its positions Q, and then as many velocities V.

    Args:
        potential: U, as a function `(t, positions)` that returns one number; None for no force.
        temperature: T, in the potential's units. In equilibrium, V has the variance T/m.
        friction: γ, per unit of time: one number, or one for each position.
        mass: m: one number, or one for each position.
    """

    potential: Callable[[Time, Point], Scalar] | None
    temperature: Scalar
    friction: Float[Array, "..."]
    mass: Float[Array, "..."]

    def __init__(
        self,
        potential: Callable[[Time, Point], Scalar] | None = None,
        temperature: ArrayLike = 1.0,
        friction: ArrayLike = 1.0,
        mass: ArrayLike = 1.0,
    ):
        self.potential, self.temperature = potential, as_size(temperature, "temperature", rank=0)
        self.friction, self.mass = as_size(friction, "friction"), as_size(mass, "mass")

    def __call__(self, t: Time, x: Point) -> Point:
        if len(x) % 2:
            raise ValueError(
                f"A sample has {len(x)} columns. Give it its positions and then as many velocities."
            )
        positions, velocities = jnp.split(jnp.asarray(x), 2)
        slope = 0 if self.potential is None else jax.grad(self.potential, argnums=1)(t, positions)
        return jnp.concatenate([velocities, -slope / self.mass - self.friction * velocities])

    def diffusion(self, t: Time, x: Point) -> Any:
        sizes = jnp.sqrt(2 * self.friction * self.temperature / self.mass)
        return jnp.pad(jnp.broadcast_to(sizes, (len(x) // 2,)), (len(x) // 2, 0))


@storable
class GeometricBrownian(AbstractDiffusionPrior):
    """dX = μX dt + σX dW, for prices and other quantities that change by shares.

    Args:
        rate: μ: one number, or one for each coordinate.
        volatility: σ: one number, one for each coordinate, or a (dim, m) matrix that mixes m
            Brownian motions, such as the Cholesky factor of the returns' covariance.
    """

    rate: Float[Array, "*dim"]
    volatility: Float[Array, "..."]

    def __init__(self, rate: ArrayLike = 0.0, volatility: ArrayLike = 1.0):
        self.rate = as_parameter(rate, "rate")
        self.volatility = as_parameter(volatility, "volatility", rank=2)

    def __call__(self, t: Time, x: Point) -> Point:
        return self.rate * x

    def diffusion(self, t: Time, x: Point) -> Any:
        return x[:, None] * as_matrix(self.volatility, len(x))


@storable
class VariancePreserving(AbstractDiffusionPrior):
    """dX = −β(t)X/2 dt + √β(t) dW, the schedule of diffusion models (Song et al. 2021).

    β rises in a straight line from `beta_min` at t = 0 to `beta_max` at t = 1.
    """

    beta_min: Scalar
    beta_max: Scalar

    def __init__(self, beta_min: ArrayLike = 0.1, beta_max: ArrayLike = 20.0):
        self.beta_min = as_size(beta_min, "beta_min", rank=0, or_zero=True)
        self.beta_max = as_size(beta_max, "beta_max", rank=0)

    def _beta(self, t: Time) -> Scalar:
        return self.beta_min + t * (self.beta_max - self.beta_min)

    def __call__(self, t: Time, x: Point) -> Point:
        return -self._beta(t) * x / 2

    def diffusion(self, t: Time, x: Point) -> Any:
        return jnp.sqrt(self._beta(t))
