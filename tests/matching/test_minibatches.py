"""The minibatches of a round."""

import numpy as np
import pytest

from fsbm_sde._matching.minibatches import Minibatches


@pytest.mark.parametrize("steps", [1, 59, 1499, 1500])
def test_any_number_of_steps_is_spread_over_the_checks(steps):
    draws = Minibatches.draw(np.zeros(9, bool), 1, steps, 4, np.random.default_rng(0))
    assert draws.counts.sum() == steps and draws.counts.max() == draws.windows.shape[1]
    assert draws.counts.max() <= max(10, steps / 19)
