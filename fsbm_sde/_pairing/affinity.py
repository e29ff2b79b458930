"""The probability that each of some rows is a sample's partner."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Scalar
from .._stats.distances import squared_distances

LAYERS = 4.0 ** np.arange(4)  # The first kernel is a sum of ever wider ones, to give it a tail.
REACHES = np.array([1 / 4, 1 / 16, 1 / 64], np.float32)  # Of the pairs' mean squared distance.
_NEIGHBOURS = 32


class Predicted(NamedTuple):
    """Some samples, with the mean of each one's partner, and a prediction as wide as partners."""

    starts: HostPoints
    means: HostPoints
    sharp: HostPoints

    def rows(self, which: slice | np.ndarray) -> "Predicted":
        return Predicted(*(field[which] for field in self))


def neighbour_weights(
    squares: Float[AnyArray, "n _pairs"], reach: float
) -> Float[AnyArray, "n _pairs"]:
    """Weights that sum to one, on the host or under JAX. An infinite distance gets none."""
    weights = squares.__array_namespace__().exp(-(squares - squares.min(1, keepdims=True)) / reach)
    return weights / weights.sum(1, keepdims=True)


def nearest_pairs(
    x: HostPoints, starts: HostPoints, own: Int[np.ndarray, " n"] | None
) -> tuple[Int[np.ndarray, "n near"], Float[np.ndarray, "n near"]]:
    """The pairs that start nearest to each row, but for its `own`, and their squared distances."""
    squares = squared_distances(x, starts)
    if own is not None:
        squares[own[:, None] == np.arange(len(starts))] = np.inf
    near = np.argsort(squares, axis=1)[:, :_NEIGHBOURS]
    return near, np.take_along_axis(squares, near, axis=1)


def softmax(squares: Float[np.ndarray, "*n rows"], width: float) -> Float[np.ndarray, "*n rows"]:
    """`squares` must be measured from their least."""
    weights = np.exp(np.maximum(squares * np.float32(-1 / width), -60))
    return weights / weights.sum(-1, keepdims=True)


def from_least(squares: Float[np.ndarray, "*n rows"]) -> Float[np.ndarray, "*n rows"]:
    return (squares - squares.min(-1, keepdims=True)).astype(np.float32)


@storable
class Affinity(eqx.Module):
    """A mixture of kernels over rows.

    The first lies about the sharp prediction. The local ones lie about the mean plus a nearby
    pair's residual, and so find a sample's other modes.

    Attributes:
        starts: Where the pairs start.
        residuals: Their partners' offsets from their means, each left out in turn.
        ends: Those partners.
        follows: For each pair, the columns in which the map's slope is worth following nearby. In
            the others it fits the noise between modes, and a kernel lies about the partner itself.
        units: Each column's typical residual, scaled so that a whole residual has length one.
        width: The first kernel's squared width, in those units.
        layers: The weights of that width and of its multiples.
        local_width: That of the local kernels.
        local_share: Their total weight.
        reach: The squared distance over which a pair's weight fades.
    """

    starts: Float[AnyArray, "pairs dim"]
    residuals: Float[AnyArray, "pairs dim"]
    ends: Float[AnyArray, "pairs dim"]
    follows: Bool[AnyArray, "pairs dim"]
    units: Float[AnyArray, " dim"]
    width: Scalar
    layers: Float[AnyArray, " layers"]
    local_width: Scalar
    local_share: Scalar
    reach: Scalar

    def among(self, rows: HostPoints) -> Callable[..., Float[np.ndarray, "_n _candidates"]]:
        """A function on the host, from predictions to these rows' probabilities."""
        centre = rows.mean(0, dtype=np.float64)
        rows = (rows - centre) / self.units
        lengths = np.einsum("nd,nd->n", rows, rows)

        def squares(centres: HostPoints) -> Float[np.ndarray, "_n _candidates"]:
            return from_least(lengths - 2 * (centres - centre) / self.units @ rows.T)

        return functools.partial(self._probabilities, squares)

    def _probabilities(
        self,
        squares: Callable[[HostPoints], Float[np.ndarray, "_n _candidates"]],
        predicted: Predicted,
        own: Int[np.ndarray, " _n"] | None = None,
    ) -> Float[np.ndarray, "_n _candidates"]:
        """A known pair is kept from using its `own` residual."""
        sharp, share = squares(predicted.sharp), float(self.local_share)
        total = np.zeros_like(sharp)
        for weight, multiple in zip(self.layers, LAYERS, strict=True):
            total += (1 - share) * weight * softmax(sharp, multiple * float(self.width))
        if share > 0:
            near, apart = nearest_pairs(predicted.starts, self.starts, own)
            weights = share * neighbour_weights(apart, float(self.reach))
            for pair, weight in zip(near.T, weights.T.astype(np.float32), strict=True):
                local = squares(
                    np.where(
                        self.follows[pair], predicted.means + self.residuals[pair], self.ends[pair]
                    )
                )
                total += weight[:, None] * softmax(local, float(self.local_width))
        return total
