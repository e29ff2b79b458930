"""A round's third step: one drift that matches all the bridges."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.devices import to_devices, to_host
from .._arrays.types import Indices, Scalar
from .._problem import Pairs, Problem
from .._reference.bridge import GaussianBridge
from .._reference.grids import EDGE
from .._reference.priors import AbstractPrior
from .._sde.anchoring import bent
from .._sde.drift import Baseline, Drift, Network
from .._sde.guided import GuidedSDE
from .._stats.smoothing_spline import SmoothingSpline
from .._stats.training import in_stages, optimiser_state
from .baseline import measure_baseline, with_mixing
from .descent import (
    Batching,
    EarlyStopping,
    Examples,
    Validation,
    check_losses,
    match_block,
    training_and_validation,
)
from .structure import Structure, with_structure

_CHECKS, _STAGES = 20, 4  # Validations in a round, and its returns to the host.
_VALIDATION_ROWS = 4096
_BLOCK_NUMBERS, _BLOCK_ROWS = 2**21, (4096, 32768)
_GROUP, _MOST_NUMBERS_A_ROW = 4, 1024  # Larger tables take longer to read than a network to run.


class Regressed(NamedTuple):
    """The SDE, its training and validation losses at even intervals, and the steps taken."""

    sde: GuidedSDE
    losses: Float[np.ndarray, "checks 2"]
    steps: int


def _bends(problem: Problem, pairs: Pairs, paths: GaussianBridge) -> SmoothingSpline | None:
    """The bridges' mean bend, given their condition."""
    if problem.conditioning is None or pairs.conditions is None or not paths.bend.size:
        return None
    bends = np.asarray(paths.bend).reshape(len(pairs.conditions), -1)
    return SmoothingSpline.fit(pairs.conditions, bends, problem.conditioning.encoding.is_number)


class Matching(eqx.Module):
    """The Markovian projection: a baseline in closed form, and a network for what that leaves.

    Attributes:
        network: The one to begin with. A later round goes on from its own direction's last.
        mixes: Whether the baseline mixes coordinates, as a prior may.
        structure: The correlations and shapes that the baseline carries otherwise; or None.
        trims: Whether to draw strays in among the bridges, as `measure_baseline` explains.
        is_noisy: Whether the bridges are so narrow that their drift is mostly their own noise.
        judged_from: The time from which validation counts.
    """

    network: Network
    optimiser: optax.GradientTransformation
    steps: int
    batch_size: int
    early_stopping: bool
    mesh: Mesh | None
    mixes: bool
    structure: Structure | None
    trims: bool
    is_noisy: bool
    judged_from: float

    def __call__(
        self,
        problem: Problem,
        pairs: Pairs,
        paths: GaussianBridge,
        prior: AbstractPrior,
        previous: GuidedSDE | None,
        key: PRNGKeyArray,
    ) -> Regressed:
        """`paths` are the pairs' bridges, in the direction's own time."""
        keys, bends, sigma = random.stream(key), _bends(problem, pairs, paths), float(problem.sigma)
        bridges = bent(pairs.frames, bends, pairs.conditions).relative(paths)
        plain = measure_baseline(bridges, sigma, self.trims)
        plain = with_mixing(plain, bridges, pairs.is_validation) if self.mixes else plain
        rows = training_and_validation(pairs.is_validation)
        # A structure that had seen the validation rows would beat any network on them.
        seen = jax.tree.map(lambda leaf: leaf[rows[0]], bridges) if self.structure else bridges
        baseline = with_structure(plain, seen, sigma, self.structure, True, next(keys))
        network = to_host(self.network if previous is None else previous.learned.network)
        examples = Examples(bridges, pairs.frames.features)
        kept, losses, steps = self._descend(
            network, examples, rows, baseline, problem.sigma, next(keys)
        )
        baseline = with_structure(plain, bridges, sigma, self.structure, kept.helps, next(keys))
        drift = Drift(
            kept.network,
            np.array(kept.helps),
            baseline=baseline,
            anchoring=pairs.anchoring,
            bends=bends,
        )
        return Regressed(problem.sde(drift, prior), losses, steps)

    def _batching(self, baseline: Baseline) -> Batching:
        numbers = sum(table[0].size for table in jax.tree.leaves(baseline))
        shares_tables = numbers > _MOST_NUMBERS_A_ROW and self.batch_size > 64
        group = math.gcd(self.batch_size, _GROUP) if shares_tables else 1
        return Batching(self.batch_size, group, self.is_noisy)

    def _validation(
        self, examples: Examples, rows: Indices, batching: Batching, key: PRNGKeyArray
    ) -> Validation:
        keys, dim = random.stream(key), examples.bridges.start.shape[1]
        count = max(_VALIDATION_ROWS // (1 if dim < 16 else 2) // batching.size, 8)
        rows = rows[random.even_draws(next(keys), len(rows), count * batching.size)].reshape(
            count, -1
        )
        times = batching.times(random.uniform(next(keys), batching.strata))
        return Validation(
            jax.tree.map(lambda leaf: leaf[rows], examples),
            random.normal(next(keys), (*rows.shape, dim)),
            np.minimum(self.judged_from + (1 - self.judged_from) * times, 1 - EDGE),
        )

    def _descend(
        self,
        network: Network,
        examples: Examples,
        rows: tuple[Indices, Indices],
        baseline: Baseline,
        sigma: Scalar,
        key: PRNGKeyArray,
    ) -> tuple[EarlyStopping, Float[np.ndarray, "checks 2"], int]:
        """Each stage gets a fresh block of the training rows, whose size no row count changes."""
        keys, batching = random.stream(key), self._batching(baseline)
        kept, losses = EarlyStopping(network, self.early_stopping, self.is_noisy), []
        numbers = sum(leaf[0].size for leaf in jax.tree.leaves(examples))
        block = max(int(np.clip(_BLOCK_NUMBERS // numbers, *_BLOCK_ROWS)), 4 * batching.size)
        validation = self._validation(examples, rows[1], batching, next(keys))
        fixed = to_devices((validation, baseline, sigma), self.mesh)
        state = to_host(optimiser_state(self.optimiser, network))
        stretch = max(-(-self.steps // _CHECKS), 10)
        checks = -(-self.steps // stretch)
        for rates in in_stages(np.ones(self.steps), (min(checks, _CHECKS // _STAGES), stretch)):
            some = rows[0][random.even_draws(next(keys), len(rows[0]), block)]
            drawn = jax.tree.map(lambda leaf, some=some: leaf[some], examples)
            settings = (rates, next(keys), batching, self.optimiser, self.mesh)
            stage = to_host(match_block(network, state, drawn, *fixed, *settings))
            network, state = stage.network, stage.state
            used = np.flatnonzero(rates.any(1))
            losses += np.c_[stage.losses, stage.scores[:, 0].mean(1)][used].tolist()
            check_losses(losses)
            for k in used:
                mean = jax.tree.map(lambda leaf, k=k: leaf[k], stage.means)
                kept.offer(eqx.combine(mean, network), *stage.scores[k])
            if kept.is_done:
                break
        return kept, np.array(losses), min(len(losses) * stretch, self.steps)
