"""How well keypoints cover the samples, and which samples would cover them best."""

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_count, as_key, check_same_dim
from .._arrays.columns import column_names
from .._arrays.convert import as_samples
from .._arrays.types import Data, HostPoints
from .._stats.distances import BLOCK, kmeans_seeds, nearest
from .keypoints import Keypoints, matched_to

_FAR = 1.5
_MOST_CANDIDATES = 20_000


def uncovered_share(source: Data, keypoints: Keypoints) -> float:
    """The share of the source that lies far from every keypoint.

    Far is 1.5 times the distance within which 99% of the source would lie, were as many distinct
    keypoints (at most 200) spread evenly over it. Above a few percent, some mode has none.
    """
    keypoints = matched_to(keypoints, (column_names(source), None), "keypoints")
    source, known = as_samples(source, "source"), np.asarray(keypoints.source)
    check_same_dim(source=source, keypoints=known)
    some = random.spread_out(source, BLOCK)
    return float(np.mean(nearest(some, known)[1] > reach_of(source, known)))


def reach_of(source: HostPoints, known: HostPoints) -> float:
    """The distance from every known start beyond which a sample counts as far."""
    count = len(np.unique(known, axis=0))
    source = random.spread_out(source, BLOCK)
    even = _spread_out(source, min(count, 200, max(len(source) // 2, 1)), random.fixed_key())
    return float(_FAR * np.quantile(nearest(source, source[even])[1], 0.99) + 1e-6 * source.std())


def choose_keypoints(samples: Data, count: int, *, key: PRNGKeyArray) -> Int[np.ndarray, " count"]:
    """The row numbers of `count` samples worth pairing: they cover every mode, and are distinct.

    The rule is greedy k-means++ seeding, on at most 20,000 random rows.
    """
    samples, keys = as_samples(samples, "samples"), random.stream(as_key(key))
    if as_count(count, "count") > len(samples):
        raise ValueError(
            f"`count` is {count}, but `samples` has {len(samples)} rows. Ask for fewer."
        )
    rows = random.permutation(next(keys), len(samples))[: max(_MOST_CANDIDATES, count)]
    return rows[_spread_out(samples[rows], count, next(keys))]


def _spread_out(x: HostPoints, count: int, key: PRNGKeyArray) -> Int[np.ndarray, " count"]:
    central = int(np.sum((x - x.mean(0, dtype=np.float64)) ** 2, axis=1).argmin())
    return kmeans_seeds(x, count, first=central, trials=8, key=key)
