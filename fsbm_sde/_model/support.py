"""Where a side's samples lay, so that a model can say when it is asked to start elsewhere."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import bdtrc

from .._arrays import random
from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Scalar, scalar
from .._stats.distances import kmeans_labels, nearest
from .._stats.paired import is_clearly_above

_LEAST_ROWS, _MOST_ROWS = 16, 4096
_CENTRES, _ROWS_IN_A_CLUSTER = 32, 16
_LEAST_SCALE = 0.1  # Of sigma, which blurs any finer detail at once.
_TAIL, _MARGIN = 0.995, 4.0  # The edge lies so many times as far beyond the tail as that is out.
_CLEAR_GAIN = 0.5  # In nats a row.
_TIMES_USUAL, _CHANCE = (
    4.0,
    0.05,
)  # How much commoner than among the side's own rows far starts must be.


def some_rows(x: HostPoints) -> HostPoints:
    return x if len(x) <= _MOST_ROWS else random.spread_out(x, _MOST_ROWS)


def _distances(x: HostPoints, centres: HostPoints, scales: AnyArray) -> Float[np.ndarray, "n 2"]:
    """From the nearest cluster's centre: over all columns, and in the furthest one."""
    x, centres = x / scales, centres / scales
    closest, overall = nearest(x, centres)
    return np.c_[overall, np.abs(x - centres[closest]).max(1)]


def _peak_widths(x: HostPoints) -> Float[np.ndarray, " dim"]:
    """Each column's spread, as its densest quarter shows it. Far clusters would inflate its own."""
    ordered, quarter = np.sort(x, axis=0), max(len(x) // 4, 1)
    widths = (ordered[quarter:] - ordered[:-quarter]).min(0) / 0.64  # That of a standard normal.
    return np.where(widths > 0, widths, x.std(0))


def _clustered(x: HostPoints, scales: AnyArray, key: PRNGKeyArray) -> tuple[HostPoints, HostPoints]:
    """The centres, and each row's offset from its own."""
    count = int(np.clip(len(x) // _ROWS_IN_A_CLUSTER, 2, _CENTRES))
    found, labels = np.unique(kmeans_labels(x / scales, count, key), return_inverse=True)
    centres = np.array([x[labels == k].mean(0) for k in range(len(found))])
    return centres, x - centres[labels]


@storable
class Support(eqx.Module):
    """The centres of a few clusters, and how far from them the side's rows lie. It holds no row.

    Attributes:
        scales: Each column's spread within the clusters, in which distances are measured.
        edges: The two `_distances` beyond which a row lies outside.
        outside: The share of the side's own rows that do.
        typical: Their median distance over all columns, and their ninth decile.
    """

    centres: Float[AnyArray, "centres dim"]
    scales: Float[AnyArray, " dim"]
    edges: Float[AnyArray, " 2"]
    outside: Scalar
    typical: Float[AnyArray, " 2"]

    @classmethod
    def of(cls, x: HostPoints, sigma: float, key: PRNGKeyArray) -> "Support | None":
        """Half of the rows place the centres, and the others show how far new rows lie."""
        if len(x) < _LEAST_ROWS:
            return None
        keys = random.stream(key)
        known, new = np.array_split(random.subset(next(keys), x, _MOST_ROWS).astype(np.float64), 2)
        least = _LEAST_SCALE * sigma
        centres, residuals = _clustered(known, np.maximum(_peak_widths(known), least), next(keys))
        scales = np.maximum(residuals.std(0), least)
        distances = _distances(new, centres, scales)
        middle, decile, tail = np.quantile(distances, [0.5, 0.9, _TAIL], axis=0)
        edges = np.maximum(tail + _MARGIN * (tail - middle), 1 + 1 / _LEAST_SCALE * (tail == 0))
        outside = (np.any(distances > edges, axis=1).sum() + 0.5) / len(new)
        # One shape for all, so that models share the compilation of a user's function.
        centres = np.resize(centres, (_CENTRES, x.shape[1]))
        fields = (centres, scales, edges, scalar(outside), [middle[0], decile[0]])
        return cls(*(np.asarray(field, np.float32) for field in fields))

    def seen(self, x: HostPoints, lengths: AnyArray) -> "Seen":
        """`lengths` are those of the standard coordinates in which the rows come."""
        volume = np.log(lengths).sum() + np.log(self.scales).sum()  # Widths may differ.
        return Seen(self, _distances(x, self.centres, self.scales), float(volume))


class Seen(NamedTuple):
    """Some rows' distances from a side, and the log volume of their unit in the user's units."""

    support: Support
    distances: Float[np.ndarray, "n 2"]
    log_volume: float

    def share_outside(self) -> float:
        """Zero unless it is far more than that of the side's own rows."""
        count, rows = np.any(self.distances > self.support.edges, axis=1).sum(), len(self.distances)
        chance = bdtrc(count - 1, rows, min(_TIMES_USUAL * float(self.support.outside), 1))
        return float(count / rows) if chance < _CHANCE else 0.0

    def is_unusual(self) -> bool:
        """Whether they are far too often among the side's outer tenth to be its samples."""
        count = np.sum(self.distances[:, 0] > self.support.typical[1])
        return bool(bdtrc(count - 1, len(self.distances), 0.2) < _CHANCE**2)

    def log_densities(self) -> Float[np.ndarray, " n"]:
        """Roughly, and up to a constant. The tails are heavy, so that no few rows decide."""
        unit, dim = max(float(self.support.typical[0]), 1.0), len(self.support.scales)
        squares = (self.distances[:, 0] / unit) ** 2
        return -(dim + 4) / 2 * np.log1p(squares * dim / 4) - dim * np.log(unit) - self.log_volume


def likelier_side(own: int, seen: Mapping[int, Seen]) -> int:
    """The side from which some rows come: `own`, unless another is clearly likelier."""
    logs = {side: each.log_densities() for side, each in seen.items()}
    best = max(logs, key=lambda side: logs[side].mean())
    return best if is_clearly_above(logs[best], logs[own] + _CLEAR_GAIN, errors=3) else own
