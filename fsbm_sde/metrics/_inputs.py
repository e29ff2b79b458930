"""Input checks that the metrics share."""

import numpy as np

from .._arrays.checks import check_same_dim
from .._arrays.columns import as_matched
from .._arrays.types import Data, HostPoints


def as_sets(*, least: int = 1, **sets: Data) -> list[HostPoints]:
    """Float64 sample sets of one dimension, with at least `least` rows each."""
    arrays = {name: np.asarray(x, np.float64) for name, x in as_matched(**sets).items()}
    check_same_dim(**arrays)
    for name, array in arrays.items():
        if len(array) < least:
            raise ValueError(
                f"`{name}` has {len(array)} row(s), too few for this metric. "
                f"Pass at least {least} samples, one to a row."
            )
    return list(arrays.values())
