"""The kernel ridge regression, and its errors on rows left out."""

import numpy as np
import pytest

from fsbm_sde._stats.regression import fit_regression

X, UNSEEN, NOISE = np.random.default_rng(0).normal(size=(3, 200, 2))


def curved(x):
    return np.c_[np.sin(2 * x[:, 0]), x[:, 0] * x[:, 1]]


def test_the_residuals_foretell_the_error_on_new_rows():
    regression, residuals = fit_regression(X, curved(X) + 0.5 * NOISE)
    error = np.sqrt(np.mean((regression.predict(UNSEEN) - curved(UNSEEN)) ** 2) + 0.25)
    assert error < 0.7 and residuals.std() == pytest.approx(error, rel=0.15)


def test_a_repeated_pair_does_not_vouch_for_itself():
    y, rows = curved(X) + NOISE, np.r_[0:200, 199:99:-1]
    once, repeated = fit_regression(X, y)[1], fit_regression(X[rows], y[rows])[1]
    np.testing.assert_allclose(repeated, once[rows], atol=1e-9)
