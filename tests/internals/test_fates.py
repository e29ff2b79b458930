"""The noise that is added to the fates of clones."""

import numpy as np

from fsbm_sde._arrays.random import resampled
from fsbm_sde._model.fates import Fates, blurred

from ..cases import KEY


def test_the_noise_of_fates_favours_no_candidate_and_keeps_clusters_apart():
    rows = np.random.default_rng(0).normal(size=(200, 2)) + np.repeat([[0, 0], [12, 0]], 100, 0)
    plans = iter([(np.eye(200, dtype=np.float32), None)])
    ((shares, _),) = blurred(plans, rows, [Fates(np.float32(100))])
    np.testing.assert_allclose([shares.sum(0), shares.sum(1)], 1, rtol=1e-4)
    assert shares.max() < 0.02 and not shares[:100, 100:].any()


def test_resampling_follows_the_weights():
    drawn = resampled(KEY, np.array([[1.0, 0, 3], [0, 2, 0]]), 8)
    assert [np.bincount(row, minlength=3).tolist() for row in drawn] == [[2, 0, 6], [0, 8, 0]]
