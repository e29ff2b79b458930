"""The precision of matrix products. By default a GPU rounds their factors to three digits."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def exact_products(function: Callable[P, T]) -> Callable[P, T]:
    """For products of positions, whose offsets and cancellations need all of float32."""

    @functools.wraps(function)
    def exact(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return exact


def usual_products() -> contextlib.AbstractContextManager[Any]:
    """For a network, whose inputs are standardised, and which gains most from the rounding."""
    return jax.default_matmul_precision("default")
