"""The one loop by which anything is trained."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from .._arrays.types import AnyArray, Scalar


class Descended(NamedTuple):
    """What some steps of descent leave.

    Attributes:
        mean: The mean model over the steps, which is free of the jitter of any one of them.
        records: What the loss reported at each step.
    """

    model: Any
    state: PyTree
    mean: Any
    records: PyTree


@eqx.filter_jit
def optimiser_state(optimiser: optax.GradientTransformation, model: PyTree) -> PyTree:
    return optimiser.init(eqx.filter(model, eqx.is_inexact_array))


def in_stages(rates: Float[np.ndarray, " _steps"], shape: tuple[int, ...]) -> np.ndarray:
    """A schedule, cut into pieces of one shape. Zeros fill up the last."""
    return np.pad(rates, (0, -len(rates) % math.prod(shape))).astype(np.float32).reshape(-1, *shape)


def descend(
    loss: Callable[[Any, Any], tuple[Scalar, PyTree]],
    model: PyTree,
    state: PyTree,
    optimiser: optax.GradientTransformation,
    batches: PyTree,
    rates: Float[AnyArray, " steps"],
) -> Descended:
    """One step for each entry along the first axis of `batches`. For use within `jit`.

    `loss(model, batch)` also returns a record. `rates` scale the optimiser's steps, so that one
    compiled loop serves any schedule, and steps at a rate of zero can fill it up.
    """
    first, rest = eqx.partition(model, eqx.is_inexact_array)
    update = optax.with_extra_args_support(optimiser).update

    def step(carry: tuple, inputs: tuple[Any, Array]) -> tuple[tuple, PyTree]:
        (weights, state, total), (batch, rate) = carry, inputs

        def at(weights: PyTree) -> tuple[Scalar, PyTree]:
            return loss(eqx.combine(weights, rest), batch)

        (value, record), slopes = jax.value_and_grad(at, has_aux=True)(weights)
        extras = {"value": value, "grad": slopes, "value_fn": lambda weights: at(weights)[0]}
        moves, state = update(slopes, state, weights, **extras)
        weights = optax.apply_updates(weights, optax.tree.scale(rate, moves))
        return (weights, state, optax.tree.add(total, weights)), record

    carry = (first, state, jax.tree.map(jnp.zeros_like, first))
    (last, state, total), records = jax.lax.scan(step, carry, (batches, rates))
    mean = optax.tree.scale(1 / len(rates), total)
    return Descended(eqx.combine(last, rest), state, eqx.combine(mean, rest), records)
