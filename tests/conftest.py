import collections
import contextlib
import functools
import gc
import os
import subprocess
import sys
import threading
from pathlib import Path

import beartype
import jax
import jaxtyping
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")

# The modules that hold the maths. Every call into them has its arrays' shapes checked.
SHAPE_CHECKED = [
    "_stats",
    "_pairing",
    "_data.routes",
    "_reference.bridge",
    "_reference.grids",
    "_sde.anchoring",
    "_sde.closed_form",
    "_sde.drift",
    "_sde.router",
    "_sde.solve",
    "_objective.guidance",
    "_objective.lagrangian",
    "_bridges.action",
    "_bridges.sampling",
    "_bridges.splines",
    "_coupling.base",
    "_coupling.known_pairs",
    "_coupling.route_plan",
    "_matching",
    "_defaults.route_trial",
]
_DECORATING = threading.RLock()


def _one_at_a_time(function):
    """Beartype swaps the warnings' handler as it decorates, so two threads would lose warnings."""
    with _DECORATING:
        return beartype.beartype(function, conf=beartype.BeartypeConf(is_pep484_tower=True))


beartype.one_at_a_time = _one_at_a_time  # The hook takes its checker by an importable name.
CHECKER = "beartype.one_at_a_time"
with jaxtyping.install_import_hook([f"fsbm_sde.{name}" for name in SHAPE_CHECKED], CHECKER):
    from . import cases


def pytest_addoption(parser):
    parser.addoption("--forbid-skips", action="store_true", help="fail if any test is skipped")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--forbid-skips") and reporter and reporter.stats.get("skipped"):
        reporter.line("\nTests were skipped, which --forbid-skips makes a failure.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_code():
    """Linux allows a process 65,530 memory maps, and XLA crashes when its programs use them up."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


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


@pytest.fixture
def unchecked():
    """Turns the run-time checks off, so that bad input meets the errors that users get."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)


@pytest.fixture(scope="session")
def compilations():
    """A context that counts the programs which JAX compiles in it, by name."""
    return _compilations


@pytest.fixture(scope="session")
def checkpoints(tmp_path_factory):
    """The folder in which each of the shared fits leaves its checkpoint."""
    return tmp_path_factory.mktemp("checkpoints")


@pytest.fixture(scope="session")
def fitted(checkpoints):
    """The shared fits by name, each made when first asked for."""
    return functools.cache(
        lambda name: cases.Fitted(*cases.FITS[name](checkpoint=checkpoints / name))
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
                [sys.executable, "-m", "tests.elsewhere", *map(str, job)],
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
