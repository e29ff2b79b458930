"""How the hot loops are compiled: with options that suit their size, and exact products."""

import contextlib
import contextvars
import functools
import platform
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, Literal, ParamSpec, TypeVar

import equinox as eqx
import jax

from .cpu_rewrites import rewritten_for_cpu
from .threads import cores
from .types import is_traced

P = ParamSpec("P")
T = TypeVar("T")
_IS_ON = contextvars.ContextVar("exact_products", default=True)
_COMPILES_ONLY = contextvars.ContextVar("compiles_only", default=False)
# How long a loop will run in all. The shorter, the less its compilation should optimise.
Use = Literal["long", "seconds", "moment"]
_TRACING, _LONGEST_WAIT = threading.RLock(), 2.0  # In seconds.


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


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _built_once(build: Callable[P, T]) -> Callable[P, T]:
    """`functools.cache` lets two threads each build a loop, and then each compiles its own."""
    cached, lock = functools.cache(build), threading.Lock()

    def locked(*args: P.args, **kwargs: P.kwargs) -> T:
        with lock:
            return cached(*args, **kwargs)

    return locked


def _traced_in_turn(function: Callable[P, T]) -> Callable[P, T]:
    """Threads that trace at once share the GIL. In turn, one compiles while the next traces."""

    @functools.wraps(function)
    def in_turn(*args: P.args, **kwargs: P.kwargs) -> T:
        # A user's part may itself wait for threads that trace, so the wait has an end.
        has_turn = _TRACING.acquire(timeout=_LONGEST_WAIT)
        try:
            return function(*args, **kwargs)
        finally:
            if has_turn:
                _TRACING.release()

    return in_turn


def compiler_options(use: Use = "long") -> dict[str, Any]:
    """XLA's options for many small kernels on a CPU, less any that this XLA does not have."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        # These two shorten the compilation, and leave the loops as fast.
        "xla_cpu_parallel_codegen_split_count": cores(),
        "xla_llvm_disable_expensive_passes": True,
    }
    if use != "long":  # The older emitters compile in half the time, and run a fifth slower.
        options["xla_cpu_use_fusion_emitters"] = False
    if platform.machine().lower() in ("x86_64", "amd64"):
        # Eigen in place of YNNPACK, which is slower there on small products and reductions.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    known = {name: value for name, value in options.items() if _is_known(name, value)}
    return known | {"xla_backend_optimization_level": int(use != "moment")}


class _Compiled(BaseException):
    """Ends a job that was begun only to compile its loop."""


def compile_first_loop(job: Callable[[], object]) -> None:
    """Follows the job as far as its first `HotLoop`, and compiles that without running it."""
    token = _COMPILES_ONLY.set(True)
    try:
        with contextlib.suppress(_Compiled):
            job()
    finally:
        _COMPILES_ONLY.reset(token)


class HotLoop(Generic[P, T]):
    """`eqx.filter_jit` with `compiler_options`, which JAX takes only outside transformations.

    Its matrix products are exact.
    """

    def __init__(self, function: Callable[P, T], use: Use = "long"):
        self._function = rewritten_for_cpu(exact_products(function))
        self._plain, in_turn = eqx.filter_jit(self._function), _traced_in_turn(self._function)
        # Not at import, which must leave JAX's backend unstarted.
        self._tuned: Callable[[], Any] = _built_once(
            lambda: eqx.filter_jit(in_turn, compiler_options=compiler_options(use))  # pyright: ignore[reportCallIssue]
        )
        self.used_for: Callable[[Use], HotLoop[P, T]] = _built_once(
            lambda other: self if other == use else HotLoop(function, other)
        )

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced(args, kwargs):
            return self._plain(*args, **kwargs)
        if _COMPILES_ONLY.get():
            self.compile(*args, **kwargs)
            raise _Compiled
        return self._tuned()(*args, **kwargs)

    def compile(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Prepares for later calls with arguments of these shapes."""
        self._tuned().lower(*args, **kwargs).compile()
