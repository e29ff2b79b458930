"""Clones speak only for the cells near them. Elsewhere, transport says who goes where."""

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._coupling.base import partners
from .._data.coverage import reach_of
from .._data.keypoints import Keypoints
from .._stats.distances import nearest, squared_distances
from .._stats.sinkhorn import log_plan
from .coupling import contrast
from .dataset import Dataset
from .options import Request
from .units import moves_freely

_ROWS, _MOST_PAIRS = 1024, 256
_EPSILON = 0.02  # Of the contrast, as in the first coupling of a leg.


def with_transport_pairs(data: Dataset, request: Request, key: PRNGKeyArray) -> Dataset:
    """As densely as the clones' pairs, or those pairs' map would be taken to hold there too."""
    pairs = data.keypoints
    if data.clones is None or pairs is None or data.conditions or not moves_freely(request, pairs):
        return data
    keys, starts = random.stream(key), data.clones.cells[0]
    x, y = (
        rows[random.weighted_draws(next(keys), len(rows), min(len(rows), _ROWS), weights)]
        for rows, weights in zip(data.samples, data.weights, strict=True)
    )
    far = np.flatnonzero(nearest(x, starts)[1] > reach_of(x, starts))
    count = min(len(pairs) * len(far) // max(len(x) - len(far), 1), len(far), _MOST_PAIRS)
    if not count or len(far) == len(x):  # The fit reports keypoints that lie nowhere near.
        return data
    plan = log_plan(squared_distances(x, y) / 2, _EPSILON * contrast(x, y) or 1.0)
    ends = np.stack(
        [x[far[:count]], y[partners(plan, far[:count], random.uniform(next(keys), count))]], axis=1
    )
    return data._replace(keypoints=Keypoints(np.vstack([pairs.paths, ends]), pairs.ts, False))
