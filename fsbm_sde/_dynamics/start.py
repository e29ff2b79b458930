"""Where learning begins: the user's SDE, or flexible parts that do nothing yet."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import Point, as_float32, scalar
from .._reference.diffusion_priors import own_noise
from .._reference.learned import FlexibleNoise, NetworkPrior, Perceptron
from .likelihood import Dynamics, Likelihood
from .observations import MOST_DIM_FOR_COVARIANCES, Observations
from .parameters import Free, Parameters, measured_scales

_REACH = 3.0  # How far the box reaches beyond the data, in units of their range.
_FIRST_NOISE = 0.1  # Of the moves.
_LINEAR = 10.0  # The scale of a constant that has no unit, and is not searched by factors.


class Guess(NamedTuple):
    """The user's callables, where None asks for a flexible one.

    Attributes:
        filter_spec: Which leaves of the prior are learned.
        lows: Where the range of each angle begins.
    """

    prior: Any
    sigma: Any
    filter_spec: Any
    lows: Point

    @property
    def has_flexible_noise(self) -> bool:
        return self.sigma is None and own_noise(self.prior) is None


def with_clock(prior: Any, clock: np.ndarray | None) -> NetworkPrior:
    network = dataclasses.replace(prior.network, clock=None if clock is None else as_float32(clock))
    return dataclasses.replace(prior, network=network)


def _width(dim: int) -> int:
    return 32 if dim <= 4 else 64


def _flexible_prior(data: Observations, speeds: Point, key: PRNGKeyArray) -> NetworkPrior:
    network = Perceptron.near(data.places, data.space, (_width(len(speeds)),) * 2, key)
    prior = NetworkPrior(network, as_float32(speeds))
    # A clock that stands still, so that starting it needs no new compilation.
    return with_clock(prior, np.zeros(2)) if data.has_tracks else prior


def _flexible_noise(data: Observations, size: Point, key: PRNGKeyArray) -> FlexibleNoise:
    """Only tracks can tell a correlated noise, or one of any shape, from the drift."""
    x, dim = data.places, len(size)
    usual = np.where((x.min(0) > 0) & (data.space.periods == 0), np.median(x, axis=0), 0)
    may_mix = data.has_tracks and 1 < dim <= MOST_DIM_FOR_COVARIANCES
    return FlexibleNoise(
        as_float32(size),
        np.zeros(dim, np.float32) if usual.any() else None,
        as_float32(usual),
        np.zeros(dim * (dim - 1) // 2, np.float32) if may_mix else None,
        Perceptron.near(x, data.space, (_width(dim) // 2,), key) if data.has_tracks else None,
    )


def _are_learned(part: Any, filter_spec: Any = eqx.is_inexact_array) -> Any:
    """A mask over the leaves. Within our own parts, units and clocks are fixed."""

    def is_ours(node: Any) -> bool:
        return isinstance(node, NetworkPrior | FlexibleNoise)

    def is_weight(path: tuple[Any, ...], leaf: Any) -> bool:
        return any(getattr(k, "name", "") in ("layers", "size", "power", "mixing") for k in path)

    def may_learn(node: Any) -> Any:
        if is_ours(node):
            return jax.tree_util.tree_map_with_path(is_weight, node)
        return eqx.is_inexact_array(node)

    def within(spec: Any, subtree: Any) -> Any:
        return jax.tree.map(lambda leaf: bool(spec(leaf) if callable(spec) else spec), subtree)

    allowed = jax.tree.map(may_learn, part, is_leaf=is_ours)
    return jax.tree.map(lambda a, b: a and b, allowed, jax.tree.map(within, filter_spec, part))


def _first_likelihood(data: Observations, lows: Point, first: Dynamics) -> Likelihood:
    x = data.places
    low, high = x.min(0), x.max(0)
    box = np.array([low, high]) + _REACH * np.outer([-1, 1], high - low + data.units)
    if not isinstance(first.prior, NetworkPrior) or not isinstance(first.sigma, FlexibleNoise):
        box[0] = np.where((low >= 0) & (data.space.periods == 0), _floors(first, data, box), box[0])
    return Likelihood(data.space, data.units, as_float32(box), lows, 6 if data.snapshots else 2)


def _floors(first: Dynamics, data: Observations, box: np.ndarray) -> np.ndarray:
    """A root or a power may be undefined below zero, or have no slope there."""

    def is_defined(x: Point) -> Any:
        def total(dynamics: Dynamics) -> Any:
            return dynamics.prior(time, x).sum() + dynamics.noise(time, x).sum()

        leaves = jax.tree.leaves(eqx.filter_value_and_grad(total)(first))
        return jnp.isfinite(sum(leaf.sum() for leaf in leaves))

    time = jnp.float32(data.span[0])
    below = np.where(np.eye(len(data.units), dtype=bool), -data.units, data.places[0])
    return np.where(jax.jit(jax.vmap(is_defined))(below), box[0], 1e-6 * data.units)


def first_parameters(
    data: Observations, guess: Guess, key: PRNGKeyArray
) -> tuple[Likelihood, Parameters, Free]:
    keys = random.stream(key)
    moves, length = data.typical_moves()
    speeds, noise = moves / length, _FIRST_NOISE * moves / length**0.5
    first = Dynamics(
        _flexible_prior(data, speeds, next(keys)) if guess.prior is None else guess.prior,
        _flexible_noise(data, noise, next(keys)) if guess.has_flexible_noise else guess.sigma,
        scalar(-1),
    )
    likelihood = _first_likelihood(data, guess.lows, first)
    spec = Dynamics(_are_learned(first.prior, guess.filter_spec), _are_learned(first.sigma), True)
    learned, fixed = eqx.partition(first, spec)
    scales = plain = jax.tree.map(lambda values: np.full(np.shape(values), _LINEAR), learned)
    if guess.prior is not None or not guess.has_flexible_noise:
        scales = measured_scales(
            likelihood, learned, fixed, data.places, data.span, speeds, next(keys)
        )
    sigma: Any = scales.sigma
    if guess.has_flexible_noise:
        sigma = dataclasses.replace(plain.sigma, size=noise / 100)
    return likelihood, *Parameters.of(
        learned, fixed, Dynamics(scales.prior, sigma, plain.bandwidth)
    )
