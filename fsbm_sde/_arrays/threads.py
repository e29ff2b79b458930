"""Runs independent jobs side by side. On a CPU, XLA's own threads gain little on small arrays."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
THREADS = min(os.cpu_count() or 1, 8)  # Each holds one job's working memory.
_POOL = threading.Lock()  # There is one at a time, so that nested maps do not multiply.
_libraries = functools.cache(ThreadpoolController)


def default_platform() -> str:
    """That of the device on which JAX would now put an array."""
    device: Any = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


@contextlib.contextmanager
def _jax_settings(wanted: dict[str, Any]) -> Iterator[bool]:
    """Repeats another thread's `with jax.default_device(...)` or the like. False if it cannot."""
    with contextlib.ExitStack() as stack:
        for name, value in jax.config.values.items():
            if value != wanted.get(name, value):
                with contextlib.suppress(AttributeError, TypeError):  # Not all are public.
                    stack.enter_context(getattr(jax, name.removeprefix("jax_"))(wanted[name]))
        yield wanted.items() <= jax.config.values.items()


def map_in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`function` of each item, in order. An error or Ctrl-C waits for no other item."""
    settings = jax.config.values
    if len(items) < 2 or settings["jax_disable_jit"] or not _POOL.acquire(blocking=False):
        return list(map(function, items))

    def run(item: Any) -> list[T]:
        with _jax_settings(settings) as are_alike:
            return [function(item)] if are_alike else []

    pool = ThreadPoolExecutor(THREADS)
    try:
        with _libraries().limit(limits=1, user_api="blas"):  # Its threads would fight with ours.
            found = zip(pool.map(run, items), items, strict=True)
            return [done[0] if done else function(item) for done, item in found]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        _POOL.release()
