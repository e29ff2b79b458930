"""Prior drifts that act on one particle at a time, and their sums and multiples."""

import abc
from collections.abc import Callable
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays.checks import as_parameter, check_returns
from .._arrays.storage import storable
from .._arrays.types import Point, Scalar, Time
from .coordinates import AbstractCoordinates

PriorLike: TypeAlias = "AbstractPrior | Callable[[Time, Point], Point]"


class AbstractPrior(eqx.Module):
    """The drift f of the uncontrolled SDE. Priors add and scale: `a + 0.5 * b`."""

    __array_ufunc__ = None  # So that a NumPy number times a prior calls `__rmul__`.

    @abc.abstractmethod
    def __call__(self, t: Time, x: Point) -> Point:
        """The drift of one sample `x` at time `t`."""

    def __add__(self, other: PriorLike) -> "AbstractPrior":
        return SumPrior((self, as_prior(other)))

    def __radd__(self, other: "PriorLike | Literal[0]") -> "AbstractPrior":
        return self if other == 0 else as_prior(other) + self  # `sum` starts from 0.

    def __mul__(self, factor: ArrayLike) -> "AbstractPrior":
        return ScaledPrior(self, as_parameter(factor, "factor", rank=0))

    __rmul__ = __mul__

    def __neg__(self) -> "AbstractPrior":
        return -1.0 * self

    def __sub__(self, other: PriorLike) -> "AbstractPrior":
        return self + -as_prior(other)

    def __rsub__(self, other: PriorLike) -> "AbstractPrior":
        return as_prior(other) + -self


@storable
class Brownian(AbstractPrior):
    """No drift: the default."""

    def __call__(self, t: Time, x: Point) -> Point:
        return jnp.zeros_like(x)


@storable
class OrnsteinUhlenbeck(AbstractPrior):
    """The drift `rate * (mean - x)`. Each argument is one number, or one for each coordinate."""

    rate: Float[Array, "*dim"]
    mean: Float[Array, "*dim"]

    def __init__(self, rate: ArrayLike = 1.0, mean: ArrayLike = 0.0):
        self.rate, self.mean = as_parameter(rate, "rate"), as_parameter(mean, "mean")

    def __call__(self, t: Time, x: Point) -> Point:
        return jnp.broadcast_to(self.rate, x.shape) * (jnp.broadcast_to(self.mean, x.shape) - x)


@storable
class PotentialGradient(AbstractPrior):
    """The drift −∇U, down a potential `U(t, x)` that returns one number."""

    potential: Callable[[Time, Point], Scalar]

    def __call__(self, t: Time, x: Point) -> Point:
        return -jax.grad(self.potential, argnums=1)(t, x)


@storable
class FunctionPrior(AbstractPrior):
    """Lets any callable `(t, x) -> drift` add and scale."""

    function: Callable[[Time, Point], Point]

    def __call__(self, t: Time, x: Point) -> Point:
        return self.function(t, x)


@storable
class SumPrior(AbstractPrior):
    terms: tuple[AbstractPrior, ...]

    def __call__(self, t: Time, x: Point) -> Point:
        return sum((term(t, x) for term in self.terms), jnp.zeros_like(x))


@storable
class ScaledPrior(AbstractPrior):
    prior: AbstractPrior
    factor: Scalar

    def __call__(self, t: Time, x: Point) -> Point:
        return self.factor * self.prior(t, x)


class StandardPrior(AbstractPrior):
    """The user's prior, in standard coordinates."""

    inner: AbstractPrior
    coordinates: AbstractCoordinates

    def __call__(self, t: Time, x: Point) -> Point:
        drift = jnp.asarray(self.inner(t, self.coordinates.users(x)))
        return self.coordinates.standard_drift(x, drift)


def as_prior(prior: "PriorLike | None") -> AbstractPrior:
    if prior is None:
        return Brownian()
    if isinstance(prior, AbstractPrior):
        return prior
    if isinstance(prior, type) or not callable(prior):
        raise ValueError(
            f"`prior` is {prior!r}. Pass a function (t, x) -> drift, or an instance of a prior, "
            "such as `OrnsteinUhlenbeck(rate=1.0)`."
        )
    return FunctionPrior(prior)


def check_prior(prior: AbstractPrior, dim: int) -> None:
    """Refuses, by name, a prior that does not map one sample to one drift."""
    # Term by term: broadcasting would hide one of the wrong shape.
    if isinstance(prior, SumPrior | ScaledPrior):
        for term in prior.terms if isinstance(prior, SumPrior) else (prior.prior,):
            check_prior(term, dim)
        return
    check_returns("prior", prior, (np.float32(0.5), np.zeros(dim, np.float32)), (dim,))
