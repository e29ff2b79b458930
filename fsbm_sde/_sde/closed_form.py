"""A Schrödinger bridge whose plan is a mixture of Gaussians, and so needs no network or solver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import logsumexp

from .._arrays import random
from .._arrays.compilation import exact_products
from .._arrays.storage import storable
from .._arrays.types import AnyArray, Point, Points, Scalar, Time, array_module

ByComponent = Float[AnyArray, "n components dim"]
Weights = Float[AnyArray, "n components"]

NO_WEIGHT = -1e30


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
        sigma: σ, in standard coordinates.
    """

    log_weights: Float[AnyArray, " components"]
    offsets: Float[AnyArray, "components dim"]
    slopes: Float[AnyArray, "components dim"]
    axes: Float[AnyArray, "components dim dim"] | None
    sigma: Scalar

    def _along_axes(self, x: Points) -> ByComponent:
        assert self.axes is not None
        return (x @ self.axes.reshape(-1, x.shape[1]).T).reshape(len(x), *self.slopes.shape)

    def _blend(self, weights: Weights, values: ByComponent) -> Points:
        """The weighted sum of values that lie along each component's axes."""
        assert self.axes is not None
        values = weights[:, :, None] * values
        return values.reshape(len(values), -1) @ self.axes.reshape(-1, values.shape[2])

    def _quadratic(self, x: Points, curvatures: AnyArray, shifts: AnyArray) -> Weights:
        """x·(curvatures x / 2 + shifts) / σ², along each component's axes."""
        if self.axes is None:
            return (x**2 @ curvatures.T / 2 + x @ shifts.T) / self.sigma**2
        u = self._along_axes(x)
        return (u * (curvatures[None] / 2 * u + shifts[None])).sum(2) / self.sigma**2

    @exact_products
    def logits(self, x: Points) -> Weights:
        """The log odds of the component that each row takes, with a maximum of zero."""
        logits = self.log_weights[None] + self._quadratic(x, self.slopes, self.offsets)
        return logits - logits.max(1, keepdims=True)

    @exact_products
    def drift(self, s: Time, x: Points) -> Points:
        """(E[end | x] − x) / (1 − s), with the division done by hand so that s may be 1."""
        stretch = 1 - s + s * self.slopes
        rates, shifts = (self.slopes - 1) / stretch, self.offsets / stretch
        spent = array_module(stretch).log(stretch) + s * self.offsets * shifts / self.sigma**2
        logits = (self.log_weights - spent.sum(1) / 2)[None] + self._quadratic(x, rates, shifts)
        if self.axes is None:
            weights = _softmax(logits)
            return weights @ rates * x + weights @ shifts
        return self._blend(_softmax(logits), rates[None] * self._along_axes(x) + shifts[None])

    @exact_products
    def ends(self, x: Points, uniform: Float[AnyArray, " n"], noise: Points) -> Points:
        """Exact draws. Their derivatives average to that of the mean end."""
        xp = array_module(self, x, uniform)
        weights = _softmax(self.logits(x))
        chosen = (
            random.pick(weights, uniform[:, None]) == xp.arange(weights.shape[1])[None]
        ).astype(x.dtype)
        if xp is not np:  # A choice has no slope, but its odds have.
            chosen += weights - jax.lax.stop_gradient(weights)
        widths = self.sigma * xp.sqrt(self.slopes)
        if self.axes is None:
            return chosen @ self.offsets + chosen @ self.slopes * x + chosen @ widths * noise
        means = self.offsets[None] + self.slopes[None] * self._along_axes(x)
        return self._blend(chosen, means + widths[None] * noise[:, None])

    def sample(self, x: Points, key: PRNGKeyArray) -> Points:
        """`ends`, under JAX. One draw serves both purposes, since each takes long to compile."""
        noise = jr.normal(key, (len(x), x.shape[1] + 1), jnp.float32)
        return self.ends(x, jax.scipy.special.ndtr(noise[:, 0]), noise[:, 1:])

    def draw(self, x: Points, key: PRNGKeyArray) -> Points:
        """`ends`, on the host."""
        keys = random.stream(key)
        uniform = random.uniform(next(keys), len(x))
        return self.ends(x, uniform, random.normal(next(keys), x.shape))

    @exact_products
    def moments(self, x: Points) -> tuple[Points, Float[AnyArray, "n dim dim"]]:
        """The mean and the covariance of each row's end, for diagonal components."""
        assert self.axes is None
        weights = _softmax(self.logits(x))
        means = self.offsets[None] + self.slopes[None] * x[:, None]
        mean = (weights[:, :, None] * means).sum(1)
        gaps, within = means - mean[:, None], self.sigma**2 * weights @ self.slopes
        between = (weights[:, :, None] * gaps).mT @ gaps
        return mean, between + within[:, None] * np.eye(x.shape[1], dtype=np.float32)[None]

    def output_moments(self, x: Points) -> tuple[Point, Point]:
        """Each column's mean and variance over all rows' ends, in memory linear in dim."""
        assert self.axes is None
        weights, r, s = _softmax(self.logits(x)) / len(x), self.offsets, self.slopes
        shares, first, second = weights.sum(0), weights.T @ x, weights.T @ x**2
        mean = shares @ r + (s * first).sum(0)
        square = shares @ (r**2 + self.sigma**2 * s) + (2 * r * s * first + s**2 * second).sum(0)
        return mean, (square - mean**2).clip(0)

    def losses(self, x: Points, y: Points) -> Float[np.ndarray, " n"]:
        """On the host. Their mean is the KL divergence from the sides' plan, but for a constant."""
        form = jax.tree.map(lambda leaf: leaf.astype(np.float64), self)
        initial = form.log_weights + form._quadratic(x, form.slopes, form.offsets)
        heights = np.sum(np.log(form.slopes) + form.offsets**2 / (form.slopes * form.sigma**2), 1)
        terminal = form._quadratic(y, -1 / form.slopes, form.offsets / form.slopes) - heights / 2
        return logsumexp(initial, axis=1) - logsumexp(form.log_weights + terminal, axis=1)

    def padded(self, components: int) -> "ClosedForm":
        """The same bridge with at least so many components. The added ones have no weight."""
        count = len(self.slopes)
        order = np.arange(max(components, count)) % count
        log_weights = np.where(np.arange(len(order)) < count, self.log_weights[order], NO_WEIGHT)
        axes = None if self.axes is None else self.axes[order]
        return ClosedForm(log_weights, self.offsets[order], self.slopes[order], axes, self.sigma)


def _softmax(logits: Weights) -> Weights:
    xp, gaps = array_module(logits), logits - logits.max(1, keepdims=True)
    odds = xp.where(gaps < -40, 0, xp.exp(gaps))  # Subnormal numbers would slow the products down.
    return odds / odds.sum(1, keepdims=True)
