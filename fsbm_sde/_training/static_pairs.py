"""Draws the static coupling, by the rows' weights and within their groups."""

import numpy as np

from .._arrays.random import next_key
from .._arrays.types import HostPoints
from .._coupling.base import AbstractCoupling, Rows
from .._coupling.known_pairs import couple_with_known
from .._defaults.settings import Settings
from .inputs import Inputs


def _at_group_mean(centred: HostPoints, samples: HostPoints) -> HostPoints:
    """As if all had one condition, so that neighbouring values do not decide who goes where."""
    return centred + (samples - centred).mean(0)


def static_pairs(
    inputs: Inputs, coupling: AbstractCoupling, settings: Settings, rng: np.random.Generator
) -> tuple[Rows, Rows]:
    """`settings.bridges` pairs of row numbers, in random order."""
    keypoints, sigma = settings.problem.keypoints, float(settings.problem.sigma)
    groups, weights = ([getattr(c, name) for c in inputs.census] for name in ("groups", "weights"))

    def couple(
        sides: list[HostPoints], known: tuple[Rows, Rows], weights: list, count: int
    ) -> tuple[Rows, Rows]:
        options = {"sigma": sigma, "count": count, "key": next_key(rng), "weights": weights}
        return couple_with_known(coupling, sides[0], sides[1], known, keypoints, **options)

    if groups[0] is None:
        return couple(list(inputs.samples), inputs.known, weights, settings.bridges)
    shares = sum(np.bincount(g, w) / len(g) for g, w in zip(groups, weights, strict=True)) / 2
    edges = np.round(np.r_[0, np.cumsum(shares)] * settings.bridges).astype(int)
    # A pair whose ends lie in two groups joins none, and its ends count as unpaired.
    known_groups = np.where(
        groups[0][inputs.known[0]] == groups[1][inputs.known[1]], groups[0][inputs.known[0]], -1
    )
    pairs = []
    for group in np.flatnonzero(np.diff(edges)):
        rows = [np.flatnonzero(side == group) for side in groups]
        sides = [x[some] for x, some in zip(inputs.centred, rows, strict=True)]
        if keypoints is None:  # A prior needs real places, but the pairs' maps are centred.
            sides = [_at_group_mean(sides[k], inputs.samples[k][rows[k]]) for k in (0, 1)]
        i, j = (rows[k].searchsorted(inputs.known[k][known_groups == group]) for k in (0, 1))
        masses = [
            None if w is None else w[r] / w[r].mean() for w, r in zip(weights, rows, strict=True)
        ]
        i, j = couple(sides, (i, j), masses, int(edges[group + 1] - edges[group]))
        pairs.append([rows[0][i], rows[1][j]])
    i, j = np.hstack(pairs)[:, rng.permutation(settings.bridges)]
    return i, j
