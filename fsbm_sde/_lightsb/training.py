"""Fits a LightSB potential, by likelihood or by bridge matching.

The plan depends on the data only through exp(⟨x, y⟩ / ε). So each column of each side can be
centred and scaled on its own, if that column's ε is divided by the two scales. Training happens
in those standard units, where one learning rate suits all data.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arrays.checks import DivergenceError
from .._arrays.distances import spread
from .._arrays.random import host_rng
from .._arrays.seeding import kmeans_labels
from .._arrays.types import HostPoints, Points, Scalar
from .potential import Potential

_BATCH = 256
_MATCHING_TIMES = 8  # The pairs of a batch share this many times.
_SUBSET_ROWS = 4096  # Enough to place the components, and to check the result.
# In standard units. Without a floor, the likelihood of a repeated value is unbounded.
LEAST_VARIANCE = 1e-5
# The mean squared error of the output columns' means and spreads, in standard units.
_MOST_MARGINAL_ERROR = 0.25


class _Parameters(NamedTuple):
    """What Adam moves. Each component is described at its own anchor, a point of the source.

    In terms of a, r and S, a step in one of them changes a component's weight by about 1/ε, which
    switches components off for good when ε is small.
    """

    heights: Float[Array, " components"]
    means: Float[Array, "components dim"]  # Where each component sends its anchor.
    log_slopes: Float[Array, "components dim"]


class _Frame(NamedTuple):
    """What stays fixed while the parameters move."""

    anchors: Float[Array, "components dim"]
    log_shares: Float[Array, " components"]
    variances: Float[Array, "1 dim"]  # Of the target within its clusters.
    least_slopes: Float[Array, "1 dim"]
    epsilon: Float[Array, "1 dim"]


def fit_potential(
    source: HostPoints,
    target: HostPoints,
    *,
    key: PRNGKeyArray,
    sigma: float,
    components: int,
    method: str,
    steps: int,
    learning_rate: float,
) -> Potential:
    """The potential of the plan between the centred source and the centred target."""
    start_key, loop_key = jr.split(key)
    rng = host_rng(start_key)
    x, source_scales = _standardise(source, sigma)
    y, target_scales = _standardise(target, sigma)
    epsilon = sigma**2 / (source_scales * target_scales)
    subset = y[rng.permutation(len(y))[:_SUBSET_ROWS]]
    labels = kmeans_labels(subset * target_scales, components, rng)
    parameters, frame = _initialise(subset, labels, components, epsilon)
    potential, error = _train(
        parameters, frame, x, y, loop_key, steps, np.float32(learning_rate), method
    )
    if not float(error) <= _MOST_MARGINAL_ERROR:
        symptom = (
            f"its outputs' means and spreads miss the target's by {float(error) ** 0.5:.2g} "
            "standard deviations"
            if np.isfinite(error)
            else "its parameters are no longer finite"
        )
        raise DivergenceError(
            f"LightSB's training diverged: {symptom}. Lower `learning_rate` ({learning_rate:g}), "
            f"raise `steps` ({steps}), or bring `sigma` ({sigma:g}) closer to the data's spread "
            f"({spread(source, target):.3g})."
        )
    return Potential(
        potential.log_weights,
        *_to_float32(
            np.asarray(potential.offsets) * target_scales,
            np.asarray(potential.slopes) * target_scales / source_scales,
            np.full_like(epsilon, sigma**2),
        ),
    )


def _to_float32(*arrays: np.ndarray) -> list[Array]:
    return [jax.device_put(array.astype(np.float32)) for array in arrays]


def _standardise(x: HostPoints, sigma: float) -> tuple[HostPoints, Float[np.ndarray, "1 dim"]]:
    scales = x.std(0, dtype=np.float64, keepdims=True)
    scales[scales == 0] = 1e-3 * (spread(x) or sigma)
    return ((x - x.mean(0, dtype=np.float64)) / scales).astype(np.float32), scales


def gaussian_slope(variance: np.ndarray | float, epsilon: np.ndarray) -> np.ndarray:
    """The slope S of the bridge from N(0, 1) to N(0, variance): the root of S² + εS = variance."""
    return 2 * variance / (np.sqrt(epsilon**2 + 4 * variance) + epsilon)


def _initialise(
    y: HostPoints, labels: Int[np.ndarray, " n"], count: int, epsilon: Float[np.ndarray, "1 dim"]
) -> tuple[_Parameters, _Frame]:
    """One component a cluster, anchored where the Gaussian bridge would come from."""
    members = (labels == np.arange(count)[:, None]).astype(np.float64)
    sizes = np.maximum(members.sum(1), 1)
    means = members @ y / sizes[:, None]
    variances = ((y - means[labels]) ** 2).mean(0, keepdims=True) + LEAST_VARIANCE
    log_slopes = np.log(gaussian_slope(variances, epsilon)).repeat(count, 0)
    parameters = _to_float32(np.zeros(count), means, log_slopes)
    frame = _to_float32(
        gaussian_slope(1.0, epsilon) * means,
        np.log(sizes / len(y)),
        variances,
        gaussian_slope(LEAST_VARIANCE, epsilon),
        epsilon,
    )
    return _Parameters(*parameters), _Frame(*frame)


def _to_potential(parameters: _Parameters, frame: _Frame) -> Potential:
    """With anchor c, a logit is height + (m·(x − c/2) + S·((x − c)² − variances)/2) / ε."""
    heights, means, log_slopes = parameters
    slopes = jnp.exp(log_slopes) + frame.least_slopes
    at_origin = slopes * (frame.anchors**2 - frame.variances) - means * frame.anchors
    # Heights move in units of the logits' own spread.
    unit = 1 + jnp.linalg.norm(1 / frame.epsilon)
    log_weights = frame.log_shares + unit * heights + (at_origin / (2 * frame.epsilon)).sum(1)
    return Potential(log_weights, means - slopes * frame.anchors, slopes, frame.epsilon)


def _likelihood_loss(potential: Potential, x: Points, y: Points, key: PRNGKeyArray) -> Scalar:
    """The KL divergence from the true plan to the model's, up to a constant."""
    del key
    return jax.nn.logsumexp(potential.logits(x), axis=1).mean() - potential.log_value(y).mean()


def _matching_loss(potential: Potential, x: Points, y: Points, key: PRNGKeyArray) -> Scalar:
    """The same divergence, as the drift's error on Brownian bridges between independent pairs.

    The identity holds only if all times count equally, so the target's growing variance cannot
    be weighted away. Opposite noises cancel it instead.
    """
    time_key, noise_key = jr.split(key)
    x, y = (z[: _BATCH // 2].reshape(_MATCHING_TIMES, -1, z.shape[1]) for z in (x, y))
    strata = jnp.arange(_MATCHING_TIMES, dtype=jnp.float32)
    roots = (strata + jr.uniform(time_key, (), jnp.float32, minval=0.01)) / _MATCHING_TIMES
    noise = jr.normal(noise_key, x.shape, jnp.float32) * jnp.sqrt(potential.epsilon)[None]

    def at_time(root: Scalar, x: Points, y: Points, noise: Points) -> Scalar:
        t = 1 - root**2  # Crowds the times near 1, where the drift changes fastest.
        x, y = jnp.concatenate([x, x]), jnp.concatenate([y, y])
        noise = jnp.sqrt(t) * jnp.concatenate([noise, -noise])
        drift = potential.drift(t, (1 - t) * x + t * y + root * noise)
        wanted = y - x - noise / root
        return root * (drift * (drift - 2 * wanted) / potential.epsilon).sum(1).mean()

    return jax.vmap(at_time)(roots, x, y, noise).mean()


LOSSES = {"likelihood": _likelihood_loss, "matching": _matching_loss}


@functools.partial(jax.jit, static_argnames=("steps", "method"))
def _train(
    parameters: _Parameters,
    frame: _Frame,
    x: Points,
    y: Points,
    key: PRNGKeyArray,
    steps: int,
    learning_rate: Scalar,
    method: str,
) -> tuple[Potential, Scalar]:
    """Runs every step in one loop. Returns the potential, and how far it misses the target."""
    adam = optax.scale_by_adam(b2=0.99)
    # Keeps the gradients near one whatever ε is, so that their squares fit in float32.
    loss_unit = 1 + (1 / frame.epsilon).mean()

    def loss(parameters: _Parameters, key: PRNGKeyArray) -> Scalar:
        row_key, loss_key = jr.split(key)
        draws = jr.bits(row_key, (2, _BATCH), jnp.uint32)
        batch = x[draws[0] % len(x)], y[draws[1] % len(y)]
        return LOSSES[method](_to_potential(parameters, frame), *batch, loss_key) / loss_unit

    def step(index: Int[Array, ""], state: tuple) -> tuple:
        parameters, moments = state
        updates, moments = adam.update(jax.grad(loss)(parameters, jr.fold_in(key, index)), moments)
        progress = index.astype(jnp.float32) / steps
        rate = learning_rate * jnp.minimum(20 * progress, 1) * jnp.cos(jnp.pi / 2 * progress) ** 2
        return jax.tree.map(lambda old, update: old - rate * update, parameters, updates), moments

    initial = (parameters, adam.init(parameters))
    parameters, _ = jax.lax.fori_loop(0, steps, step, initial)
    potential = _to_potential(parameters, frame)
    means, variances = potential.mean_and_variance(x[:: 1 + len(x) // _SUBSET_ROWS])
    spreads = jnp.sqrt(jnp.maximum(means.var(0) + variances.mean(0), 0))
    return potential, (means.mean(0) ** 2 + (spreads - y.std(0)) ** 2).mean()
