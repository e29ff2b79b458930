"""A cell's fate is less sure than its path: fates have a noise of their own, and heed clones."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Scalar
from .._data.groups import clusters_of
from .._stats.distances import BLOCK, blocks, kernel_weights, nearest, squared_distances
from .partners import Plans

_MOST_VALUES, _LEAST_LANDMARKS = 2**25, 256

Weights = Float[np.ndarray, "_rows _columns"]


def blurred_by(shares: Weights, kernel: Weights) -> Weights:
    """To a landmark, and back by Bayes's rule, so that no candidate gains or loses on average."""
    return (shares @ kernel / (kernel.sum(0) + 1e-30)) @ kernel.T


@storable
class Relatives(eqx.Module):
    """With the chance `share`, a cell ends as a known clone did that began near it.

    Attributes:
        ends: In the order of their clones; and `edges`, where each clone's begin among them.
        reach: The variance of the kernel that says what is near.
        radius: A cell that is further than this from every clone learns nothing from them.
    """

    starts: Float[AnyArray, "starts dim"]
    clones: Int[AnyArray, " starts"]
    ends: Float[AnyArray, "ends dim"]
    edges: Int[AnyArray, " edges"]
    reach: Scalar
    share: Scalar
    radius: Scalar

    def draws(
        self, x: HostPoints, count: int, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "n count dim"], Bool[np.ndarray, "n count"]]:
        """Later cells of clones, and which of those should stand in for the model's own draws."""
        starts, edges, found = np.asarray(self.starts), np.asarray(self.edges), []
        shares = float(self.share) * (nearest(x, starts)[1] <= float(self.radius))
        for rows in blocks(len(x)):
            weights = kernel_weights(squared_distances(x[rows], starts), float(self.reach))
            clones = np.asarray(self.clones)[resampled(weights, count, rng)]
            found.append(np.asarray(self.ends)[rng.integers(edges[clones], edges[clones + 1])])
        return np.concatenate(found), np.arange(count) + rng.random((len(x), 1)) < count * shares[
            :, None
        ]


def resampled(weights: Weights, count: int, rng: np.random.Generator) -> Int[np.ndarray, "n count"]:
    """For each row, column numbers that turn up as its weights say, give or take one."""
    rows, columns = np.arange(len(weights))[:, None], weights.shape[1]
    totals = np.cumsum(weights / weights.sum(1, keepdims=True, dtype=np.float64))
    places = totals.searchsorted(rows + (np.arange(count) + rng.random(rows.shape)) / count)
    return rng.permuted((places - rows * columns).clip(0, columns - 1), axis=1)


@storable
class Fates(eqx.Module):
    """Those of one direction, in standard coordinates.

    Attributes:
        variance: Of the kernel that spreads each draw over the candidates.
        relatives: None without clones. The kernel is then a guess, and keeps clusters apart.
    """

    variance: Scalar
    relatives: Relatives | None = None


def blurred(plans: Plans, rows: HostPoints, fates: list[Fates | None]) -> Plans:
    """With the noise of these legs' fates. `rows` are the candidates."""
    if not (found := [each for each in fates if each is not None]):
        yield from plans
        return
    count = int(np.clip(_MOST_VALUES // len(rows), _LEAST_LANDMARKS, BLOCK))
    landmarks = np.random.default_rng(0).permutation(len(rows))[:count]
    squares = squared_distances(rows, rows[landmarks])
    if not any(each.relatives for each in found):
        groups = clusters_of(rows, None)
        squares[groups[:, None] != groups[landmarks]] += 1e30
    variance = sum(float(each.variance) for each in found)
    kernel = kernel_weights(squares, variance).astype(np.float32)
    for shares, distances in plans:
        yield blurred_by(shares, kernel), distances
