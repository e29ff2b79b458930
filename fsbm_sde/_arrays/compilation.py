"""Compiles the hot loops with the matrix products that suit their size."""

import functools
import platform
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax

from .types import is_traced

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def compiler_options() -> dict[str, Any]:
    """On x86, Eigen in place of YNNPACK, which is slower on small products and reductions."""
    if jax.default_backend() != "cpu" or platform.machine().lower() not in ("x86_64", "amd64"):
        return {}
    options = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(lambda: None).lower().compile(options)  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:  # This XLA has no such option.
        return {}
    return options


class HotLoop(Generic[P, T]):
    """`eqx.filter_jit` with `compiler_options`, which JAX takes only outside transformations."""

    def __init__(self, function: Callable[P, T]):
        self._plain = eqx.filter_jit(function)
        self._function = function

    @functools.cached_property
    def _tuned(self) -> Any:  # Not at import, which must leave JAX's backend unstarted.
        return eqx.filter_jit(self._function, compiler_options=compiler_options())  # pyright: ignore[reportCallIssue]

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return (self._plain if is_traced(args, kwargs) else self._tuned)(*args, **kwargs)

    def compile(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Prepares for later calls with arguments of these shapes."""
        self._tuned.lower(*args, **kwargs).compile()
