"""The matching loss, the compiled descent on it, and early stopping."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from beartype import beartype
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, jaxtyped

from .._arrays.checks import DivergenceError
from .._arrays.compilation import compiled, usual_products
from .._arrays.devices import replicate, shard_rows
from .._arrays.types import AnyArray, Indices, Scalar, array_module
from .._reference.bridge import GaussianBridge
from .._reference.grids import EDGE
from .._sde.anchoring import AbstractFeatures
from .._sde.drift import Baseline, Network
from .._sde.networks import cheapest_form
from .._stats.paired import is_clearly_above
from .._stats.training import descend

_NOISE_ROWS, _NOISE_NUMBERS = 16384, 2**21

_WORSE_THAN_NOTHING = 100.0  # A matching loss of 1 needs no network at all.
_FAR = 2.0  # A mean square of the standardised position.
_VALIDATION_BLOCK = 2048  # Rows scored at once. Larger products run nearer the peak.
Scores = Float[np.ndarray, " batches"]

_PATIENCE = 4  # Validations in a row with no network worth keeping, after which the round ends.


@jaxtyped(typechecker=beartype)
def matching_loss(
    predicted: Float[Array, "batch dim"],
    target: Float[Array, "batch dim"],
    scatter: Float[Array, "#batch #dim"],
) -> Float[Array, ""]:
    """The mean squared error of a drift or a control, in units of the target's own scatter.

    A bridge's drift has a variance that grows like σ²t/(1 − t); without `scatter` the last
    moments would swamp the rest. Shapes are checked when the function is traced.
    """
    return jnp.mean(((predicted - target) / scatter) ** 2)


class Examples(eqx.Module):
    """Bridges to match, in random order, in the direction's own time and each one's own frame."""

    bridges: GaussianBridge
    features: AbstractFeatures


class Batching(NamedTuple):
    """How a step draws its examples.

    Attributes:
        group: So many rows in turn have one time, and share the baseline's tables.
        is_mirrored: Whether each bridge comes twice, with opposite noise. A narrow bridge's drift
            is mostly its own noise, which then cancels in the gradient.
    """

    size: int
    group: int
    is_mirrored: bool

    @property
    def strata(self) -> int:
        return self.size // self.group

    def times(self, lots: Float[AnyArray, " strata"]) -> Float[AnyArray, " batch"]:
        """Halfway to the solver's grid: the ends get more attention, but not most of it."""
        even = ((np.arange(self.strata, dtype=np.float32) + lots) / self.strata).repeat(self.group)
        return (0.5 * even + 0.25 * (1 - array_module(lots).cos(np.pi * even))).clip(EDGE, 1 - EDGE)

    def window(self, rows: Array, lot: Array, sign: int = 1) -> Array:
        """A batch of the rows, from a random place on."""
        count = -(-self.size // 2) if self.is_mirrored else self.size
        some = jax.lax.dynamic_slice_in_dim(rows, jnp.int32(lot * (len(rows) - count)), count)
        if not self.is_mirrored:
            return some
        return jnp.stack([some, sign * some], 1).reshape(2 * count, *rows.shape[1:])[: self.size]


class Validation(NamedTuple):
    """Batches that stay the same through a round, so that their scores can be compared."""

    examples: Examples
    noise: Float[AnyArray, "batches batch dim"]
    times: Float[AnyArray, " batch"]


class Stage(NamedTuple):
    """Several stretches of descent, each with a validation at its end.

    Attributes:
        means: The mean network over each stretch.
        scores: Its loss on each batch of validation rows; then the baseline's alone.
    """

    network: Network
    state: PyTree
    means: Network
    losses: Float[AnyArray, " stretches"]
    scores: Float[AnyArray, "stretches 2 batches"]


def _loss_at(
    ts: Float[AnyArray, " batch"], tables: Baseline, sigma: Scalar, group: int
) -> Callable[[Network, Examples, Array], tuple[Scalar, Scalar]]:
    """The loss of a batch at these times, with the network and without it."""
    look_up = jax.vmap(dataclasses.replace(tables, basis=None).at)
    baseline, shared = look_up(ts), look_up(ts[::group])

    def restoring(row: Baseline, points: Float[Array, "group dim"]) -> Float[Array, "group dim"]:
        row = dataclasses.replace(row, basis=tables.basis)
        return jax.vmap(lambda point: row.restoring(point, is_shared=False))(points)

    def loss(network: Network, examples: Examples, noise: Array) -> tuple[Scalar, Scalar]:
        moments = jax.vmap(GaussianBridge.at, (0, 0, None))(examples.bridges, ts, sigma)
        inputs = (moments.sample(noise) - baseline.mean) / baseline.std
        wanted = moments.drift(noise, sigma) - baseline.velocity
        groups = inputs.reshape(-1, group, inputs.shape[1])
        wanted = wanted - jax.vmap(restoring)(shared, groups).reshape(inputs.shape)
        seen = jax.vmap(type(examples.features).at)(examples.features, ts)
        with usual_products():
            outputs = jax.vmap(cheapest_form(network, len(ts)))(ts, jnp.hstack([inputs, seen]))
        # One unit for all coordinates, so that effort goes where the errors are large.
        unit = jnp.sqrt(jnp.mean(baseline.scatter**2, axis=1, keepdims=True))
        if baseline.shapes is not None:
            # A weight that depends on the place alone moves no optimum, and tames heavy tails.
            unit = unit * jnp.sqrt(jnp.maximum(jnp.mean(inputs**2, 1, keepdims=True) / _FAR, 1))
        alone = matching_loss(jnp.zeros_like(wanted), wanted, unit)
        return matching_loss(baseline.scatter * outputs, wanted, unit), alone

    return loss


@compiled
def match_block(
    network: Network,
    state: PyTree,
    examples: Examples,
    validation: Validation,
    baseline: Baseline,
    sigma: Scalar,
    rates: Float[AnyArray, "stretches steps"],
    key: PRNGKeyArray,
    batching: Batching,
    optimiser: optax.GradientTransformation,
    mesh: Mesh | None,
) -> Stage:
    """Descends on the matching loss, over one block of examples."""
    dim, (noise_key, lot_key) = examples.bridges.start.shape[1], jr.split(key)
    # Fresh noise at each step is far slower than a window of this, with some columns flipped.
    rows = max(min(_NOISE_ROWS, _NOISE_NUMBERS // dim), 8 * batching.size)
    noises = jr.normal(noise_key, (rows, dim), jnp.float32)
    lots = jr.uniform(lot_key, (len(rates), batching.strata + 3 * rates.shape[1]), jnp.float32)
    weights, rest = eqx.partition(network, eqx.is_inexact_array)
    on_validation = _loss_at(validation.times, baseline, sigma, batching.group)

    def stretch(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (for_times, for_steps), rates = jnp.split(inputs[0], [batching.strata]), inputs[1]
        (weights, state), steps = carry, for_steps.reshape(-1, 3)
        on_batch = _loss_at(batching.times(for_times), baseline, sigma, batching.group)

        def loss(weights: Network, lots: Float[Array, " 3"]) -> tuple[Scalar, Scalar]:
            batch = jax.tree.map(lambda leaf: batching.window(leaf, lots[0]), examples)
            noise, flips = batching.window(noises, lots[1], -1), batching.window(noises, lots[2])
            batch = shard_rows((batch, jnp.where(flips[:1] < 0, -noise, noise)), mesh)
            return (value := on_batch(eqx.combine(weights, rest), *batch)[0]), value

        *carry_on, mean, losses = descend(loss, weights, state, optimiser, steps, rates)
        scores = jax.lax.map(
            lambda batch: on_validation(eqx.combine(mean, rest), *shard_rows(batch, mesh)),
            validation[:2],
            batch_size=max(_VALIDATION_BLOCK // batching.size, 1),
        )
        return tuple(carry_on), (mean, losses.mean(), jnp.stack(scores))

    (weights, state), records = jax.lax.scan(stretch, (weights, state), (lots, rates))
    return replicate(Stage(eqx.combine(weights, rest), state, *records), mesh)


def training_and_validation(is_held: Bool[np.ndarray, " n"]) -> tuple[Indices, Indices]:
    """The numbers of the examples. Unless some are of each kind, all serve for both."""
    is_whole = is_held.all() or not is_held.any()
    return np.flatnonzero(~is_held | is_whole), np.flatnonzero(is_held | is_whole)


def check_losses(losses: list[list[float]], most: float = _WORSE_THAN_NOTHING) -> None:
    """Those on training and on validation rows, so far."""
    if not np.isfinite(losses).all() or losses[-1][0] > most:
        raise DivergenceError(
            f"The matching loss diverged to {losses[-1][0]:.3g}. Lower the optimiser's learning "
            "rate, and check that the network's outputs are finite."
        )


Kept = TypeVar("Kept")  # A network, or its weights.


@dataclasses.dataclass
class EarlyStopping(Generic[Kept]):
    """Keeps the latest network that clearly beats the baseline, and is not clearly worse than an
    earlier one. The very best score would reward lucky noise.

    Attributes:
        persists: For noisy examples, on which a network is good only once the rate is low, and
            the best of its scores leads by chance. One that has helped gets all its steps, and
            must fall further behind to be passed over.
    """

    network: Kept
    early_stopping: bool
    persists: bool
    helps: bool = False
    _best: Scores | None = None
    _idle_checks: int = 0

    def offer(self, network: Kept, scores: Scores, alone: Scores) -> None:
        """`scores` are the network's losses on validation rows, and `alone` the baseline's."""
        errors = 3.0 if self.persists else 1.0
        is_worse = self._best is not None and is_clearly_above(scores, self._best, errors)
        keeps = (is_clearly_above(alone, scores) and not is_worse) or not self.early_stopping
        is_best = self._best is None or scores.mean() < self._best.mean()
        if keeps:
            self.network, self.helps = network, True
        if is_best:
            self._best = scores
        self._idle_checks = 0 if keeps or is_best else self._idle_checks + 1

    @property
    def is_done(self) -> bool:
        return self._idle_checks >= _PATIENCE and not (self.persists and self.helps)
