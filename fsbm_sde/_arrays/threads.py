"""Keeps a CPU's cores busy. XLA's own threads gain little on arrays as small as ours."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import threadpool_limits

T = TypeVar("T")
_MOST_THREADS = 8  # Each holds one block's working memory.
_worker = threading.local()


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_platform() -> str:
    """That of the device on which JAX would now put an array."""
    device: Any = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[Callable[..., Any] | None]:
    """A `submit` whose threads have the caller's JAX settings; None if they cannot have them."""
    settings, abandoned = jax.config.values, threading.Event()

    def run(function: Callable[..., T], *args: Any) -> T:
        _worker.abandoned = abandoned
        with jax.enable_x64(settings["jax_enable_x64"]):
            return function(*args)

    pool = ThreadPoolExecutor(workers)
    try:
        # A `with jax.default_device(...)` or the like holds in the caller's thread alone.
        alike = pool.submit(run, lambda: jax.config.values).result() == settings
        yield (lambda *args: pool.submit(run, *args)) if alike else None
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """Ends a long job that nobody waits for. Ctrl-C and errors reach only their own thread."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """For work that is spread over the cores already, with which BLAS's own threads would fight."""
    return threadpool_limits(1, "blas")


def map_in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`function` of each item, in order, with a thread for each core."""
    workers = min(cores(), len(items), _MOST_THREADS) if default_platform() == "cpu" else 1
    if workers > 1:
        with _pool(workers) as submit:
            if submit is not None:
                return [future.result() for future in [submit(function, item) for item in items]]
    return [function(item) for item in items]


@contextlib.contextmanager
def meanwhile(job: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Starts a job on any spare core, and yields a function that returns its result.

    Only that function raises the job's errors. With no spare core, it also does the job.
    """
    with _pool(1) as submit:
        yield submit(job).result if submit is not None and cores() > 1 else job
