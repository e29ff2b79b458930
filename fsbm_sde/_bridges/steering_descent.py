"""Trains the network that steers bridges, until their divergence from the exact ones rests."""

import dataclasses
from collections.abc import Callable

import jax
import jax.random as jr
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import replicate, shard_rows, to_devices, to_host
from .._arrays.types import AnyArray, Scalar
from .._sde.steering import Layer, Steering
from .._stats.soap import scale_by_soap
from .._stats.training import Descended, descend, in_stages, optimiser_state
from .steered_paths import TRAINING_SIBLINGS, Run, steering_loss

PAIRS = 12  # In a step of training.
_RATE, _STRETCH = 7e-3, 50
_STEADY_SHARE = 0.6  # Of the steps. The rate falls over the rest.
_CLOSE_ENOUGH, _PROGRESS = 0.25, 0.9  # Nats for each column; and a ratio of divergences.
_OPTIMISER = optax.chain(optax.clip_by_global_norm(1.0), scale_by_soap(), optax.scale(-_RATE))
Steer = Callable[..., Run]  # From the steering, the course, the pairs, their siblings and a key.


@compiled
def _stretch(
    steer: Steer,
    steering: Steering,
    state: optax.OptState,
    course: PyTree,
    pairs: PyTree,
    rates: Float[AnyArray, " steps"],
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Descended:
    def loss(layers: tuple[Layer, ...], key: PRNGKeyArray) -> tuple[Scalar, Array]:
        current, (row_key, path_key) = dataclasses.replace(steering, layers=layers), jr.split(key)
        rows = jr.randint(row_key, (PAIRS,), 0, len(pairs[1]))
        some = shard_rows(jax.tree.map(lambda leaf: leaf[rows], pairs), mesh)
        run = steer(jax.lax.stop_gradient(current), course, *some, TRAINING_SIBLINGS, path_key)
        return steering_loss(current, run)

    keys = jr.split(key, len(rates))
    return replicate(descend(loss, steering.layers, state, _OPTIMISER, keys, rates), mesh)


def _has_converged(divergences: list[float]) -> bool:
    """Whether they are small, or the last third of the training has gained little."""
    third = len(divergences) // 3
    if divergences[-1] <= _CLOSE_ENOUGH or third < 2:
        return divergences[-1] <= _CLOSE_ENOUGH
    return sum(divergences[-third:]) > _PROGRESS * sum(divergences[-2 * third : -third])


def train_steering(
    steer: Steer,
    steering: Steering,
    course: PyTree,
    pairs: PyTree,
    channels: int,
    steps: int,
    mesh: Mesh | None,
    key: PRNGKeyArray,
) -> Steering:
    """At a steady rate, and then at a falling one. `pairs` holds the starts or guides, and ends."""
    keys, data = random.stream(key), to_devices((course, pairs), mesh)
    state, divergences = to_host(optimiser_state(_OPTIMISER, steering.layers)), []

    def train(schedule: np.ndarray) -> None:
        nonlocal steering, state
        for rates in in_stages(schedule, (_STRETCH,)):
            found = to_host(_stretch(steer, steering, state, *data, rates, next(keys), mesh))
            steering, state = dataclasses.replace(steering, layers=found.model), found.state
            divergences.append(float(np.median(found.records)) / channels)

    train(np.linspace(0, 1, _STRETCH))
    while _STRETCH * len(divergences) < _STEADY_SHARE * steps and not _has_converged(divergences):
        train(np.ones(_STRETCH))
    train(np.linspace(1, 0, _STRETCH * round(len(divergences) * (1 / _STEADY_SHARE - 1))))
    return steering
