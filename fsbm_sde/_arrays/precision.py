"""The precision of matrix products. By default a GPU rounds their factors to three digits."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
_IS_ON = contextvars.ContextVar("exact_products", default=True)


def exact_products(function: Callable[P, T]) -> Callable[P, T]:
    """For products of positions, whose offsets and cancellations need all of float32."""

    @functools.wraps(function)
    def exact(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest") if _IS_ON.get() else contextlib.nullcontext():
            return function(*args, **kwargs)

    return exact


@contextlib.contextmanager
def without_exact_products() -> Iterator[None]:
    """Turns `exact_products` off, since checkpoints know a part by the text of its program."""
    token = _IS_ON.set(False)
    try:
        yield
    finally:
        _IS_ON.reset(token)


def usual_products() -> contextlib.AbstractContextManager[Any]:
    """For a network, whose inputs are standardised, and which gains most from the rounding."""
    return jax.default_matmul_precision("default")
