"""Regresses a drift network onto the drifts of bridges."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays.devices import replicate, shard_rows
from .._arrays.random import even_draws
from .._arrays.types import Scalar
from .._objective.matching import matching_loss
from .._paths.bridge import GaussianBridge
from .._sde.drift import Baseline, Network
from .._sde.networks import cheapest_form
from .._sde.times import EDGE, look_up
from .optimiser import on_vector

Weights = Float[Array, " weights"]

_CHECKS = 20  # Validations in a round.
_PATIENCE = 4  # Validations in a row with no network worth keeping, after which the round ends.
_VALIDATION_ROWS = 4096
_NOISE_ROWS = 16384


class Examples(eqx.Module):
    """The bridges to match, in the direction's own time and each particle's own frame."""

    bridges: GaussianBridge
    features: Float[Any, "n features"]
    baseline: Baseline
    sigma: Scalar


class Draws(eqx.Module):
    """All of a round's randomness, drawn beforehand: drawing it step by step is far slower.

    A step reads a window of `rows` and a window of `noise`, and flips the noise's columns by the
    signs of one more of its rows.
    """

    rows: Int[Any, " bank"]
    noise: Float[Any, "noises dim"]
    windows: Int[Any, "checks steps 3"]
    times: Float[Any, "checks batch"]
    validation_rows: Int[Any, "batches batch"]
    validation_noise: Float[Any, "batches batch dim"]
    validation_times: Float[Any, " batch"]

    @classmethod
    def make(
        cls,
        held: Bool[np.ndarray, " n"],
        dim: int,
        steps: int,
        batch: int,
        rng: np.random.Generator,
    ) -> "Draws":
        training, validation = np.flatnonzero(~held), np.flatnonzero(held)
        if len(validation) == 0 or len(training) == 0:
            training = validation = np.arange(len(held))
        checks = next(c for c in range(min(_CHECKS, -(-steps // 10)), 0, -1) if steps % c == 0)
        bank, noises = 8 * max(len(held), batch), max(_NOISE_ROWS, 8 * batch)
        batches = max(_VALIDATION_ROWS // (1 if dim < 16 else 2) // batch, 8)
        even = (np.arange(batch) + rng.random((checks + 1, batch))) / batch
        # Halfway to the solver's grid: the ends get more attention, but not most of it.
        times = (0.5 * even + 0.25 * (1 - np.cos(np.pi * even))).clip(EDGE, 1 - EDGE)
        limits = [bank - batch, noises - batch, noises]
        return cls(
            training[even_draws(rng, len(training), bank)].astype(np.int32),
            rng.standard_normal((noises, dim), np.float32),
            rng.integers(limits, size=(checks, steps // checks, 3), dtype=np.int32),
            times[1:].astype(np.float32),
            np.int32(validation[even_draws(rng, len(validation), batches * batch)]).reshape(
                -1, batch
            ),
            rng.standard_normal((batches, batch, dim), np.float32),
            times[0].astype(np.float32),
        )

    def mirrored(self) -> "Draws":
        """Each bridge twice in a row, with opposite noise.

        A narrow bridge's drift is mostly its own noise, which then cancels in the gradient.
        """
        rows, noise = np.repeat(self.rows[::2], 2), np.repeat(self.noise[::2], 2, axis=0)
        noise[1::2] *= -1
        return dataclasses.replace(self, rows=rows, noise=noise, windows=self.windows // 2 * 2)


class _Progress(NamedTuple):
    check: Int[Array, ""]
    weights: Weights
    optimiser_state: PyTree
    kept: Weights
    helps: Bool[Array, ""]
    best_scores: Float[Array, " batches"]
    last_good_check: Int[Array, ""]
    losses: Float[Array, "checks 2"]


class Matched(NamedTuple):
    """The network, whether it beats the baseline alone, the losses, and how many were made."""

    network: Network
    helps: Bool[Any, ""]
    losses: Float[Any, "checks 2"]
    checks: Int[Any, ""]


def _clearly_below(a: Float[Array, " batches"], b: Float[Array, " batches"], errors: float) -> Any:
    """Whether losses on the same batches differ by more than this many standard errors."""
    return jnp.mean(b - a) > errors * jnp.std(b - a) / len(a) ** 0.5


@eqx.filter_jit
def match(
    network: Network,
    examples: Examples,
    draws: Draws,
    optimiser: optax.GradientTransformation,
    early_stopping: bool,
    mesh: Mesh | None,
) -> Matched:
    """The compiled matching loop.

    It keeps the latest network that clearly beats the baseline on held-back rows and is not
    clearly worse than an earlier one. The very best score would reward lucky noise.
    """
    trainable, structure = eqx.partition(network, eqx.is_inexact_array)
    first, unravel = ravel_pytree(trainable)
    optimiser = on_vector(optimiser, unravel)
    (checks, steps, _), batch = draws.windows.shape, draws.times.shape[1]

    def rebuild(weights: Weights) -> Network:
        return eqx.combine(unravel(weights), structure)

    def loss_at(ts: Float[Array, " batch"]) -> Any:
        baseline = jax.vmap(look_up, (None, 0))(examples.baseline, ts)
        # One unit for all coordinates, so that effort goes where the errors are large.
        unit = jnp.sqrt(jnp.mean(baseline.scatter**2, axis=1, keepdims=True))

        def loss(weights: Weights, rows: Int[Array, " batch"], noise: Any) -> Any:
            rows, noise = shard_rows((rows, noise), mesh)
            bridges, features = jax.tree.map(
                lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"),
                (examples.bridges, examples.features),
            )
            moments = jax.vmap(GaussianBridge.at, (0, 0, None))(bridges, ts, examples.sigma)
            inputs = (moments.sample(noise) - baseline.mean) / baseline.std
            wanted = moments.drift(noise, examples.sigma) - baseline.velocity
            wanted = wanted - baseline.restoring(inputs)
            outputs = jax.vmap(cheapest_form(rebuild(weights), batch))(
                ts, jnp.hstack([inputs, features])
            )
            alone = matching_loss(jnp.zeros_like(wanted), wanted, unit)
            return matching_loss(baseline.scatter * outputs, wanted, unit), alone

        return loss

    def validate(weights: Weights) -> tuple[Float[Array, " batches"], Float[Array, " batches"]]:
        loss = loss_at(draws.validation_times)
        batches = (draws.validation_rows, draws.validation_noise)
        return jax.lax.map(lambda batch: loss(weights, *batch), batches)

    def train(progress: _Progress) -> _Progress:
        loss = loss_at(draws.times[progress.check])

        def descend(index: Int[Array, ""], carry: Any) -> Any:
            weights, state, total, total_loss = carry
            window = draws.windows[progress.check, index]
            rows = jax.lax.dynamic_slice_in_dim(draws.rows, window[0], batch)
            noise = jax.lax.dynamic_slice_in_dim(draws.noise, window[1], batch)
            noise = jnp.where(draws.noise[window[2]][None] < 0, -noise, noise)
            (value, _), gradients = jax.value_and_grad(loss, has_aux=True)(weights, rows, noise)
            updates, state = optimiser.update(gradients, state, weights)
            weights = weights + updates
            return weights, state, total + weights, total_loss + value

        zeros = jnp.zeros_like(first)
        carry = (progress.weights, progress.optimiser_state, zeros, jnp.float32(0))
        weights, state, total, total_loss = jax.lax.fori_loop(0, steps, descend, carry)
        # The mean over the steps is free of the jitter of any one of them.
        average = total / steps
        scores, alone = validate(average)
        is_best = scores.mean() < progress.best_scores.mean()
        helps = _clearly_below(scores, alone, 2.0)
        keep = (helps & ~_clearly_below(progress.best_scores, scores, 1.0)) | (not early_stopping)
        return _Progress(
            check=progress.check + 1,
            weights=weights,
            optimiser_state=state,
            kept=jnp.where(keep, average, progress.kept),
            helps=progress.helps | keep,
            best_scores=jnp.where(is_best, scores, progress.best_scores),
            last_good_check=jnp.where(keep | is_best, progress.check, progress.last_good_check),
            losses=progress.losses.at[progress.check].set([total_loss / steps, scores.mean()]),
        )

    def goes_on(progress: _Progress) -> Bool[Array, ""]:
        patient = progress.check - progress.last_good_check <= _PATIENCE
        return (progress.check < checks) & patient & jnp.isfinite(progress.losses).all()

    start, unscored = jnp.int32(0), jnp.full(len(draws.validation_rows), jnp.inf, jnp.float32)
    state, losses = optimiser.init(first), jnp.zeros((checks, 2), jnp.float32)
    progress = _Progress(start, first, state, first, jnp.bool(False), unscored, start, losses)
    end = jax.lax.while_loop(goes_on, train, progress)
    return replicate(Matched(rebuild(end.kept), end.helps, end.losses, end.check), mesh)
