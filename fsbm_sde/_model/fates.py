"""A cell's fate is less sure than its path: fates have a noise of their own, and heed clones."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._arrays import random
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
        self, x: HostPoints, count: int, key: PRNGKeyArray
    ) -> tuple[Float[np.ndarray, "n count dim"], Bool[np.ndarray, "n count"]]:
        """Later cells of clones, and which of those should stand in for the model's own draws."""
        keys = random.stream(key)
        starts, edges, found = np.asarray(self.starts), np.asarray(self.edges), []
        shares = float(self.share) * (nearest(x, starts)[1] <= float(self.radius))
        for rows in blocks(len(x)):
            weights = kernel_weights(squared_distances(x[rows], starts), float(self.reach))
            clones = np.asarray(self.clones)[random.resampled(next(keys), weights, count)]
            found.append(
                np.asarray(self.ends)[
                    edges[clones] + random.integers(next(keys), np.diff(edges)[clones])
                ]
            )
        return np.concatenate(found), np.arange(count) + random.uniform(
            next(keys), (len(x), 1)
        ) < count * shares[:, None]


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
    landmarks = random.spread_out(np.arange(len(rows)), count)
    squares = squared_distances(rows, rows[landmarks])
    if not any(each.relatives for each in found):
        groups = clusters_of(rows, None)
        squares[groups[:, None] != groups[landmarks]] += 1e30
    variance = sum(float(each.variance) for each in found)
    kernel = kernel_weights(squares, variance).astype(np.float32)
    for shares, distances in plans:
        yield blurred_by(shares, kernel), distances
