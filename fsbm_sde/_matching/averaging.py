"""Descent on the increments of sampled paths, which are nearly all noise."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import replicate, shard_rows, to_devices, to_host
from .._arrays.types import AnyArray, Indices, Scalar, scalar
from .._stats.training import Descended, descend, in_stages, optimiser_state
from .descent import EarlyStopping, check_losses, training_and_validation

_CHECKS, _SCORED_BATCHES = 4, 50
_GROUP = 32  # Increments of a batch that share their time, and so any tables.


class Batches(NamedTuple):
    """The increments of some steps of descent. Those of a group leave from one node."""

    nodes: Int[AnyArray, "*steps groups"]
    rows: Int[AnyArray, "*steps groups group"]


class AbstractIncrements(eqx.Module):
    """Sampled paths, and how well some networks explain their steps."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of paths and of their steps."""

    @abc.abstractmethod
    def loss(self, networks: PyTree, batch: Batches, key: PRNGKeyArray) -> Scalar:
        """The mean squared residual of these steps, in units of their noise."""


def _batches(
    rows: Indices, shape: tuple[int, int], size: tuple[int, int], key: PRNGKeyArray
) -> Batches:
    """So many steps of so many increments of these paths: each once, before any comes again."""
    keys, group, nodes = random.stream(key), min(_GROUP, size[1]), shape[1]
    blocks = np.resize(random.permutation(next(keys), rows), (-(-len(rows) // group), group))
    cells = random.even_draws(next(keys), nodes * len(blocks), size[0] * -(-size[1] // group))
    block, node = np.divmod(cells.reshape(size[0], -1), nodes)
    return Batches(np.int32(node), np.int32(blocks[block]))


@compiled
def match_increments(
    networks: PyTree,
    state: PyTree,
    earlier: PyTree,
    share: Scalar,
    data: AbstractIncrements,
    batches: tuple[Batches, Batches],
    rates: Float[AnyArray, " steps"],
    key: PRNGKeyArray,
    optimiser: optax.GradientTransformation,
    mesh: Mesh | None,
) -> tuple[Descended, Float[Array, " batches"]]:
    """Its mean takes this share beside the `earlier` one, and is scored on the second batches."""

    def loss(networks: PyTree, inputs: tuple[Batches, PRNGKeyArray]) -> tuple[Scalar, Scalar]:
        return (value := data.loss(networks, shard_rows(inputs[0], mesh), inputs[1])), value

    inputs = (batches[0], jr.split(key, len(rates)))
    found = descend(loss, networks, state, optimiser, inputs, rates)
    new, old = eqx.filter((found.mean, earlier), eqx.is_inexact_array)
    mean = eqx.combine(optax.incremental_update(new, old, share), networks)
    scores = jax.lax.map(lambda batch: loss(mean, (batch, random.fixed_key()))[0], batches[1])
    return replicate((found._replace(mean=mean), scores), mesh)


class AveragedDescent(eqx.Module):
    """Its result is the mean over all but the first steps.

    That cancels the increments' noise, as a full least-squares fit would.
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
        key: PRNGKeyArray,
    ) -> tuple[PyTree, Float[np.ndarray, "checks 2"], int]:
        """The trained networks, their losses on training and on validation paths, and the steps."""
        keys, stretch = random.stream(key), -(-self.steps // _CHECKS)
        training, validation = training_and_validation(is_held & self.early_stopping)
        held = _batches(validation, data.shape, (_SCORED_BATCHES, self.batch_size), next(keys))
        kept, losses = EarlyStopping(networks, self.early_stopping, persists=True), []
        networks = mean = to_host(networks)
        state = to_host(optimiser_state(self.optimiser, networks))
        data = to_devices(data, self.mesh)
        for check, rates in enumerate(in_stages(np.ones(self.steps), (stretch,))):
            batches = _batches(training, data.shape, (stretch, self.batch_size), next(keys)), held
            averaging = (mean, scalar(1 / max(check, 1)))  # The first stretch is only a burn-in.
            settings = (rates, next(keys), self.optimiser, self.mesh)
            found = match_increments(networks, state, *averaging, data, batches, *settings)
            (networks, state, mean, seen), scores = to_host(found)
            losses.append([float(seen.mean()), float(scores.mean())])
            check_losses(losses, np.inf)
            kept.offer(mean, scores, scores + 1)
        return kept.network, np.array(losses), self.steps
