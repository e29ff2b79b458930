"""Compiles the hot loops with options that suit their size."""

import functools
import platform
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax

from .precision import exact_products
from .threads import cores
from .types import is_traced

P = ParamSpec("P")
T = TypeVar("T")


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options() -> dict[str, Any]:
    """XLA's options for many small kernels on a CPU, less any that this XLA does not have."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        # These shorten the compilation, and leave the loops as fast.
        "xla_cpu_parallel_codegen_split_count": cores(),
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
    }
    if platform.machine().lower() in ("x86_64", "amd64"):
        # Eigen in place of YNNPACK, which is slower there on small products and reductions.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return {name: value for name, value in options.items() if _is_known(name, value)}


class HotLoop(Generic[P, T]):
    """`eqx.filter_jit` with `compiler_options`, which JAX takes only outside transformations.

    Its matrix products are exact.
    """

    def __init__(self, function: Callable[P, T]):
        self._function = exact_products(function)
        self._plain = eqx.filter_jit(self._function)

    @functools.cached_property
    def _tuned(self) -> Any:  # Not at import, which must leave JAX's backend unstarted.
        return eqx.filter_jit(self._function, compiler_options=compiler_options())  # pyright: ignore[reportCallIssue]

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return (self._plain if is_traced(args, kwargs) else self._tuned)(*args, **kwargs)

    def compile(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Prepares for later calls with arguments of these shapes."""
        self._tuned.lower(*args, **kwargs).compile()
