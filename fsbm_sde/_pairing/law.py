"""The law of a sample's partner, as the known pairs show it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arrays import random
from .._arrays.storage import storable
from .._arrays.types import AnyArray, HostPoints, Points, Scalar
from .._stats.regression import Regression
from .affinity import REACHES, Affinity, Predicted, neighbour_weights
from .maps import predict

SUMMED = 6  # Misses in a draw of the bell-shaped kind.
UNIFORMS = SUMMED + 2
_REACHES = (1e6, *map(float, REACHES))
_ROW_WIDTHS = (1.0, 2.0, 4.0, 8.0, 16.0)
EXPERTS = 2 * len(_REACHES) + len(_ROW_WIDTHS)


def _squares(x: Float[AnyArray, "n dim"], y: Float[AnyArray, "m dim"]) -> Float[AnyArray, "n m"]:
    """Squared distances, but for a term in each x alone."""
    centre = y.mean(0, keepdims=True)
    return ((y - centre) ** 2).sum(1)[None] - 2 * (x - centre) @ (y - centre).T


@storable
class PartnerLaw(eqx.Module):
    """A mixture of three kinds of draw, in standard coordinates.

    They are the mean plus a nearby pair's residual, which keeps modes apart; the mean plus a sum of
    such residuals, which is bell-shaped; and a row of the terminal side that lies near the sharp
    prediction.

    Attributes:
        mean: Their sum is the partner's mean.
        isometry: Stands for the mean in the predictions, where it finds partners better; or None.
        centre: The point from which predictions are stretched.
        stretch: The factors that give them the partners' spread.
        boldness: The power of those factors that the best prediction takes, from 0 to 1.
        rows: Rows of the terminal side, beginning with the pairs' partners.
        row_twins: Each row's nearest other one. A draw lies on the line through the two.
        residual_twins: The same for the residuals.
        weights: Of each kind of draw, at each of its reaches or widths.
    """

    mean: tuple[Regression, ...]
    isometry: Regression | None
    centre: Float[AnyArray, " dim"]
    stretch: Float[AnyArray, " dim"]
    boldness: Scalar
    affinity: Affinity
    rows: Float[AnyArray, "rows dim"]
    row_twins: Int[AnyArray, " rows"]
    residual_twins: Int[AnyArray, " pairs"]
    weights: Float[AnyArray, " experts"]

    def _stretched(self, predictions: Points, factors: Float[AnyArray, " dim"]) -> Points:
        return self.centre[None] + factors[None] * (predictions - self.centre[None])

    def _mean_and_base(self, x: Points) -> tuple[Points, Points]:
        mean = sum((jax.vmap(part)(x) for part in self.mean), jnp.zeros_like(x))
        return mean, mean if self.isometry is None else jax.vmap(self.isometry)(x)

    def predicted(self, x: HostPoints) -> Predicted:
        mean = predict(self.mean, x)
        base = mean if self.isometry is None else self.isometry.predict(x)
        return Predicted(x, mean, np.asarray(self._stretched(base, self.stretch)))

    def best_prediction(self, x: Points) -> Points:
        return self._stretched(self._mean_and_base(x)[1], self.stretch**self.boldness)

    def sample(self, x: Points, draws: int, key: PRNGKeyArray) -> Float[Array, "n draws dim"]:
        x = jnp.asarray(x)
        (mean, base), keys = self._mean_and_base(x), jr.split(key)
        uniform = jr.uniform(keys[0], (len(x), draws, UNIFORMS), jnp.float32)
        normal = jr.normal(keys[1], (len(x), draws, SUMMED), jnp.float32)
        return self.draws(x, mean, self._stretched(base, self.stretch), uniform, normal)

    def draws(
        self,
        x: Points,
        mean: Points,
        sharp: Points,
        uniform: Float[AnyArray, "n draws uniforms"],
        normal: Float[AnyArray, "n draws summed"],
        own: Int[np.ndarray, " n"] | None = None,
    ) -> Float[AnyArray, "n draws dim"]:
        """On the host or under JAX. A known pair never draws its `own` residual or partner."""
        xp, affinity = x.__array_namespace__(), self.affinity
        starts, residuals, rows = (
            xp.asarray(a) for a in (affinity.starts, affinity.residuals, self.rows)
        )
        apart = _squares(x, starts) / (2 * starts.var(0).sum() + 1e-30)
        far = _squares(sharp / affinity.units[None], rows / affinity.units[None]) / affinity.width
        if own is not None:
            apart[np.arange(len(x)), own] = far[np.arange(len(x)), own] = np.inf
        near = xp.stack([neighbour_weights(apart, reach) for reach in _REACHES])
        close = xp.stack([neighbour_weights(far, width) for width in _ROW_WIDTHS])
        count = len(_REACHES)
        single = xp.tensordot(self.weights[:count], near, 1)
        summed = xp.tensordot(self.weights[count : 2 * count], near, 1)
        whole = xp.tensordot(self.weights[2 * count :], close, 1)

        options = xp.concatenate([single, whole, summed.sum(1, keepdims=True)], axis=1)
        chosen, pairs = random.pick(options, uniform[..., 0]), len(residuals)
        # From −½ to 1 of the way to its twin: a new point, with the variance unchanged.
        direction = 1.5 * uniform[..., 1:2] - 0.5

        def blurred(points: AnyArray, twins: AnyArray, which: AnyArray) -> AnyArray:
            return points[which] + direction * (points[xp.asarray(twins)[which]] - points[which])

        terms = random.pick(summed, uniform[..., 2:].reshape(len(x), -1)).reshape(normal.shape)
        bell = sum(normal[..., k, None] * residuals[terms[..., k]] for k in range(SUMMED))
        is_bell = chosen == pairs + len(rows)
        is_row = (chosen >= pairs) & ~is_bell
        pair = xp.where(chosen < pairs, chosen, terms[..., 0])
        residual = blurred(residuals, self.residual_twins, pair)
        moved = mean[:, None] + xp.where(is_bell[..., None], bell / SUMMED**0.5, residual)
        row = blurred(rows, self.row_twins, xp.where(is_row, chosen - pairs, pair))
        return xp.where(~is_row[..., None] & xp.asarray(affinity.follows)[pair], moved, row)
