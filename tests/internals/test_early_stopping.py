import numpy as np
import pytest

from fsbm_sde._matching.descent import EarlyStopping

ALONE = np.ones(16)
WOBBLE = np.tile([0.004, -0.004], 8)  # Its mean has a standard error of 0.001.


@pytest.mark.parametrize(
    ("persists", "errors_behind", "keeps_later"),
    [(False, 0.5, True), (False, 2, False), (True, 2, True), (True, 5, False)],
)
def test_a_later_network_is_kept_unless_it_is_worse_by_more_than_chance(
    persists, errors_behind, keeps_later
):
    def earlier(t, x):
        return x

    def later(t, x):
        return -x

    keeper = EarlyStopping(earlier, early_stopping=True, persists=persists)
    keeper.offer(earlier, 0.9 * ALONE, ALONE)
    keeper.offer(later, 0.9 * ALONE + WOBBLE + 0.001 * errors_behind, ALONE)
    assert keeper.network is (later if keeps_later else earlier)
