"""How much of a gap better bridges could remove."""

import numpy as np
import pytest

from fsbm_sde._diagnostics.densities import SIBLINGS
from fsbm_sde._diagnostics.gap import Gap, _from_prior

GRID = np.linspace(0, 1, 201)


def test_a_strong_drift_that_siblings_share_costs_nothing_if_it_is_smooth():
    sizes = np.random.default_rng(0).normal(0, 100, (50, 1, 3)).repeat(SIBLINGS, axis=0)
    assert _from_prior(sizes * (1 + GRID[:, None] ** 2), GRID) < 1e-9


def test_a_drift_costs_half_its_variance_among_siblings():
    drifts = np.random.default_rng(0).normal(0, 3, (1000 * SIBLINGS, 1, 2)).repeat(len(GRID), 1)
    assert _from_prior(drifts, GRID) == pytest.approx(2 * 3**2 / 2, rel=0.05)


def test_a_drift_that_changes_quickly_in_time_costs_its_energy():
    drifts = np.tile(10 * np.cos(20 * np.pi * GRID)[:, None], (SIBLINGS, 1, 1))
    assert _from_prior(drifts, GRID) > 10**2 / 4


def test_bridges_are_faulted_only_for_what_the_prior_can_cause():
    gap = Gap(nats=700, shift=0, bound=0.6)
    assert gap.faults_bridges and gap._replace(from_prior=900).faults_bridges
    assert not gap._replace(from_prior=9).faults_bridges
    assert Gap(np.inf, np.inf, np.inf).faults_bridges
