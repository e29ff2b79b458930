"""Descent on the increments of sampled paths, which are nearly all noise."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays.checks import DivergenceError
from .._arrays.compilation import HotLoop
from .._arrays.devices import map_in_order, replicate, shard_rows, to_devices, to_host
from .._arrays.threads import stop_if_abandoned
from .._arrays.types import AnyArray, Indices, Scalar
from .descent import EarlyStopping
from .optimiser import first_optimiser_state, on_vector

Weights = Float[AnyArray, " weights"]

_CHECKS, _STRETCH, _SHARDS, _BURN_IN = 4, 50, 2, 0.25
_GROUP = 32  # Increments of a batch that share their time, and so any tables.


class Batches(NamedTuple):
    """The increments of some steps of descent. Those of a group leave from one node."""

    nodes: Int[AnyArray, "*steps groups"]
    rows: Int[AnyArray, "*steps groups group"]
    signs: Int[AnyArray, "*steps groups group dim"]


class AbstractIncrements(eqx.Module):
    """Sampled paths, and how well some networks explain their steps."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """The numbers of paths, of their steps, and of the random signs that a step needs."""

    @abc.abstractmethod
    def loss(self, networks: PyTree, batch: Batches) -> Scalar:
        """The mean squared residual of these steps, in units of their noise."""


def _stretches(
    rows: Indices, shape: tuple[int, int, int], batch: int, rng: np.random.Generator
) -> Iterator[Batches]:
    """Each increment of these paths once, before any comes again."""
    group, steps = min(_GROUP, batch), shape[1]
    count, cells = _STRETCH * -(-batch // group), np.zeros(0, int)
    blocks = np.resize(rng.permutation(rows), (-(-len(rows) // group), group))
    while True:
        while len(cells) < count:
            cells = np.r_[cells, rng.permutation(steps * len(blocks))]
        (block, nodes), cells = np.divmod(cells[:count].reshape(_STRETCH, -1), steps), cells[count:]
        signs = 2 * rng.integers(2, size=(*nodes.shape, group, shape[2]), dtype=np.int8) - 1
        yield Batches(np.int32(nodes), np.int32(blocks[block]), signs)


def _flat(networks: PyTree) -> tuple[Weights, Any]:
    return ravel_pytree(eqx.filter(networks, eqx.is_inexact_array))


def _with_weights(networks: PyTree, weights: Weights) -> PyTree:
    return eqx.combine(_flat(networks)[1](weights), networks)


@HotLoop
def descend_on_increments(
    weights: Weights,
    state: Any,
    networks: PyTree,
    data: AbstractIncrements,
    batches: Batches,
    learns: Bool[AnyArray, ""],
    optimiser: optax.GradientTransformation,
    mesh: Mesh | None,
) -> tuple[Weights, Any, Weights, Float[Array, " steps"]]:
    """The latest weights and state, the mean weights, and the losses.

    Unless it `learns`, it only scores the batches, which saves compiling another loop.
    """
    update = on_vector(optimiser, _flat(networks)[1]).update

    def take_step(carry: tuple, batch: Batches) -> tuple[tuple, Scalar]:
        def loss(weights: Weights) -> Scalar:
            return data.loss(_with_weights(networks, weights), shard_rows(batch, mesh))

        weights, state, total = carry
        value, gradients = jax.value_and_grad(loss)(weights)
        updates, state = update(gradients, state, weights, value=value, value_fn=loss)
        weights = weights + jnp.where(learns, updates, 0)
        return (weights, state, total + weights), value

    (weights, state, total), losses = jax.lax.scan(
        take_step, (weights, state, 0 * weights), batches
    )
    return replicate((weights, state, total / len(losses), losses), mesh)


class AveragedDescent(eqx.Module):
    """Each shard descends alone for a stretch, and then all go on from their mean.

    The result is the mean over all but the first stretches, which cancels the increments' noise as
    a full least-squares fit would.
    """

    optimiser: optax.GradientTransformation
    steps: int
    batch_size: int
    early_stopping: bool
    mesh: Mesh | None

    def __call__(
        self,
        networks: PyTree,
        data: AbstractIncrements,
        is_held: Bool[np.ndarray, " n"],
        rng: np.random.Generator,
    ) -> tuple[PyTree, Float[np.ndarray, "checks 2"], int]:
        """The trained networks, their losses on training and on validation paths, and the steps."""
        is_split = self.early_stopping and 0 < is_held.sum() < len(is_held)
        training, validation = (
            _stretches(np.flatnonzero(rows | (not is_split)), data.shape, self.batch_size, rng)
            for rows in (~is_held, is_held)
        )
        held, weights = next(validation), np.asarray(_flat(networks)[0])
        states = [to_host(first_optimiser_state(self.optimiser, networks))] * _SHARDS
        fixed, examples = to_devices((networks, data), self.mesh)
        loop = descend_on_increments.used_for("seconds")

        def run(weights: Weights, state: Any, batches: Batches, learns: bool = True) -> tuple:
            arguments = (weights, state, fixed, examples, batches, np.array(learns))
            return to_host(loop(*arguments, self.optimiser, self.mesh))

        count = -(-self.steps // (_SHARDS * _STRETCH))
        kept = EarlyStopping(weights, self.early_stopping, persists=True)
        means, seen, losses = [], [], []
        for stretch in range(count):
            stop_if_abandoned()
            jobs = [(weights, state, next(training)) for state in states]
            results = map_in_order(lambda job: run(*job), jobs, self.mesh)
            latest, states, averages, found = zip(*results, strict=True)
            weights = np.mean(latest, axis=0)
            means.append(np.mean(averages, axis=0))
            seen.append(np.mean(found))
            if not np.isfinite(seen[-1]):
                raise DivergenceError(
                    "The matching loss diverged. Lower the optimiser's learning rate, and check "
                    "that the network's outputs are finite."
                )
            if (stretch + 1) * _CHECKS // count > len(losses):
                average = np.mean(means[int(_BURN_IN * len(means)) :], axis=0)
                scores = run(average, states[0], held, learns=False)[3]
                losses.append([np.mean(seen[-count // _CHECKS :]), scores.mean()])
                kept.offer(average, scores, scores + 1)
        trained = to_host(_with_weights(networks, kept.network))
        return trained, np.array(losses), count * _SHARDS * _STRETCH
