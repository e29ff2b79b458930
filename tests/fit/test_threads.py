"""Threads, whether the library's or the user's, change neither results nor settings."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY

MANY = cases.normal(0, 5000)


def test_a_prior_is_traced_under_the_callers_settings():
    seen = set()

    def prior(t, x):
        seen.add(jax.config.jax_numpy_rank_promotion)
        return -x

    with jax.numpy_rank_promotion("warn"):
        fsbm.simulate(prior, MANY, sigma=1.0, key=KEY)
        cases.brief(cases.SOURCE, cases.TARGET, prior=prior)
    assert seen == {"warn"}


def test_fits_in_threads_of_your_own_equal_those_in_turn_and_leave_blas_as_it_was(model):
    def limits():
        return {each["filepath"]: each["num_threads"] for each in threadpoolctl.threadpool_info()}

    before = limits()
    with ThreadPoolExecutor(2) as pool:
        for other, _ in pool.map(lambda _: cases.plain(), range(2)):
            np.testing.assert_array_equal(cases.samples(other), cases.samples(model))
    assert before.items() <= limits().items()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="Only Linux can pin a process.")
def test_one_core_draws_what_all_do(model, elsewhere, tmp_path):
    model.save(tmp_path / "model")
    elsewhere(("on_one_core", tmp_path))
    np.testing.assert_allclose(
        np.load(tmp_path / "y.npy"), model.transport(MANY, key=KEY), atol=1e-3
    )
