"""The usual optimisers, and the checks of a user's."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._arrays.tracing import watch
from .._stats.soap import scale_by_soap
from .._stats.training import descend


@functools.cache  # The same object each time, so that a second fit compiles nothing.
def adamw_with_cosine_decay(steps: int, rate: float) -> optax.GradientTransformation:
    warm_up = steps // 25
    schedule = optax.warmup_cosine_decay_schedule(rate / 10, rate, warm_up, steps + 1, rate / 100)
    return optax.flatten(optax.adamw(schedule, b2=0.99, weight_decay=0.01))


@functools.cache
def soap_for_averaging(steps: int) -> optax.GradientTransformation:
    """For a descent whose result is the mean of its steps. The rate falls only by half."""
    schedule = optax.warmup_cosine_decay_schedule(1e-4, 3e-3, 40, max(2 * steps, 41))
    return optax.chain(scale_by_soap(), optax.scale_by_learning_rate(schedule))


def as_optimiser(optimiser: Any) -> optax.GradientTransformation:
    """Some of Optax's own, such as `MultiSteps`, are objects with the same two methods."""
    if isinstance(optimiser, optax.GradientTransformation):
        return optimiser
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise ValueError(
            f"`optimiser` is a {type(optimiser).__name__}. Pass one such as `optax.adam(1e-3)`."
        )
    return optax.GradientTransformation(optimiser.init, optimiser.update)


def trial_run(optimiser: optax.GradientTransformation, network: Any) -> Float[Array, " steps"]:
    """How far it moves the network's weights on their way down a bowl, which shows what it is."""
    first = ravel_pytree(eqx.filter(network, eqx.is_inexact_array))[0]

    def loss(model: Any, _: None) -> tuple[Array, Array]:
        weights = ravel_pytree(eqx.filter(model, eqx.is_inexact_array))[0]
        return jnp.mean((weights - first - 1) ** 2), jnp.mean(weights - first)

    state = optimiser.init(eqx.filter(network, eqx.is_inexact_array))
    return descend(loss, network, state, optimiser, None, np.ones(64, np.float32)).records


def check_optimiser(optimiser: optax.GradientTransformation | None, network: Any) -> None:
    try:
        if optimiser is not None:
            watch(optimiser, trial_run, network)
    except Exception as error:
        raise ValueError(
            f"`optimiser` failed on its first step: {type(error).__name__}: {error}\nIt gets the "
            "gradients, the weights, `value`, `grad` and `value_fn`. Pass one that needs no more."
        ) from error
