"""Priors that depend on the whole population, live or frozen; and the opinion model among them."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import random
from .._arrays.checks import as_count, as_key, as_parameter, check_returns
from .._arrays.compilation import exact_products
from .._arrays.devices import to_host
from .._arrays.storage import storable
from .._arrays.types import HostPoints, Point, Points, Scalar, Time
from .bridge import GaussianBridge
from .grids import look_up, table_times
from .priors import AbstractPrior, Brownian, StandardPrior, check_prior

_STEPS = 500


class AbstractPopulationPrior(AbstractPrior):
    """A prior whose drift depends on where the other particles are.

    Say how a population reduces to a *field* (any tree of float arrays), and how one particle
    responds to it. `fit` freezes the field each round and keeps it in the model, where it is
    interpolated in time. `simulate` and `transport(..., live=True)` take it from the particles.
    """

    @abc.abstractmethod
    def field(self, t: Time, population: Points) -> PyTree[Array]:
        """A summary of the population at time `t`, whose shape does not depend on its size."""

    @abc.abstractmethod
    def respond(self, t: Time, x: Point, field: PyTree[Array]) -> Point:
        """The drift of one sample `x` in that field."""

    def __call__(self, t: Time, x: Point) -> Point:
        raise TypeError(
            f"{type(self).__name__} depends on the population. Call "
            "`prior.respond(t, x, prior.field(t, population))`, or use `fsbm_sde.simulate`."
        )


@storable
class FrozenPrior(AbstractPrior):
    """A population prior with its field tabulated at `grids.table_times()`."""

    prior: AbstractPopulationPrior
    fields: PyTree[Float[Array, "nodes ..."]]

    def __call__(self, t: Time, x: Point) -> Point:
        return self.prior.respond(t, x, look_up(self.fields, t))


class _LivePrior(AbstractPrior):
    prior: AbstractPopulationPrior
    field: PyTree[Array]

    def __call__(self, t: Time, x: Point) -> Point:
        return self.prior.respond(t, x, self.field)


def _needs_population(node: Any) -> bool:
    return isinstance(node, AbstractPopulationPrior | FrozenPrior)


def _replace(
    prior: AbstractPrior, make: Callable[[AbstractPopulationPrior], AbstractPrior]
) -> AbstractPrior:
    """Swaps each population prior, however deep it lies in a sum or in a user's module."""

    def swap(node: Any) -> Any:
        if not _needs_population(node):
            return node
        return make(node.prior if isinstance(node, FrozenPrior) else node)

    return jax.tree.map(swap, prior, is_leaf=_needs_population)


def depends_on_population(prior: AbstractPrior) -> bool:
    return any(map(_needs_population, jax.tree.leaves(prior, is_leaf=_needs_population)))


def _as_seen_by(prior: AbstractPrior, population: Points) -> Points:
    return prior.coordinates.users(population) if isinstance(prior, StandardPrior) else population


def with_population(prior: AbstractPrior, t: Time, population: Points) -> AbstractPrior:
    """The prior at time `t`, with its fields taken from these particles."""
    population = _as_seen_by(prior, population)
    return _replace(prior, lambda part: _LivePrior(part, part.field(t, population)))


@exact_products
def freeze(
    prior: AbstractPrior, ts: Float[Array, " nodes"], population_at: Callable[[Time], Points]
) -> AbstractPrior:
    """The prior with its fields tabulated from the populations at the table's times `ts`."""

    def tabulate(part: AbstractPopulationPrior) -> FrozenPrior:
        def field(t: Time) -> PyTree[Array]:
            return part.field(t, _as_seen_by(prior, population_at(t)))

        return FrozenPrior(part, jax.lax.map(field, jnp.asarray(ts)))

    return _replace(prior, tabulate)


@eqx.filter_jit
def frozen_on_bridges(
    prior: AbstractPrior, bridges: GaussianBridge, sigma: Scalar, noise: Points
) -> AbstractPrior:
    return freeze(prior, jnp.asarray(table_times()), lambda t: bridges.at(t, sigma).sample(noise))


def frozen_between(
    prior: AbstractPrior, x0: HostPoints, x1: HostPoints, sigma: Scalar, key: PRNGKeyArray
) -> AbstractPrior:
    """The prior with its fields taken from the Brownian bridges of these pairs."""
    if not depends_on_population(prior):
        return prior
    noise = random.normal(key, x0.shape)
    return to_host(frozen_on_bridges(prior, GaussianBridge.brownian(x0, x1), sigma, noise))


def thaw(prior: AbstractPrior) -> AbstractPrior:
    """The prior as the user gave it."""
    return _replace(prior, lambda part: part)


@eqx.filter_jit
def live_drift(prior: AbstractPrior, t: Time, population: Points) -> Points:
    """Every particle's prior drift, with the fields taken from these same particles."""
    prior = with_population(prior, t, population)
    return jax.vmap(lambda x: jnp.asarray(prior(t, x), jnp.float32))(population)


def check_population_prior(prior: AbstractPrior, dim: int) -> None:
    """`check_prior`, for a prior that may need a population before it can be called."""
    t, population = np.float32(0.5), np.zeros((3, dim), np.float32)

    def checked(part: AbstractPopulationPrior) -> AbstractPrior:
        def drift(t: Time, x: Point, population: Points) -> Point:
            return part.respond(t, x, part.field(t, population))

        drift.__name__ = type(part).__name__
        check_returns("prior", drift, (t, population[0], population), (dim,))
        return Brownian()

    check_prior(_replace(prior, checked), dim)


def _soften(x: Float[Array, "... dim"]) -> Float[Array, "... dim"]:
    """x / √|x|, with a finite gradient at zero."""
    return x / (jnp.sum(x**2, axis=-1, keepdims=True) + 1e-30) ** 0.25


@storable
class Polarize(AbstractPopulationPrior):
    """Opinions move towards those that take their side of a shared topic, and away from the rest.

    Args:
        dim: The opinions' dimension.
        strength: The size of the drift.
        key: Seeds the topic, a path of dξ = −2ξ dt + 0.4 dW. The default is `jax.random.key(0)`.
    """

    topics: Float[Array, "steps dim"]
    strength: Scalar

    def __init__(self, dim: int, strength: float = 6.0, *, key: PRNGKeyArray | None = None):
        key = jr.key(0) if key is None else as_key(key)
        topics = random.normal(key, (_STEPS + 1, as_count(dim, "dim"))).astype(np.float64)
        for i in range(1, _STEPS + 1):
            topics[i] = topics[i - 1] * (1 - 2 / _STEPS) + 0.4 * topics[i] / np.sqrt(_STEPS)
        topics /= np.linalg.norm(topics, axis=1, keepdims=True)
        self.topics = jnp.asarray(topics.astype(np.float32))
        self.strength = as_parameter(strength, "strength", rank=0)

    def _side(self, t: Time, x: Float[Array, "... dim"]) -> Float[Array, "... 1"]:
        topic = jnp.asarray(self.topics)[jnp.round(t * _STEPS).astype(jnp.int32)]
        return jnp.where(x @ topic > 0, 1, -1).astype(x.dtype)[..., None]

    def field(self, t: Time, population: Points) -> Point:
        # Agreement factorises as side(x)·side(y), so one mean serves every particle.
        return jnp.mean(self._side(t, population) * _soften(population), axis=0)

    def respond(self, t: Time, x: Point, field: Point) -> Point:
        fade = (1 - jnp.exp(8 * (t - 1))) ** 5
        return self.strength * fade * self._side(t, x) * _soften(field)
