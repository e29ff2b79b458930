"""The noise of the fates: from clones that are left out, or else from the samples' spacing."""

import itertools

import numpy as np
from scipy.special import softmax

from .._arrays.types import HostPoints, scalar
from .._coupling.base import conditionals
from .._coupling.known_pairs import locate
from .._data.clones import Clones
from .._model.fates import Fates, Relatives, blurred_by, kernel_weights
from .._stats.distances import squared_distances
from .._stats.sinkhorn import log_plan
from .case import Case
from .coupling import contrast, thinned
from .options import Choice

_MOST_CELLS, _LEAST_CLONES = 512, 3
_VARIANCES = 2.0 ** np.arange(-9, 2.5)  # In units of the contrast of the transport cost.
_SHARES = np.linspace(0, 1, 9)
_FLOOR = 1e-3  # Of a random guess's probability, so that one stray sister decides nothing.


def _unguided(x: HostPoints, y: HostPoints) -> Fates:
    """Samples cannot show which of two neighbours a cell becomes, but they do show far types."""
    x, y = thinned(x), thinned(y)
    spacing = np.median(np.sort(squared_distances(y, y))[:, min(1, len(y) - 1)])
    return Fates(scalar(min(spacing, contrast(x, y))))


def _from_clones(x: HostPoints, y: HostPoints, clones: Clones) -> Fates:
    """Each clone's later cells are predicted from the other clones, and from transport alone."""
    (starts, ends), (first, last) = clones
    rng = np.random.default_rng(0)
    i = rng.permutation(len(starts))[:_MOST_CELLS]
    j = np.unique(
        np.r_[
            np.unique(last, return_index=True)[1][first[i]],
            rng.permutation(len(ends))[:_MOST_CELLS],
        ]
    )
    (x, rows), (y, columns) = (
        locate(np.float32(thinned(x)), starts[i]),
        locate(np.float32(thinned(y)), ends[j]),
    )
    unit = contrast(x, y) or 1.0
    transport = conditionals(log_plan(squared_distances(x, y) / 2, _VARIANCES[4] * unit, 0.001))[
        rows
    ]
    sisters = np.zeros(transport.shape)
    np.add.at(sisters.T, columns, last[j][:, None] == first[i])
    sisters /= sisters.sum(1, keepdims=True)
    is_kin = first[i][:, None] == first[i]
    apart, variances = squared_distances(starts[i], starts[i]) + 1e30 * is_kin, unit * _VARIANCES
    guesses = np.float32([transport, *(kernel_weights(apart, h) @ sisters for h in variances)])
    between, (cell, sister) = squared_distances(y, y), np.nonzero(sisters)
    weights = sisters[cell, sister] / is_kin.sum(1)[cell]  # Each clone counts once.
    logs = []
    for variance in variances:
        kernel = kernel_weights(between, variance).astype(np.float32)
        alone, *near = len(y) * blurred_by(guesses, kernel)[:, cell, sister]
        mixed = (share * each + (1 - share) * alone for each in near for share in _SHARES)
        logs += [weights @ np.log(chances + _FLOOR) for chances in mixed]
    # The mean under the likelihood is steadier than its peak.
    grid = np.array(list(itertools.product(np.log(variances), np.log(variances), _SHARES)))
    variance, reach, share = softmax(logs) @ grid
    order = np.argsort(last, kind="stable")
    edges = np.r_[0, np.cumsum(np.bincount(last))].astype(np.int32)
    relatives = Relatives(
        starts, np.int32(first), ends[order], edges, scalar(np.exp(reach)), scalar(share)
    )
    return Fates(scalar(np.exp(variance)), relatives)


def choose_fates(case: Case, clones: Clones | None) -> Choice:
    """For each direction; or None, where the draws of the SDE or of the pairs' law say all."""
    inputs, (x, y) = case.inputs, case.samples
    if inputs.units.space or inputs.conditioning or inputs.scales is not None:
        return Choice(None, "")
    if clones is not None and clones.ids[0].max(initial=0) + 1 >= _LEAST_CLONES:
        cells = tuple(np.float32(inputs.units.coordinates.standard(c)) for c in clones.cells)
        there, back = Clones(cells, clones.ids), Clones(cells[::-1], clones.ids[::-1])
        found = _from_clones(x, y, there), _from_clones(y, x, back)
        return Choice(found, "clones that were left out chose the noise of the fates")
    if case.request.sigma is None and inputs.keypoints is None and case.is_plain:
        reason = "it adds noise as wide as the samples' spacing, since `sigma` was not given"
        return Choice((_unguided(x, y), _unguided(y, x)), reason)
    return Choice(None, "")
