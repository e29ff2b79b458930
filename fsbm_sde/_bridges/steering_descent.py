"""Trains the network that steers bridges, until their divergence from the exact ones rests."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._arrays.compilation import HotLoop
from .._arrays.devices import map_in_order, to_host
from .._arrays.random import next_key
from .._arrays.threads import stop_if_abandoned
from .._arrays.types import Indices, Scalar, scalar
from .._sde.steering import Layer, Steering
from .._stats.soap import scale_by_soap
from .steered_paths import Gradient

PAIRS, _SHARDS = 6, 2  # In a step of training; each core takes a shard.
_RATE, _STRETCH = 7e-3, 50
_STEADY_SHARE = 0.6  # Of the steps. The rate falls over the rest.
_CLOSE_ENOUGH, _PROGRESS = 0.25, 0.9  # Nats for each column; and a ratio of divergences.
_OPTIMISER = optax.chain(optax.clip_by_global_norm(1.0), scale_by_soap())


@HotLoop
def _update(
    layers: tuple[Layer, ...], state: Any, gradients: list[tuple[Layer, ...]], rate: Scalar
) -> tuple[Any, Any]:
    updates, state = _OPTIMISER.update(tuple(map(sum, zip(*gradients, strict=True))), state)
    return optax.apply_updates(layers, optax.tree.scale(-rate, updates)), state


def _has_converged(divergences: list[float]) -> bool:
    """Whether they are small, or the last third of the training has gained little."""
    third = len(divergences) // 3
    if divergences[-1] <= _CLOSE_ENOUGH or third < 2:
        return divergences[-1] <= _CLOSE_ENOUGH
    return sum(divergences[-third:]) > _PROGRESS * sum(divergences[-2 * third : -third])


def train_steering(
    steering: Steering,
    gradient: Callable[[Steering, Indices, PRNGKeyArray], Gradient],
    shape: tuple[int, ...],
    steps: int,
    mesh: Mesh | None,
    rng: np.random.Generator,
) -> Steering:
    """At a steady rate, and then at a falling one. `shape` counts the pairs and their columns."""
    state, divergences = _OPTIMISER.init(steering.layers), []

    def shard(job: tuple[Indices, PRNGKeyArray]) -> Gradient:
        return to_host(gradient(steering, *job))

    def descend(rates: np.ndarray) -> None:
        nonlocal steering, state
        found = []
        for rate in rates:
            stop_if_abandoned()
            jobs = [(rows, next_key(rng)) for rows in rng.integers(shape[0], size=(_SHARDS, PAIRS))]
            results = map_in_order(shard, jobs, mesh)
            gradients = [each for each, _ in results]
            layers, state = to_host(_update(steering.layers, state, gradients, scalar(rate)))
            steering = dataclasses.replace(steering, layers=layers)
            found += [divergence for _, divergence in results]
        divergences.append(float(np.median(found)) / shape[1])

    descend(np.linspace(0, _RATE, _STRETCH))
    while _STRETCH * len(divergences) < _STEADY_SHARE * steps and not _has_converged(divergences):
        descend(np.full(_STRETCH, _RATE))
    descend(np.linspace(_RATE, 0, int(_STRETCH * len(divergences) * (1 / _STEADY_SHARE - 1))))
    return steering
