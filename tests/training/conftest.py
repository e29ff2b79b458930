import collections
import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pytest

from fsbm_sde._arrays.compilation import HotLoop
from fsbm_sde._objective.spline_fit import fit_block
from fsbm_sde._sde.simulation import simulate_block
from fsbm_sde._training.match import match

from . import cases

NAMES = {simulate_block: "simulate_block", match: "match", fit_block: "fit_block"}


class Watched(NamedTuple):
    model: Any
    history: Any
    compiled: collections.Counter
    calls: dict  # Each hot loop's last call, as (function, arguments, keyword arguments).


@contextlib.contextmanager
def _compilations():
    counts = collections.Counter()

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            counts[fun_name.removeprefix("jit(").removesuffix(")")] += 1

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def _watch(fit):
    calls = {}

    call = HotLoop.__call__

    def spy(loop, *args, **kwargs):
        calls[NAMES[loop]] = (loop, args, kwargs)
        return call(loop, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch, _compilations() as compiled:
        patch.setattr(HotLoop, "__call__", spy)
        return Watched(*fit(), compiled, calls)


@pytest.fixture(scope="session")
def watch():
    """Runs a fit, and notes what it compiled and how it called the hot loops."""
    return _watch


@pytest.fixture(scope="session")
def checkpoints(tmp_path_factory):
    """The folder in which each of the shared fits leaves its checkpoint."""
    return tmp_path_factory.mktemp("checkpoints")


@pytest.fixture(scope="session")
def fitted(checkpoints):
    """The shared fits by name, each made when first asked for."""
    return functools.cache(
        lambda name: _watch(lambda: cases.FITS[name](checkpoint=checkpoints / name))
    )


@pytest.fixture(scope="session")
def model(fitted):
    return fitted("plain").model


@pytest.fixture(scope="session")
def elsewhere():
    """Runs jobs of `elsewhere.py` side by side, each in a new process, to their expected end."""

    def run(*jobs, code=0):
        # Without a proxy, so that the processes reach each other directly.
        env = {name: v for name, v in os.environ.items() if not name.lower().endswith("_proxy")}
        processes = [
            subprocess.Popen(
                [sys.executable, "-m", "training.elsewhere", *map(str, job)],
                cwd=Path(__file__).parents[1],
                env=env | {"JAX_PLATFORMS": "cpu", "PYTHONHASHSEED": "random"},
                stderr=subprocess.PIPE,
                text=True,
            )
            for job in jobs
        ]
        try:
            for process in processes:
                _, errors = process.communicate(timeout=600)
                assert process.returncode == code, errors
        finally:
            for process in processes:
                process.kill()

    return run
