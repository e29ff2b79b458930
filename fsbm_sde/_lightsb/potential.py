"""The Gaussian mixture potential behind LightSB, and what follows from it in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.types import Points, Time


def _dot(a: Float[Array, "n inner"], b: Float[Array, "inner m"]) -> Float[Array, "n m"]:
    # Logits are divided by epsilon, which would magnify a GPU's reduced default precision.
    return jnp.matmul(a, b, precision="highest")


class Potential(eqx.Module):
    """v(y) = Σ_k a_k N(y; r_k, ε S_k), whose plan is π(y | x) ∝ exp(⟨x, y⟩ / ε) v(y).

    ε may differ between coordinates, so that training can standardise each column.
    """

    log_weights: Float[Array, " components"]  # log a
    offsets: Float[Array, "components dim"]  # r
    slopes: Float[Array, "components dim"]  # The diagonals of S
    epsilon: Float[Array, "1 dim"]

    def logits(self, x: Points) -> Float[Array, "n components"]:
        """The unnormalised log weights of the components of π(· | x)."""
        quadratic = _dot(x**2, (self.slopes / (2 * self.epsilon)).T)
        return self.log_weights[None] + quadratic + _dot(x, (self.offsets / self.epsilon).T)

    def log_value(self, y: Points) -> Float[Array, " n"]:
        """log v(y), up to a constant that depends on ε alone."""
        precisions = 1 / (self.epsilon * self.slopes)
        constants = (self.offsets**2 * precisions + jnp.log(self.slopes)).sum(1) / 2
        varying = _dot(y, (self.offsets * precisions).T) - _dot(y**2, precisions.T) / 2
        return jax.nn.logsumexp((self.log_weights - constants)[None] + varying, axis=1)

    def drift(self, t: Time, x: Points) -> Points:
        """(E[x₁ | x_t = x] − x) / (1 − t), with the division done by hand so that t may be 1."""
        stretch = 1 - t + t * self.slopes
        rates, shifts = (self.slopes - 1) / stretch, self.offsets / stretch
        constants = (jnp.log(stretch) + t * self.offsets * shifts / self.epsilon).sum(1) / 2
        varying = _dot(x**2, (rates / (2 * self.epsilon)).T) + _dot(x, (shifts / self.epsilon).T)
        weights = jax.nn.softmax((self.log_weights - constants)[None] + varying, axis=1)
        return _dot(weights, rates) * x + _dot(weights, shifts)

    def mean_and_variance(self, x: Points) -> tuple[Points, Points]:
        """The mean and the per-coordinate variance of π(· | x), in memory linear in dim."""
        weights = jax.nn.softmax(self.logits(x), axis=1)
        mean = _dot(weights, self.offsets) + _dot(weights, self.slopes) * x
        square = (
            _dot(weights, self.offsets**2 + self.epsilon * self.slopes)
            + _dot(weights, 2 * self.offsets * self.slopes) * x
            + _dot(weights, self.slopes**2) * x**2
        )
        return mean, square - mean**2
