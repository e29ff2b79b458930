"""An unbalanced coupling, in which each source row has as many descendants as its growth says.

A target row is a source row, drawn by its growth, moved by a smooth field, and scattered. The
E-step of that mixture is the entropic plan with the source's marginal free.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.optimize import linear_sum_assignment
from scipy.special import rel_entr, softmax

from .._arrays import random
from .._arrays.types import HostPoints, Indices
from .._arrays.weights import Weights
from .._data.groups import clusters_of
from .._stats.distances import blocks, kernel_weights, kmeans_labels, nearest, squared_distances
from .._stats.paired import is_clearly_above
from .._stats.ridge import Ridge

_MOST_ROWS, _MOST_CENTRES, _ROWS_A_CENTRE = 1024, 64, 8
_ITERATIONS, _BALANCING = 25, 3
_LENGTHS = (1.0, 0.5, 0.25)  # Over which growth may vary, in units of the data's radius.
# Prior variances. Shifts, affine maps and a whole cluster's growth are all but free.
_FREE, _BENDING, _GROWTH = 9.0, 0.1, 1.0
_PENALTY = 0.5  # On growth within a cluster, in units of the data's variance for each nat.

Memberships = Float[np.ndarray, "_rows centres"]
PerCentre = Float[np.ndarray, " centres"]


class Leg(NamedTuple):
    """In units of the data's radius.

    Attributes:
        carried: Where the prior alone takes the source.
        known: The logarithm of each source row's growth, as far as the user knows it.
        pairs: Known starts, where the prior takes them, and their ends; or None.
    """

    source: HostPoints
    carried: HostPoints
    target: HostPoints
    known: Weights
    weights: tuple[Weights | None, Weights | None]
    pairs: tuple[HostPoints, HostPoints, HostPoints] | None


class Basis(NamedTuple):
    """A place belongs to each centre by a Gaussian kernel, and only to those of its own cluster."""

    centres: Float[np.ndarray, "centres dim"]
    variance: float
    groups: Indices

    @classmethod
    def of(cls, x: HostPoints, key: PRNGKeyArray) -> "Basis":
        found = clusters_of(x, None)
        count = int(np.clip(len(x) // _ROWS_A_CENTRE, 1, _MOST_CENTRES))
        cells, labels = np.unique(
            np.c_[found, kmeans_labels(x, count, key)], axis=0, return_inverse=True
        )
        centres = np.array([x[labels.ravel() == k].mean(0) for k in range(len(cells))])
        spacing = np.median(np.sort(squared_distances(centres, centres))[:, min(1, len(cells) - 1)])
        return cls(centres, float(spacing / 4) or 1.0, cells[:, 0])

    def __call__(self, x: HostPoints) -> Memberships:
        return kernel_weights(squared_distances(x, self.centres), self.variance)

    def covariances(self, length: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Of the moves and of the growth. With no `length`, each cluster grows as a whole."""
        centred = self.centres - self.centres.mean(0)
        together = 1.0 + (self.groups[:, None] == self.groups)
        smooth = np.exp(-squared_distances(centred, centred) / (2 * (length or 1.0) ** 2))
        moves = _FREE * together * (1 + centred @ centred.T) + _BENDING * smooth
        return moves, _FREE * together + _GROWTH * smooth * (length is not None)


class Estimate(NamedTuple):
    """For each centre: its move, its log growth less the known one, and its scatter's variance."""

    moves: Float[np.ndarray, "centres dim"]
    logs: PerCentre
    variances: PerCentre


def _posterior_mean(covariance: np.ndarray, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
    return np.linalg.solve(np.eye(len(covariance)) + covariance @ precision, covariance @ pull)


@dataclasses.dataclass(frozen=True, eq=False)
class _Mixture:
    """Rows of equal weight."""

    basis: Basis
    members: Memberships
    carried: HostPoints
    known: Weights
    target: HostPoints

    def shares(self, estimate: Estimate) -> Weights:
        return softmax(self.known + self.members @ estimate.logs)

    def plan(self, estimate: Estimate, y: HostPoints) -> tuple[np.ndarray, Weights]:
        """The chance of each source row given each row of `y`, and those rows' log-densities."""
        variances = self.members @ estimate.variances
        heights = np.log(self.shares(estimate) + 1e-300) - y.shape[1] / 2 * np.log(variances)
        squares = squared_distances(y, self.carried + self.members @ estimate.moves)
        logs = (heights - squares / (2 * variances)).astype(np.float32)
        peaks = logs.max(1, keepdims=True)
        chances = np.exp(np.maximum(logs - peaks, -40))
        totals = chances.sum(1, keepdims=True)
        return chances / totals, (peaks + np.log(totals))[:, 0]

    def objective(self, estimate: Estimate, key: PRNGKeyArray) -> float:
        """That of unbalanced transport: the mean squared move, and the growth's divergence."""
        shares = self.shares(estimate)
        rows = random.weighted_draws(key, len(shares), len(self.target), shares)
        squares = squared_distances(self.carried[rows], self.target)
        divergence = rel_entr(shares, softmax(self.known)).sum()
        return squares[linear_sum_assignment(squares)].mean() + _PENALTY * divergence

    def begun(self, moves: np.ndarray) -> Estimate:
        gaps = nearest(self.target, self.carried + self.members @ moves)[1]
        variance = np.mean(gaps**2) + 1e-3
        return Estimate(moves, np.zeros(len(moves)), np.full(len(moves), variance))

    def _step(self, estimate: Estimate, covariances: tuple[np.ndarray, np.ndarray]) -> Estimate:
        members, y = self.members, self.target
        plan = self.plan(estimate, y)[0].astype(np.float64)
        masses, totals, precisions = plan.sum(0), plan.T @ y, 1 / (members @ estimate.variances)
        pulls = precisions[:, None] * (totals - masses[:, None] * self.carried)
        moves = _posterior_mean(
            covariances[0], members.T * (masses * precisions) @ members, members.T @ pulls
        )
        ends = self.carried + members @ moves
        squares = plan.T @ np.sum(y**2, axis=1) + np.sum(
            ends * (masses[:, None] * ends - 2 * totals), 1
        )
        by_cluster = members @ (self.basis.groups[:, None] == self.basis.groups)
        variances = (squares @ by_cluster + estimate.variances) / (
            y.shape[1] * masses @ by_cluster + 1
        )
        # One Newton step of a Poisson regression of the masses.
        expected = len(y) * self.shares(estimate)
        curvature = members.T * np.maximum(expected, masses) @ members
        pull = curvature @ estimate.logs + members.T @ (masses - expected)
        return Estimate(
            moves, _posterior_mean(covariances[1], curvature, pull), variances.clip(1e-6)
        )

    def fitted(self, estimate: Estimate, length: float | None) -> Estimate:
        covariances = self.basis.covariances(length)
        for _ in range(_ITERATIONS):
            estimate = self._step(estimate, covariances)
        return estimate


def _first_moves(leg: Leg, basis: Basis) -> list[np.ndarray]:
    """Known pairs say which cluster is which. Otherwise each stays near, or all shift together."""
    if leg.pairs is None:
        still = np.zeros(basis.centres.shape)
        return [still, still + leg.target.mean(0) - leg.carried.mean(0)]
    members = basis(leg.pairs[0]) / _BENDING**0.5
    moves = (leg.pairs[2] - leg.pairs[1]) / _BENDING**0.5
    return [_posterior_mean(basis.covariances(None)[0], members.T @ members, members.T @ moves)]


def _balanced(leg: Leg, mixture: _Mixture, estimate: Estimate, known: PerCentre) -> PerCentre:
    """Each cluster's share from all the rows, or else the difference would leap between them."""
    basis, (before, after) = mixture.basis, leg.weights
    in_cluster = basis.groups[:, None] == np.unique(basis.groups)
    after = np.ones(len(leg.target)) if after is None else after
    arrived = sum(
        after[rows] @ mixture.plan(estimate, leg.target[rows])[0] @ mixture.members @ in_cluster
        for rows in blocks(len(leg.target))
    )
    members, logs = basis(leg.source), estimate.logs + known
    for _ in range(_BALANCING):
        masses = softmax(members @ logs) * (1 if before is None else before)
        # Half a row, since a cluster that has vanished may only have been missed.
        logs = logs + in_cluster @ np.log(
            np.maximum(arrived, 0.5) / (masses @ members @ in_cluster + 1e-30)
        )
    return logs - logs.mean()


def fit_growth(leg: Leg, key: PRNGKeyArray) -> tuple[Basis, Estimate]:
    """The estimate's `logs` hold the known growth too, and are right up to a constant.

    Motion and growth can mimic each other. So growth varies within a cluster only if, after the
    moves are fitted, that makes the rows left out clearly likelier; and if it saves transport,
    which it does not where a cloud merely splits.
    """
    keys = random.stream(key)
    i, j = (
        random.weighted_draws(next(keys), len(x), min(len(x), _MOST_ROWS), weights)
        for x, weights in zip((leg.source, leg.target), leg.weights, strict=True)
    )
    basis = Basis.of(leg.source[i], next(keys))
    members = basis(leg.source)
    known = Ridge(members, np.array([0.1])).weights(leg.known[:, None] - leg.known.mean())[0, :, 0]

    def mixture(i: Indices, j: Indices) -> _Mixture:
        return _Mixture(basis, members[i], leg.carried[i], members[i] @ known, leg.target[j])

    halves = [
        mixture(*half) for half in zip(np.array_split(i, 2), np.array_split(j, 2), strict=True)
    ]

    def left_out(estimates: list[Estimate]) -> Weights:
        pairs = zip(halves[::-1], estimates, strict=True)
        return np.concatenate([half.plan(each, half.target)[1] for half, each in pairs])

    def simplest_of_best(rivals: list[list[Estimate]]) -> int:
        scores = list(map(left_out, rivals))
        best = max(scores, key=np.sum)
        return next(k for k, score in enumerate(scores) if not is_clearly_above(best, score))

    starts = _first_moves(leg, basis)
    rivals = [[half.fitted(half.begun(moves), None) for half in halves] for moves in starts]
    start, lengths = simplest_of_best(rivals), (None, *_LENGTHS)
    rivals = [
        [half.fitted(each, length) for half, each in zip(halves, rivals[start], strict=True)]
        for length in lengths
    ]
    whole = mixture(i, j)
    estimate = whole.fitted(whole.begun(starts[start]), None)
    if length := lengths[simplest_of_best(rivals)]:
        finer, luck = whole.fitted(estimate, length), next(keys)
        estimate = (
            finer if whole.objective(finer, luck) < whole.objective(estimate, luck) else estimate
        )
    return basis, estimate._replace(logs=_balanced(leg, whole, estimate, known))
