"""Optimisers over one flat vector of weights, which compiles and runs faster than a tree."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree


class _Elementwise(optax.GradientTransformation):
    """An optimiser that treats every weight alike, however they are arranged."""


@functools.cache  # The same object each time, so that a second fit compiles nothing.
def adamw_with_cosine_decay(steps: int, rate: float) -> optax.GradientTransformation:
    warm_up = steps // 25
    schedule = optax.warmup_cosine_decay_schedule(rate / 10, rate, warm_up, steps + 1, rate / 100)
    return _Elementwise(*optax.adamw(schedule, b2=0.99, weight_decay=0.01))


def first_update(optimiser: optax.GradientTransformation, network: Any) -> tuple[Any, Any]:
    """A function that takes one step, and weights for it: together they identify the optimiser."""
    weights = jnp.ones(2)
    if not isinstance(optimiser, _Elementwise):
        weights = jax.tree.map(np.ones_like, eqx.filter(network, eqx.is_inexact_array))
    return lambda w: optimiser.update(w, optimiser.init(w), w), weights


def on_vector(
    optimiser: optax.GradientTransformation, unravel: Callable[[Any], Any]
) -> optax.GradientTransformation:
    """The optimiser, for flat weights. A user's still sees the tree, which masks and Muon need."""
    if isinstance(optimiser, _Elementwise):
        return optimiser

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        updates, state = optimiser.update(unravel(updates), state, unravel(params))
        return ravel_pytree(updates)[0], state

    return optax.GradientTransformation(lambda params: optimiser.init(unravel(params)), update)
