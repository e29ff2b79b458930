"""Rewrites two kinds of operation that XLA runs badly on a CPU, in our code and in a user's.

Its fast convolutions need the channels last. XLA reorders them itself, but not within a loop, where
Equinox's convolutions, and the gradient of any convolution, run ten to thirty times slower.

A large batch of factorisations waits for other threads of XLA's pool. When as many run at once as
the pool has threads, they all wait for ever. A small batch runs in its own thread.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from .threads import default_platform

P = ParamSpec("P")
T = TypeVar("T")
_FACTORISATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
_SMALL_BATCH = 2**14  # Matrices times the cube of their size. JAX shares out some 12 times more.


def _convolve(params: dict[str, Any], x: Array, kernel: Array) -> Array:
    """A layout lists the axis of the batch or the outputs, that of the channels, then the rest."""
    rest, last = tuple(range(1, x.ndim - 1)), x.ndim - 1
    maps, kernels = (0, last, *rest), (last, last - 1, *range(last - 1))
    x_axes, kernel_axes, y_axes = params["dimension_numbers"]
    layout = {"dimension_numbers": jax.lax.ConvDimensionNumbers(maps, kernels, maps)}
    x, kernel = jnp.moveaxis(x, x_axes, maps), jnp.moveaxis(kernel, kernel_axes, kernels)
    return jnp.moveaxis(
        jax.lax.conv_general_dilated_p.bind(x, kernel, **params | layout), maps, y_axes
    )


def _in_small_batches(eqn: core.JaxprEqn, size: int, *stacks: Array) -> Any:
    batch, bind = stacks[0].shape[:-2], functools.partial(eqn.primitive.bind, **eqn.params)
    flat = [stack.reshape(-1, *stack.shape[-2:]) for stack in stacks]
    found = jax.lax.map(lambda matrices: bind(*matrices), flat, batch_size=size)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


def _replacement(eqn: core.JaxprEqn, inputs: list[Any]) -> Callable[..., Any] | None:
    if eqn.primitive is jax.lax.conv_general_dilated_p:
        return functools.partial(_convolve, eqn.params)
    if eqn.primitive.name in _FACTORISATIONS:
        size = max(_SMALL_BATCH // max(1, *inputs[-1].shape[-2:]) ** 3, 1)
        if math.prod(inputs[0].shape[:-2]) > size:
            return functools.partial(_in_small_batches, eqn, size)
    return None


def _rewritten(part: Any) -> Any:
    """Any part of a program. One with nothing to rewrite stays the same object, and cached."""
    if isinstance(part, core.JaxprEqn):
        if replacement := _replacement(part, inputs := [each.aval for each in part.invars]):
            (call,) = jax.make_jaxpr(jax.jit(replacement))(*inputs).eqns
            return part.replace(primitive=call.primitive, params=call.params)
        values = tuple(part.params.values())
        found = _rewritten(values)
        return (
            part
            if found is values
            else part.replace(params=dict(zip(part.params, found, strict=True)))
        )
    if isinstance(part, core.Jaxpr):
        return part if (found := _rewritten(part.eqns)) is part.eqns else part.replace(eqns=found)
    if isinstance(part, core.ClosedJaxpr):
        return (
            part if (found := _rewritten(part.jaxpr)) is part.jaxpr else part.replace(jaxpr=found)
        )
    if type(part) in (tuple, list) or hasattr(part, "_fields"):  # As a linear solve's programs do.
        found = getattr(part, "_make", type(part))(map(_rewritten, part))
        return part if all(new is old for new, old in zip(found, part, strict=True)) else found
    return part


def rewritten_for_cpu(function: Callable[P, T]) -> Callable[P, T]:
    """The same function, for use within `jit`."""

    @functools.wraps(function)
    def rewritten(*args: P.args, **kwargs: P.kwargs) -> T:
        if default_platform() != "cpu" or jax.config.values["jax_disable_jit"]:
            return function(*args, **kwargs)
        static: list[Any] = []

        def arrays() -> Any:
            found, others = eqx.partition(function(*args, **kwargs), eqx.is_array)
            static.append(others)
            return found

        program, shapes = jax.make_jaxpr(arrays, return_shape=True)()
        outputs = core.jaxpr_as_fun(_rewritten(program))()
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), *static)

    return rewritten
