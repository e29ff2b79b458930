"""LightSB-M (Gushchin et al. 2024): trains a diagonal mixture by bridge matching."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.types import HostPoints, Scalar, scalar
from .._sde.closed_form import ClosedForm
from .adam import Gradient, Parameters
from .training import Mixture

_TIMES = 8  # The pairs of a batch share this many times.


def matching_gradient(mixture: Mixture, rng: np.random.Generator) -> Gradient:
    """For `Mixture.trained`. Each pair of a batch gives two points, with opposite noises."""
    on_device = jax.device_put(mixture)

    def gradient(parameters: Parameters, x: HostPoints, y: HostPoints) -> list[np.ndarray]:
        x, y = (z.reshape(_TIMES, -1, z.shape[1]) for z in (x, y))
        # With t = 1 − root², the times crowd near 1, where the drift changes fastest.
        roots = np.float32((np.arange(_TIMES) + rng.uniform(0.01, 1)) / _TIMES)
        batch = np.stack([x, y, rng.standard_normal(x.shape, np.float32)], axis=1)
        return [np.asarray(part) for part in _gradient(parameters, on_device, roots, batch)]

    return gradient


@jax.jit
@jax.grad
def _gradient(
    parameters: Parameters,
    mixture: Mixture,
    roots: Float[Array, " times"],
    batch: Float[Array, "times 3 pairs dim"],
) -> Scalar:
    """Of the drift's error on Brownian bridges between independent pairs.

    That is the plan's KL divergence only if all times count equally, so the regression target's
    growing variance cannot be weighted away. The opposite noises cancel it instead.
    """
    widths, sigma = jnp.exp(parameters.log_widths), jnp.sqrt(mixture.epsilon)[None]
    log_weights, offsets = mixture.potential(parameters, widths)
    # In units of each column's own σ, the noise level is one.
    form = ClosedForm(log_weights, offsets / sigma, (widths / sigma) ** 2, None, scalar(1))

    def at_time(root: Scalar, rows: Float[Array, "3 pairs dim"]) -> Scalar:
        t = 1 - root**2
        x, y = jnp.tile(rows[0] / sigma, (2, 1)), jnp.tile(rows[1] / sigma, (2, 1))
        noise = jnp.sqrt(t) * jnp.vstack([rows[2], -rows[2]])
        drift = form.drift(t, (1 - t) * x + t * y + root * noise)
        return root * (drift * (drift - 2 * (y - x - noise / root))).sum(1).mean()

    # Keeps the gradients near one whatever ε is, so that their squares fit in float32.
    return jax.vmap(at_time)(roots, batch).mean() / (1 + jnp.mean(1 / mixture.epsilon))
