"""Threads change neither results nor the caller's JAX settings."""

import threading
import time

import jax
import pytest

from fsbm_sde._arrays import threads


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")


def test_items_run_side_by_side_and_return_in_order():
    both = threading.Barrier(2, timeout=30)
    assert threads.map_in_threads(lambda i: (both.wait(), i)[1], range(6)) == list(range(6))


def test_every_item_sees_the_callers_settings():
    def settings(_):
        return jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision

    with jax.enable_x64(True):
        assert set(threads.map_in_threads(settings, range(4))) == {(True, None)}
    with jax.default_matmul_precision("highest"):
        assert set(threads.map_in_threads(settings, range(4))) == {(False, "highest")}


def test_an_items_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.map_in_threads(lambda i: 1 / i, range(-2, 3))


@pytest.mark.parametrize("cores", [1, 2])
def test_a_job_gives_its_result_or_its_error_on_request(monkeypatch, cores):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    with threads.meanwhile(lambda: 3) as result:
        assert result() == 3
    with threads.meanwhile(lambda: 1 / 0) as result, pytest.raises(ZeroDivisionError):
        result()


def test_ctrl_c_ends_a_job_that_runs_meanwhile():
    began, turns = threading.Event(), []

    def job():
        began.set()
        for turn in range(3000):
            turns.append(turn)
            threads.stop_if_abandoned()
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt), threads.meanwhile(job):
        assert began.wait(30)
        raise KeyboardInterrupt
    assert len(turns) < 3000


def test_a_job_runs_meanwhile_and_its_error_is_dropped():
    began = threading.Event()

    def job():
        began.set()
        raise RuntimeError

    with threads.meanwhile(job):
        assert began.wait(30)
