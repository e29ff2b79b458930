import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")]
SOURCE, RING = np.random.default_rng(0).normal(size=(2, 1000, 2))
RING *= 3 / np.linalg.norm(RING, axis=1, keepdims=True)
OPTIONS = {"key": KEY, "progress": False, "rounds": 2}


@pytest.fixture(scope="module")
def earlier():
    return fsbm.fit(SOURCE, RING, closed_form=False, **OPTIONS)[0]


def test_a_warm_start_needs_fewer_steps(earlier):
    def miss(**options):
        model, _ = fsbm.fit(SOURCE, 1.2 * RING, steps=50, **OPTIONS, **options)
        return np.abs(np.linalg.norm(model.transport(SOURCE, key=KEY), axis=1) - 3.6).mean()

    assert miss(warm_start=earlier) < 0.7 * miss()


def test_a_model_that_cannot_serve_is_refused(earlier, fitted):
    pairs = fsbm.Keypoints.from_pairs(SOURCE[:20], -SOURCE[:20])
    for arguments, options, message in [
        ((SOURCE[:, :1], RING[:, :1]), {}, "has 2 columns"),
        ((SOURCE, -SOURCE, pairs), {}, "a markov drift"),
        ((SOURCE, RING), {"network": fsbm.ResidualMLP}, "its own networks"),
        ((SOURCE, RING), {"warm_start": "model.fsbm"}, "`warm_start`"),
    ]:
        with pytest.raises(ValueError, match=message):
            fsbm.fit(*arguments, **OPTIONS, **{"warm_start": earlier} | options)
    with pytest.raises(ValueError, match="as many snapshots"):
        fsbm.fit_snapshots([SOURCE, RING], [0, 1], warm_start=earlier, **OPTIONS)
