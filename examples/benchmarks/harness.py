"""What the benchmarks share: tables, clocks, peak memory, fresh processes and made-up data."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

import fsbm_sde as fsbm

T = TypeVar("T")


def parser(description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def add_choices(
    parser: argparse.ArgumentParser, flag: str, names: Iterable[str], usual: Iterable[str] = ()
) -> None:
    """A flag that takes some of the names. By default it takes the `usual` ones, or else all."""
    names = list(names)
    parser.add_argument(flag, nargs="+", choices=names, default=list(usual) or names)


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
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_uncached, function, *args).result()


def _uncached(function: Callable[..., T], *args: Any) -> T:
    jax.config.update("jax_enable_compilation_cache", False)
    return function(*args)


def algorithm_1() -> dict[str, Any]:
    """The options that make `fit`, given routes, the paper's Algorithm 1 as printed."""
    guidance = fsbm.DistanceGuidance(norm="l1")
    objective = fsbm.Lagrangian(guidance, feedback="control", laplacian="signed")
    return {"objective": objective, "coupling": fsbm.IndependentCoupling(), "rounds": 4}


def clusters(side: int, rows: int, dim: int, seed: int = 0) -> np.ndarray:
    """Samples of eight clusters, which no Gaussian fits. Sides 0 and 1 have different centres."""
    centres = 2 * np.random.default_rng(side).standard_normal((8, dim), np.float32)
    rng = np.random.default_rng([side, seed, rows])
    samples = rng.standard_normal((rows, dim), np.float32)
    samples *= 0.5
    samples += centres[rng.integers(8, size=rows)]
    return samples
