"""Who lies near whom: in two samples of one size, and rows that were given several times."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from .._arrays.types import HostPoints

NEIGHBOURS = 10
_FAR, _APART = 1.5, 1.15
_RESOLUTION = 0.05  # Of a column's spread. Nearer than this is never far.
_COPY = 0.25  # Of the way from a row to its nearest neighbour.

Distances = Float[np.ndarray, "2 n neighbours"]
_LEAST_DISTINCT, _PROBED_ROWS, _MOSTLY_UNIQUE = 20, 256, 0.9


def neighbours_together(x: HostPoints) -> Int[np.ndarray, " _rows"]:
    """An order of the rows in which any stretch is compact. Every k-th row is a fair sample."""
    return KDTree(x, leafsize=4).indices


def standardised(sample: HostPoints, reference: HostPoints) -> Float[np.ndarray, "2 n dim"]:
    """Both, in units of the reference's spread, or of the sample's where that is constant."""
    both = np.stack([sample, reference]) - reference.mean(0, dtype=np.float64)
    ours, theirs = np.mean(np.abs(both), axis=1)
    spreads = 1.25 * np.maximum(theirs, 0.25 * ours)  # A normal's standard deviation.
    return (both / np.where(spreads > 0, spreads, 1)).astype(np.float32)


class Neighbours(NamedTuple):
    """The sample comes first on each leading axis, and the reference second.

    Attributes:
        own: Each row's distances to the nearest others of its own set, in rising order.
        other: Those to the nearest of the other set.
        closeness: Its distance to the nearest reference row, over that row's to its own nearest.
        resolution: The least distance that can count as far.
    """

    own: Distances
    other: Distances
    closeness: Float[np.ndarray, "2 n"]
    resolution: float

    @classmethod
    def of(cls, both: Float[np.ndarray, "2 n dim"]) -> "Neighbours":
        count, norms = min(NEIGHBOURS, both.shape[1] - 1), np.sum(both**2, axis=2)

        def squares(a: int, b: int) -> Float[np.ndarray, "n n"]:
            matrix = (-2 * both[a]) @ both[b].T
            matrix += norms[a][:, None]
            matrix += norms[b]
            if a == b:
                np.fill_diagonal(matrix, np.inf)
            return matrix

        def least(matrix: np.ndarray) -> Float[np.ndarray, "n neighbours"]:
            return np.sqrt(np.sort(np.partition(matrix, count - 1)[:, :count]).clip(0))

        ours, theirs, across = squares(0, 0), squares(1, 1), squares(0, 1)
        own = np.stack([least(ours), least(theirs)])
        other = np.stack([least(across), least(across.T)])
        nearest, rows = np.stack([across.argmin(1), theirs.argmin(1)]), np.arange(len(ours))
        # Measured again, since the products round away distances as small as a copy's.
        gaps = np.linalg.norm(both - both[1][nearest], axis=2)
        room = gaps[1][nearest]
        # A reference row is left out of its own score, and so cannot be its neighbour's neighbour.
        is_mutual = nearest[1][nearest[1]] == rows
        room[1, is_mutual] = own[1, nearest[1, is_mutual], min(1, count - 1)]
        closeness = gaps / np.maximum(room, 1e-30)
        return cls(own, other, closeness, _RESOLUTION * both.shape[2] ** 0.5)

    @property
    def _radius(self) -> float:
        return max(_FAR * float(np.quantile(self.own[1, :, 0], 0.99)), self.resolution)

    def alone(self) -> Bool[np.ndarray, "2 n"]:
        """The rows that lie far from the other set: singly, or in a group of their own."""
        gaps = self.other[:, :, 0]
        in_group = np.maximum(_APART * self.own[:, :, -1], self.resolution)
        return (gaps > self._radius) | ((gaps > in_group) & (self.own.shape[2] == NEIGHBOURS))

    def outliers(self) -> Bool[np.ndarray, " n"]:
        """The reference's rows that lie as far from the rest of it."""
        return self.own[1, :, 0] > self._radius

    def copies(self) -> Bool[np.ndarray, "2 n"]:
        """The rows that all but repeat one of the reference's."""
        return self.closeness < _COPY


def originals(x: HostPoints) -> Int[np.ndarray, " _n"]:
    """For each row, the first that equals it; but its own number where rows coincide by nature.

    They do so in discrete data, and where a side is just a few points.
    """
    rows = np.ascontiguousarray(x).view(f"V{x.itemsize * x.shape[1]}")[:, 0]
    if len(np.unique(x[:, 0])) < len(x):  # Sorting whole rows is slow, and seldom needed.
        _, first, which = np.unique(rows, return_index=True, return_inverse=True)
        probed = np.sort(x[np.sort(first)[:_PROBED_ROWS]], axis=0)
        if (
            len(first) >= _LEAST_DISTINCT
            and np.mean(np.diff(probed, axis=0) > 0, 0).max() > _MOSTLY_UNIQUE
        ):
            return first[which.ravel()]
    return np.arange(len(x))
