"""LightSB-M (Gushchin et al. 2024): trains a diagonal mixture by bridge matching."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import PRNGKeyArray

from .._arrays.types import Points, Scalar, scalar
from .._sde.closed_form import ClosedForm
from .training import Mixture, Parameters

_TIMES = 8  # The pairs of a batch share this many times.


def drift_error(
    mixture: Mixture, parameters: Parameters, x: Points, y: Points, key: PRNGKeyArray
) -> Scalar:
    """On Brownian bridges between half of the rows, each with two opposite noises.

    That is the plan's KL divergence only if all times count equally, so the regression target's
    growing variance cannot be weighted away. The opposite noises cancel it instead.
    """
    widths, sigma = mixture.roots(parameters), jnp.sqrt(mixture.epsilon)
    log_weights, offsets = mixture.potential(parameters, widths)
    # In units of each column's own σ, the noise level is one.
    form = ClosedForm(log_weights, offsets / sigma, (widths / sigma) ** 2, None, scalar(1))
    x, y = (z[::2].reshape(_TIMES, -1, z.shape[1]) / sigma for z in (x, y))
    time_key, noise_key = jr.split(key)
    # With t = 1 − root², the times crowd near 1, where the drift changes fastest.
    roots = (jnp.arange(_TIMES, dtype=x.dtype) + jr.uniform(time_key, (), x.dtype, 0.01)) / _TIMES

    def at_time(root: Scalar, x: Points, y: Points, noise: Points) -> Scalar:
        t, x, y = 1 - root**2, jnp.tile(x, (2, 1)), jnp.tile(y, (2, 1))
        noise = jnp.sqrt(t) * jnp.vstack([noise, -noise])
        drift = form.drift(t, (1 - t) * x + t * y + root * noise)
        return root * (drift * (drift - 2 * (y - x - noise / root))).sum(1).mean()

    errors = jax.vmap(at_time)(roots, x, y, jr.normal(noise_key, x.shape, x.dtype))
    # Keeps the gradients near one whatever ε is, so that their squares fit in float32.
    return errors.mean() / (1 + jnp.mean(1 / mixture.epsilon))
