"""The hot loops' compiler options, and how often they compile."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from fsbm_sde._arrays import compilation
from fsbm_sde._arrays.compilation import HotLoop, _is_known, compile_first_loop


def test_an_option_that_xla_lacks_is_told_from_one_that_it_has():
    assert _is_known("xla_embed_ir_in_executable", True)
    assert not _is_known("xla_no_such_option", True)


def test_a_loop_runs_alone_and_inside_transformations():
    square, x = HotLoop(lambda x: x * x), np.float32(3)
    assert (square(x), jax.jit(square)(x), jax.grad(square)(x)) == (9, 9, 6)


@pytest.mark.parametrize("use", ["long", "seconds"])
def test_threads_that_reach_a_new_loop_together_build_it_once(monkeypatch, use):
    square, built, filter_jit = HotLoop(lambda x: x * x), [], compilation.eqx.filter_jit

    def slowly(function, **options):
        built.append(bool(options))
        time.sleep(0.2)  # Lets the other thread catch up.
        return filter_jit(function, **options)

    monkeypatch.setattr(compilation.eqx, "filter_jit", slowly)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda x: square.used_for(use)(x), np.float32([2, 3]))) == [4, 9]
    assert sum(built) == 1


def test_a_loop_is_compiled_ahead_and_not_run():
    traced, results = [], []
    square = HotLoop(lambda x: traced.append(x) or x * x)

    def job():
        results.append(square(np.float32(3)))

    compile_first_loop(job)
    assert (len(traced), results) == (1, [])
    job()
    assert (len(traced), results) == (1, [9])


def test_two_threads_trace_in_turn():
    tracing, seen, both = [], [], threading.Barrier(2, timeout=30)

    def slow_to_trace(x):
        tracing.append(None)
        time.sleep(0.1)
        seen.append(len(tracing))
        tracing.pop()
        return x

    loop = HotLoop(slow_to_trace)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda size: (both.wait(), loop(np.zeros(size))), [1, 2]))
    assert seen == [1, 1]


def test_a_trace_may_wait_for_another_threads(monkeypatch):
    monkeypatch.setattr(compilation, "_LONGEST_WAIT", 0.01)
    inner, three = HotLoop(lambda x: x * x), np.float32(3)
    with ThreadPoolExecutor(1) as pool:
        outer = HotLoop(lambda x: x + float(pool.submit(inner, three).result(timeout=30)))
        assert outer(three) == 12
