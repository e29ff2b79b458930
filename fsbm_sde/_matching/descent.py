"""The compiled gradient descent on the matching loss."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays.compilation import HotLoop
from .._arrays.devices import replicate, shard_rows
from .._arrays.types import AnyArray, Scalar
from .._objective.matching_loss import matching_loss
from .._paths.bridge import GaussianBridge
from .._sde.anchoring import AbstractFeatures
from .._sde.drift import Baseline, Network
from .._sde.networks import cheapest_form
from .minibatches import Minibatches
from .optimiser import on_vector

Weights = Float[Array, " weights"]
# The weights, the optimiser's state, and the sums over the steps of the weights and of the loss.
_Carry = tuple[Weights, PyTree, Weights, Scalar]

_PATIENCE = 4  # Validations in a row with no network worth keeping, after which the round ends.
_FAR = 2.0  # A mean square of the standardised position.
_VALIDATION_BLOCK = 2048  # Rows scored at once. Larger products run nearer the peak.


class Examples(eqx.Module):
    """The bridges to match, in the direction's own time and each particle's own frame."""

    bridges: GaussianBridge
    features: AbstractFeatures
    baseline: Baseline
    sigma: Scalar


class _Progress(NamedTuple):
    check: Int[Array, ""]
    weights: Weights
    optimiser_state: PyTree
    kept: Weights
    helps: Bool[Array, ""]
    best_scores: Float[Array, " batches"]
    last_good_check: Int[Array, ""]
    losses: Float[Array, "checks 2"]


class Descended(NamedTuple):
    """The network, whether it beats the baseline alone, the losses, and how many were made."""

    network: Network
    helps: Bool[AnyArray, ""]
    losses: Float[AnyArray, "checks 2"]
    checks: Int[AnyArray, ""]


def _clearly_below(
    a: Float[Array, " batches"], b: Float[Array, " batches"], errors: float
) -> Bool[Array, ""]:
    """Whether losses on the same batches differ by more than this many standard errors."""
    return jnp.mean(b - a) > errors * jnp.std(b - a) / len(a) ** 0.5


@HotLoop
def descend(
    network: Network,
    examples: Examples,
    batches: Minibatches,
    optimiser: optax.GradientTransformation,
    early_stopping: bool,
    persists: bool,
    mesh: Mesh | None,
) -> Descended:
    """Descends on the matching loss.

    It keeps the latest network that clearly beats the baseline on held-back rows and is not
    clearly worse than an earlier one. The very best score would reward lucky noise.

    With `persists`, a network that has helped once gets all its steps. On noisy examples it gains
    on the last round's only once the rate is low.
    """
    trainable, structure = eqx.partition(network, eqx.is_inexact_array)
    first, unravel = ravel_pytree(trainable)
    optimiser = on_vector(optimiser, unravel)
    checks, batch = batches.times.shape

    def rebuild(weights: Weights) -> Network:
        return eqx.combine(unravel(weights), structure)

    def restoring(row: Baseline, group: Float[Array, "group dim"]) -> Float[Array, "group dim"]:
        return jax.vmap(dataclasses.replace(row, basis=examples.baseline.basis).restoring)(group)

    def loss_at(ts: Float[Array, " batch"]) -> Callable[..., tuple[Scalar, Scalar]]:
        tables = dataclasses.replace(examples.baseline, basis=None)
        baseline = jax.vmap(tables.at)(ts)
        shared = jax.vmap(tables.at)(ts[:: batches.group])

        def loss(
            weights: Weights, rows: Int[Array, " batch"], noise: Float[Array, "batch dim"]
        ) -> tuple[Scalar, Scalar]:
            rows, noise = shard_rows((rows, noise), mesh)
            bridges, features = jax.tree.map(
                lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"),
                (examples.bridges, examples.features),
            )
            moments = jax.vmap(GaussianBridge.at, (0, 0, None))(bridges, ts, examples.sigma)
            inputs = (moments.sample(noise) - baseline.mean) / baseline.std
            wanted = moments.drift(noise, examples.sigma) - baseline.velocity
            groups = inputs.reshape(-1, batches.group, inputs.shape[1])
            wanted = wanted - jax.vmap(restoring)(shared, groups).reshape(inputs.shape)
            seen = jax.vmap(type(features).at)(features, ts)
            outputs = jax.vmap(cheapest_form(rebuild(weights), batch))(
                ts, jnp.hstack([inputs, seen])
            )
            # One unit for all coordinates, so that effort goes where the errors are large.
            unit = jnp.sqrt(jnp.mean(baseline.scatter**2, axis=1, keepdims=True))
            if baseline.shapes is not None:
                # A weight that depends on the place alone moves no optimum, and tames heavy tails.
                unit = unit * jnp.sqrt(jnp.maximum(jnp.mean(inputs**2, 1, keepdims=True) / _FAR, 1))
            alone = matching_loss(jnp.zeros_like(wanted), wanted, unit)
            return matching_loss(baseline.scatter * outputs, wanted, unit), alone

        return loss

    def validate(weights: Weights) -> tuple[Float[Array, " batches"], Float[Array, " batches"]]:
        loss = loss_at(batches.validation_times)
        held_back = (batches.validation_rows, batches.validation_noise)
        together = max(_VALIDATION_BLOCK // batch, 1)
        return jax.lax.map(lambda each: loss(weights, *each), held_back, batch_size=together)

    def until_next_check(progress: _Progress) -> _Progress:
        loss, steps = loss_at(batches.times[progress.check]), batches.counts[progress.check]

        def take_step(index: Int[Array, ""], carry: _Carry) -> _Carry:
            weights, state, total, total_loss = carry
            window = batches.windows[progress.check, index]
            rows = jax.lax.dynamic_slice_in_dim(batches.rows, window[0], batch)
            noise = jax.lax.dynamic_slice_in_dim(batches.noise, window[1], batch)
            noise = jnp.where(batches.noise[window[2]][None] < 0, -noise, noise)
            (value, _), gradients = jax.value_and_grad(loss, has_aux=True)(weights, rows, noise)
            updates, state = optimiser.update(gradients, state, weights)
            weights = weights + jnp.asarray(updates)
            return weights, state, total + weights, total_loss + value

        zeros = jnp.zeros_like(first)
        carry = (progress.weights, progress.optimiser_state, zeros, jnp.float32(0))
        weights, state, total, total_loss = jax.lax.fori_loop(0, steps, take_step, carry)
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
        patient |= persists & progress.helps
        return (progress.check < checks) & patient & jnp.isfinite(progress.losses).all()

    start, unscored = jnp.int32(0), jnp.full(len(batches.validation_rows), jnp.inf, jnp.float32)
    state, losses = optimiser.init(first), jnp.zeros((checks, 2), jnp.float32)
    progress = _Progress(start, first, state, first, jnp.bool(False), unscored, start, losses)
    end = jax.lax.while_loop(goes_on, until_next_check, progress)
    return replicate(Descended(rebuild(end.kept), end.helps, end.losses, end.check), mesh)
