"""The correction of a drift's spread."""

import dataclasses

import equinox as eqx
import numpy as np
import pytest

from fsbm_sde._matching.corrections import log_stretch, stretched

from .. import cases

ZERO = np.zeros(2)
A, B = cases.normal(0, 8192), cases.normal(1, 8192)


def test_a_shortfall_is_found_and_chance_is_not():
    found = log_stretch(A * [0.93, 1.0] + 5, B + 5, ZERO + 5)
    np.testing.assert_allclose(found, [-np.log(0.93), 0], atol=0.01)


def test_outliers_and_the_shares_of_modes_stretch_nothing():
    rows = np.arange(len(A))[:, None]
    even, uneven = (0.01 * x + (rows < cut * len(x)) for x, cut in ((A, 0.5), (B, 0.4)))
    assert np.abs(log_stretch(even, uneven, uneven.mean(0))).max() < 0.005
    assert np.abs(log_stretch(A, np.where(rows < 8, 1e3, B), ZERO)).max() < 0.01


def test_a_constant_column_is_left_alone():
    assert not log_stretch(0 * A, 0 * B, ZERO).any()


@pytest.mark.parametrize("log", [0.1, -0.1])
def test_stretched_tables_stretch_the_ends_about_their_mean(model, log):
    quiet = dataclasses.replace(model, sigma=np.float32(1e-6))  # The noise is not stretched.
    baseline = quiet.forward.learned.baseline
    tables = stretched(baseline, np.array([0, log], np.float32))
    changed = eqx.tree_at(lambda m: m.forward.learned.baseline, quiet, tables)
    before, after = (
        np.asarray(m.transport(cases.SOURCE, key=cases.KEY)) - baseline.mean[-1]
        for m in (quiet, changed)
    )
    assert np.quantile(np.abs(after - before * np.exp([[0, log]])), 0.95) < 0.02
