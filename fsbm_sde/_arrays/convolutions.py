"""Puts the channels of a program's convolutions last, which a CPU's fast kernels need.

XLA does so itself, but not within a loop. There a network of Equinox's convolutions, or the
gradient of any convolution, runs ten to thirty times slower.
"""

import functools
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


def _rewritten(part: Any) -> Any:
    """Any part of a program. One that holds no convolution stays the same object, and cached."""
    if isinstance(part, core.JaxprEqn):
        if part.primitive is jax.lax.conv_general_dilated_p:
            convolve = jax.jit(functools.partial(_convolve, part.params))
            (call,) = jax.make_jaxpr(convolve)(*(each.aval for each in part.invars)).eqns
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
    if type(part) in (tuple, list):
        found = type(part)(map(_rewritten, part))
        return part if all(new is old for new, old in zip(found, part, strict=True)) else found
    return part


def with_channels_last(function: Callable[P, T]) -> Callable[P, T]:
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
