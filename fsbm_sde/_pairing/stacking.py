"""Weighs a law's kinds of draw by their energy score on the pairs left out."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from scipy.optimize import minimize
from scipy.special import expit

from .._arrays import random
from .._arrays.threads import map_in_threads
from .._arrays.types import HostPoints
from .._stats.distances import squared_distances
from .affinity import Predicted
from .law import EXPERTS, SUMMED, UNIFORMS, PartnerLaw

_MOST_PAIRS, _DRAWS, _MOST_COLUMNS = 128, 64, 64
_TAIL, _SOFT_EDGE, _FINE = 0.05, 0.01, 10.0


def twins(x: HostPoints) -> Int[np.ndarray, " _rows"]:
    """Each row's nearest other one."""
    squares = squared_distances(x, x)
    np.fill_diagonal(squares, np.inf)
    return squares.argmin(1).astype(np.int32)


def _best_mixture(
    to_truth: Float[np.ndarray, " experts"],
    apart: Float[np.ndarray, "experts experts"],
    below: Float[np.ndarray, "experts values"],
) -> Float[np.ndarray, " experts"]:
    """`below` is the share of each kind's draws that lie below each true value."""
    unit = to_truth.min() or 1.0

    def loss(weights: Float[np.ndarray, " experts"]) -> float:
        energy = (weights @ to_truth - weights @ apart @ weights / 2) / unit
        # The energy score hardly minds thin tails, so missed values are fined.
        missed = expit((np.abs(weights @ below - 0.5) - (0.5 - _TAIL)) / _SOFT_EDGE).mean()
        return float(energy + _FINE * max(missed - 2 * _TAIL, 0) ** 2)

    weights = minimize(
        loss,
        np.full(EXPERTS, 1 / EXPERTS),
        method="SLSQP",
        bounds=[(0, 1)] * EXPERTS,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    ).x.clip(0)
    return (weights / weights.sum()).astype(np.float32)


def stacked(law: PartnerLaw, predicted: Predicted, key: PRNGKeyArray) -> PartnerLaw:
    """`predicted` holds the left-out predictions for the law's own pairs."""
    keys = random.stream(key)
    own = np.arange(min(len(predicted.starts), _MOST_PAIRS))
    x, mean, sharp = (field.astype(np.float32) for field in predicted.rows(own))
    shape = (len(own), _DRAWS)
    # Shared by all kinds, so that their differences are not drowned.
    noise = (
        random.uniform(next(keys), (*shape, UNIFORMS)),
        random.normal(next(keys), (*shape, SUMMED)),
    )
    alone = [dataclasses.replace(law, weights=w) for w in np.eye(EXPERTS, dtype=np.float32)]
    draws = map_in_threads(lambda one: one.draws(x, mean, sharp, *noise, own), alone)

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.sqrt(np.einsum("ndc,ndc->nd", gap := a - b, gap)).mean())

    to_truth = np.array([distance(a, law.rows[own, None]) for a in draws])
    others = [np.roll(b, 1, axis=1) for b in draws]
    apart = np.array([[distance(a, b) for b in others] for a in draws])
    columns = random.permutation(next(keys), np.flatnonzero(np.ptp(law.rows, axis=0)))[
        :_MOST_COLUMNS
    ]
    signs = (np.sign(law.rows[own, None][..., columns] - a[..., columns]) for a in draws)
    below = np.array([(1 + sign.mean(1).ravel()) / 2 for sign in signs], np.float64)
    return dataclasses.replace(law, weights=_best_mixture(to_truth, (apart + apart.T) / 2, below))
