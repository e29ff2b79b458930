"""What the benchmarks share: tables, clocks, peak memory and fresh processes."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")
# Imported once for all new processes. None may start JAX's backend, which cannot be forked.
SLOW_IMPORTS = ["diffrax", "optax", "ot", "sklearn.ensemble", "sklearn.datasets", "mlxtend.data"]


def parser(description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def data_folder(text: str) -> Path:
    """Reads the argument DATA."""
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is no folder. Pass the one that holds the data.")
    return Path(text).resolve()


def table(title: str, *columns: str) -> None:
    """Starts a Markdown table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def timed(function: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """The result, and the seconds until it was ready."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return result, time.perf_counter() - began


def peak_gb() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would count the parent's peak as the child's.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(function: Callable[..., T], *args: Any) -> T:
    """Calls the function with nothing compiled, no compilation cache, and its own peak memory."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(SLOW_IMPORTS)
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_uncached, function, *args).result()


def _uncached(function: Callable[..., T], *args: Any) -> T:
    jax.config.update("jax_enable_compilation_cache", False)
    return function(*args)
