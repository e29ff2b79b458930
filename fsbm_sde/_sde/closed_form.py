"""A Schrödinger bridge whose plan is a mixture of Gaussians, and so needs no network or solver."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._arrays.precision import exact_products
from .._arrays.storage import storable
from .._arrays.types import AnyArray, Points, Scalar, Time, array_module

ByComponent = Float[AnyArray, "n components dim"]
Weights = Float[AnyArray, "n components"]

_NO_WEIGHT = -1e30


@storable
class ClosedForm(eqx.Module):
    """A component takes x to N(r + Sx, σ²S), with a weight of a exp((x·Sx / 2 + r·x) / σ²).

    This is LightSB's plan (Korotin et al. 2024), with axes of its own for each S. Positions are
    offsets from the line between the two sides' means. It runs on the host too.

    Attributes:
        log_weights: log a.
        offsets: Each r along its component's axes.
        slopes: The eigenvalues of each S.
        axes: Its eigenvectors, as rows; None for the columns' own axes.
        sigma: σ, in the units of training.
    """

    log_weights: Float[AnyArray, " components"]
    offsets: Float[AnyArray, "components dim"]
    slopes: Float[AnyArray, "components dim"]
    axes: Float[AnyArray, "components dim dim"] | None
    sigma: Scalar

    def _along_axes(self, x: Points) -> Float[AnyArray, "n _components dim"]:
        if self.axes is None:
            return x[:, None]
        return (x @ self.axes.reshape(-1, x.shape[1]).T).reshape(len(x), *self.slopes.shape)

    def _blend(self, weights: Weights, values: ByComponent) -> Points:
        values = weights[:, :, None] * values
        if self.axes is None:
            return values.sum(1)
        return values.reshape(len(values), -1) @ self.axes.reshape(-1, values.shape[2])

    def _logits(self, x: Points, curvatures: AnyArray, shifts: AnyArray) -> Weights:
        """x·(curvatures x / 2 + shifts) / σ², along each component's axes."""
        if self.axes is None:
            return (x**2 @ curvatures.T / 2 + x @ shifts.T) / self.sigma**2
        u = self._along_axes(x)
        return (u * (curvatures[None] / 2 * u + shifts[None])).sum(2) / self.sigma**2

    @exact_products
    def drift(self, s: Time, x: Points) -> Points:
        """(E[end | x] − x) / (1 − s), with the division done by hand so that s may be 1."""
        stretch = 1 - s + s * self.slopes
        rates, shifts = (self.slopes - 1) / stretch, self.offsets / stretch
        spent = array_module(stretch).log(stretch) + s * self.offsets * shifts / self.sigma**2
        logits = (self.log_weights - spent.sum(1) / 2)[None] + self._logits(x, rates, shifts)
        return self._blend(_softmax(logits), rates[None] * self._along_axes(x) + shifts[None])

    @exact_products
    def ends(self, x: Points, uniform: Float[AnyArray, " n"], noise: Points) -> Points:
        """Exact draws. Their derivatives average to that of the mean end."""
        xp = array_module(self, x, uniform)
        weights = _softmax(self.log_weights[None] + self._logits(x, self.slopes, self.offsets))
        totals = weights.cumsum(1)
        passed = (totals < uniform[:, None] * totals[:, -1:]).sum(1)
        chosen = (passed[:, None] == xp.arange(weights.shape[1])[None]).astype(x.dtype)
        if xp is not np:  # A choice has no slope, but its odds have.
            chosen += weights - jax.lax.stop_gradient(weights)
        scatter = self.sigma * xp.sqrt(self.slopes)[None] * noise[:, None]
        means = self.offsets[None] + self.slopes[None] * self._along_axes(x)
        return self._blend(chosen, means + scatter)

    def draw(self, x: Points, rng: np.random.Generator) -> Points:
        """`ends`, on the host."""
        uniform = 1 - rng.random(len(x), np.float32)
        return self.ends(x, uniform, rng.standard_normal(x.shape, np.float32))

    def padded(self, components: int) -> "ClosedForm":
        """The same bridge with axes and so many components, so that several share a compilation."""
        (count, dim), axes = self.slopes.shape, self.axes
        order = np.arange(max(components, count)) % count
        if axes is None:
            axes = np.tile(np.eye(dim, dtype=np.float32), (count, 1, 1))
        log_weights = np.where(np.arange(len(order)) < count, self.log_weights[order], _NO_WEIGHT)
        return ClosedForm(
            log_weights, self.offsets[order], self.slopes[order], axes[order], self.sigma
        )


def _softmax(logits: Weights) -> Weights:
    xp, gaps = array_module(logits), logits - logits.max(1, keepdims=True)
    odds = xp.where(gaps < -40, 0, xp.exp(gaps))  # Subnormal numbers would slow the products down.
    return odds / odds.sum(1, keepdims=True)
