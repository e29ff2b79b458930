"""How functions are compiled, and how precisely they multiply matrices."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from .cpu_rewrites import rewritten_for_cpu

P = ParamSpec("P")
T = TypeVar("T")
_MAY_ROUND = contextvars.ContextVar("networks_may_round", default=False)


def exact_products(function: Callable[P, T], networks_too: bool = False) -> Callable[P, T]:
    """For products of positions, whose offsets and cancellations need all of float32.

    A user's `jax.default_matmul_precision` holds instead, and so does that of an outer call.
    """

    @functools.wraps(function)
    def exact(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.config.values["jax_default_matmul_precision"] is not None:
            return function(*args, **kwargs)
        token = _MAY_ROUND.set(not networks_too)
        try:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)
        finally:
            _MAY_ROUND.reset(token)

    return exact


def usual_products() -> contextlib.AbstractContextManager[Any]:
    """For a network, whose inputs are standardised, and which gains most from a GPU's rounding."""
    return jax.default_matmul_precision("default") if _MAY_ROUND.get() else contextlib.nullcontext()


def compiled(function: Callable[..., T], networks_too: bool = False) -> Callable[..., T]:
    """`eqx.filter_jit`, for a function that may multiply positions or run a user's code."""
    return eqx.filter_jit(rewritten_for_cpu(exact_products(function, networks_too)))
