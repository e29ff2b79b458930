"""Compares two rivals on the same observations."""

import numpy as np
from jaxtyping import Float


def is_clearly_above(
    ours: Float[np.ndarray, " n"], theirs: Float[np.ndarray, " n"], errors: float = 2.0
) -> bool:
    """By so many standard errors of the mean gain. Infinite values decide by their number."""
    if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
        ours_above, theirs_above = (
            np.sum(values == np.inf) - np.sum(values == -np.inf) for values in (ours, theirs)
        )
        return bool(ours_above > theirs_above)
    gains = ours - theirs
    return len(gains) > 1 and bool(gains.mean() > errors * gains.std(ddof=1) / len(gains) ** 0.5)
