import numpy as np
import pytest

from fsbm_sde._coupling.prior_cost import FactoredCost
from fsbm_sde._coupling.prior_coupling import _best

from ..cases import KEY


@pytest.mark.parametrize("order", [1, -1])
def test_the_better_plan_wins_in_either_place_however_noisy_its_lead(order):
    sides, rows = np.repeat([-1.0, 1.0], 32)[:, None], np.arange(64)
    crossing, staying = FactoredCost(sides, sides), FactoredCost(-sides, sides)

    def objectives(i, j):
        return np.where(sides[i, 0] == sides[j, 0], (-1.0) ** i - 0.01, 0.0)

    costs = [crossing, staying][::order]
    assert _best(costs, objectives, 0.1, rows, rows, KEY) is staying
