"""The noise of the fates: from clones that are left out, or else from the samples' spacing."""

import itertools

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import softmax

from .._arrays import random
from .._arrays.types import HostPoints, Indices, as_float32, scalar
from .._coupling.known_pairs import locate
from .._data.clones import Clones
from .._data.coverage import reach_of
from .._model.fates import Fates, Relatives, Weights, blurred_by
from .._pairing.law import PartnerLaw
from .._stats.distances import kernel_weights, nearest, spread, squared_distances
from .._stats.sinkhorn import conditionals, log_plan
from .case import Case
from .coupling import contrast, thinned
from .options import Choice

_MOST_CELLS, _LEAST_CLONES, _DRAWS = 512, 3, 64
_EPSILON = 0.05  # Of the contrast, as in the first coupling of a plain fit.
_VARIANCES = 2.0 ** np.arange(-9, 2.5)  # In units of the contrast of the transport cost.
_SHARES = np.linspace(0, 1, 9)


def _unguided(x: HostPoints, y: HostPoints) -> Fates:
    """Samples cannot show which of two neighbours a cell becomes, but they do show far types."""
    x, y = thinned(x), thinned(y)
    spacing = np.median(np.sort(squared_distances(y, y))[:, min(1, len(y) - 1)])
    return Fates(scalar(min(spacing, contrast(x, y))))


def _votes(law: PartnerLaw, rows: Indices, y: HostPoints, key: PRNGKeyArray) -> Weights:
    """Where the pairs' law takes these of its pairs when they are left out, roughly."""
    residuals = law.affinity.residuals
    others = (
        rows[:, None] + 1 + random.integers(key, len(residuals) - 1, (len(rows), _DRAWS))
    ) % len(residuals)
    draws = (law.rows[rows] - residuals[rows])[:, None] + residuals[others]
    reached = nearest(draws.reshape(-1, y.shape[1]), y)[0].reshape(len(rows), _DRAWS)
    return np.array([np.bincount(each, minlength=len(y)) for each in reached]) / _DRAWS


def _energy_scores(
    guesses: Float[np.ndarray, "guesses cells rows"], sisters: Weights, distances: Weights
) -> Float[np.ndarray, "reaches shares cells"]:
    """Of the first guess, mixed with each share of each other one."""
    reaches, share = guesses @ distances.astype(np.float32), _SHARES[:, None]
    misses, within, across = (
        np.sum(reaches * p, axis=2)[:, None] for p in (sisters, guesses, guesses[0])
    )
    spreads = (
        (1 - share) ** 2 * within[0] + 2 * share * (1 - share) * across[1:] + share**2 * within[1:]
    )
    return (1 - share) * misses[0] + share * misses[1:] - spreads / 2


def _from_clones(
    x: HostPoints, y: HostPoints, clones: Clones, law: PartnerLaw | None, key: PRNGKeyArray
) -> Fates:
    """Each clone's later cells are predicted from the other clones, and as the model would."""
    (starts, ends), (first, last), keys = *clones, random.stream(key)
    i = tried = random.permutation(next(keys), len(starts))[:_MOST_CELLS]
    if law is not None:  # Not all of its pairs come from clones.
        cells, gaps = nearest(law.affinity.starts, starts)
        tried = random.permutation(next(keys), np.flatnonzero(gaps <= 1e-3 * spread(x)))[
            :_MOST_CELLS
        ]
        law, i = (
            (law, cells[tried]) if len(set(first[cells[tried]])) >= _LEAST_CLONES else (None, i)
        )
    radius = reach_of(x, starts)
    one_sister = np.unique(last, return_index=True)[1][first[i]]
    j = np.union1d(one_sister, random.permutation(next(keys), len(ends))[:_MOST_CELLS])
    x, rows = locate(as_float32(thinned(x)), starts[i])
    y, columns = locate(as_float32(thinned(y)), ends[j])
    unit = contrast(x, y) or 1.0
    if law is None:
        transport = conditionals(log_plan(squared_distances(x, y) / 2, _EPSILON * unit))[rows]
    else:
        transport = _votes(law, tried, y, next(keys))
    sisters = np.zeros(transport.shape)
    np.add.at(sisters.T, columns, last[j][:, None] == first[i])
    sisters /= sisters.sum(1, keepdims=True)
    is_kin = first[i][:, None] == first[i]
    apart, variances = squared_distances(starts[i], starts[i]) + 1e30 * is_kin, unit * _VARIANCES
    guesses = as_float32([transport, *(kernel_weights(apart, h) @ sisters for h in variances)])
    squares, scores = squared_distances(y, y), []
    for variance in variances:
        kernel = kernel_weights(squares, variance).astype(np.float32)
        scores.append(_energy_scores(blurred_by(guesses, kernel), sisters, np.sqrt(squares)))
    by_clone = is_kin[np.unique(first[i], return_index=True)[1]]
    scores = np.reshape(scores, (-1, len(i))) @ (by_clone / by_clone.sum(1, keepdims=True)).T
    # The mean of all that do about as well as the best is steadier than the best.
    losses = scores - scores[scores.mean(1).argmin()]
    errors = losses.std(1) / np.sqrt(len(by_clone)) + 1e-30
    grid = np.array(list(itertools.product(np.log(variances), np.log(variances), _SHARES)))
    variance, reach, share = softmax(-((losses.mean(1) / errors) ** 2) / 2) @ grid
    order = np.argsort(last, kind="stable")
    edges = np.r_[0, np.cumsum(np.bincount(last))].astype(np.int32)
    relatives = Relatives(
        starts,
        np.int32(first),
        ends[order],
        edges,
        scalar(np.exp(reach)),
        scalar(share),
        scalar(radius),
    )
    return Fates(scalar(np.exp(variance)), relatives)


def choose_fates(case: Case, clones: Clones | None) -> Choice:
    """For each direction; or None, where the draws of the SDE or of the pairs' law say all."""
    inputs, (x, y) = case.inputs, case.samples
    if inputs.units.space or inputs.conditioning or inputs.scales is not None:
        return Choice(None, "")
    if clones is not None and clones.ids[0].max(initial=0) + 1 >= _LEAST_CLONES:
        cells = tuple(as_float32(inputs.units.coordinates.standard(c)) for c in clones.cells)
        there, back = Clones(cells, clones.ids), Clones(cells[::-1], clones.ids[::-1])
        paired = case.pair_trial and case.follows_pairs and case.pair_trial.paired
        laws = [way.law for way in paired.directions] if paired else [None, None]
        keys = random.stream(random.fold_in(case.key, "fates"))
        found = (
            _from_clones(x, y, there, laws[0], next(keys)),
            _from_clones(y, x, back, laws[1], next(keys)),
        )
        return Choice(found, "clones that were left out chose the noise of the fates")
    if case.request.sigma is None and inputs.keypoints is None and case.is_plain:
        reason = "it adds noise as wide as the samples' spacing, since `sigma` was not given"
        return Choice((_unguided(x, y), _unguided(y, x)), reason)
    return Choice(None, "")
