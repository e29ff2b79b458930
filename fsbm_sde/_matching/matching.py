"""A round's third step: one drift that matches all the bridges."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from .._arrays.checks import DivergenceError
from .._arrays.compilation import HotLoop, compile_first_loop
from .._arrays.devices import to_devices, to_host
from .._arrays.threads import in_background, stop_if_abandoned
from .._problem import Pairs, Problem
from .._reference.bridge import KNOTS, GaussianBridge
from .._reference.priors import AbstractPrior
from .._sde.anchoring import bent
from .._sde.drift import Baseline, Drift, Network
from .._sde.guided import GuidedSDE
from .._stats.smoothing_spline import SmoothingSpline
from .baseline import measure_baseline, with_mixing
from .descent import EarlyStopping, Examples, descend
from .energy import energy_on_bridges
from .minibatches import Minibatches
from .optimiser import first_optimiser_state
from .structure import Structure, with_structure

_WORSE_THAN_NOTHING = 100.0  # A matching loss of 1 needs no network at all.
_LONG_DESCENT = 1500  # In steps.
_GROUP, _MOST_NUMBERS_A_ROW = 4, 1024  # Larger tables take longer to read than a network to run.


class Regressed(NamedTuple):
    """The SDE, its training and validation losses at even intervals, and the steps taken."""

    sde: GuidedSDE
    losses: Float[np.ndarray, "checks 2"]
    steps: int


class _Regression(NamedTuple):
    """A least-squares problem, and the baseline of all its bridges without any structure."""

    examples: Examples
    is_validation: Bool[np.ndarray, " n"]
    plain: Baseline
    bends: SmoothingSpline | None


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
        judged_from: The time from which validation counts; None for all times.
        later_uses: What will be done with the SDE. A spare core compiles it during the descent.
        compiles_early: Whether that core also compiles the descent, while the bridges are fitted.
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
    judged_from: float | None
    later_uses: tuple[Callable[[Problem, GuidedSDE], object], ...] = ()
    compiles_early: bool = False

    def __call__(
        self,
        problem: Problem,
        pairs: Pairs,
        paths: GaussianBridge,
        prior: AbstractPrior,
        previous: GuidedSDE | None,
        rng: np.random.Generator,
    ) -> Regressed:
        """`paths` are the pairs' bridges, in the direction's own time."""

        def sde_of(network: Network, helps: bool, baseline: Baseline) -> GuidedSDE:
            bends = regression.bends
            drift = Drift(
                network, np.array(helps), baseline=baseline, anchoring=pairs.anchoring, bends=bends
            )
            return problem.sde(drift, prior)

        def compile_later_uses() -> None:
            sde = sde_of(network, False, regression.examples.baseline)
            compile_first_loop(lambda: energy_on_bridges(problem, sde, None, paths, pairs))
            for use in self.later_uses:
                compile_first_loop(functools.partial(use, problem, sde))

        network = self.network if previous is None else previous.learned.network
        regression = self._regression(problem, pairs, paths)
        with self._meanwhile(compile_later_uses, is_needed=previous is None):
            kept, losses, steps = self._descend(regression, network, rng)
        bridges, sigma = regression.examples.bridges, float(problem.sigma)
        baseline = with_structure(regression.plain, bridges, sigma, self.structure, kept.helps)
        return Regressed(sde_of(to_host(kept.network), kept.helps, baseline), losses, steps)

    def compiling_ahead(
        self, problem: Problem, pairs: Pairs, previous: GuidedSDE | None
    ) -> contextlib.AbstractContextManager:
        """Within it, a spare core compiles the first round's descent."""
        is_needed = self.compiles_early and previous is None
        return self._meanwhile(lambda: self._compile(problem, pairs, self.network), is_needed)

    def _meanwhile(
        self, work: Callable[[], None], is_needed: bool
    ) -> contextlib.AbstractContextManager:
        if not (self.later_uses and is_needed):
            return contextlib.nullcontext()
        return in_background(work)

    def _regression(self, problem: Problem, pairs: Pairs, paths: GaussianBridge) -> _Regression:
        bends = _bends(problem, pairs, paths)
        bridges = bent(pairs.frames, bends, pairs.conditions).relative(paths)
        sigma = float(problem.sigma)
        is_validation = pairs.is_validation
        plain = measure_baseline(bridges, sigma, self.trims)
        plain = with_mixing(plain, bridges, is_validation) if self.mixes else plain
        # A structure that had seen the validation rows would beat any network on them.
        seen = (
            bridges
            if is_validation.all()
            else jax.tree.map(lambda leaf: leaf[~is_validation], bridges)
        )
        baseline = with_structure(plain, seen, sigma, self.structure, has_network=True)
        examples = Examples(bridges, pairs.frames.features, baseline, problem.sigma)
        return _Regression(examples, is_validation, plain, bends)

    @property
    def _loop(self) -> HotLoop:
        return descend.used_for("seconds" if self.steps < _LONG_DESCENT else "long")

    def _minibatches(self, regression: _Regression, rng: np.random.Generator) -> Minibatches:
        (examples, is_validation, *_), batch = regression, self.batch_size
        numbers = sum(table[0].size for table in jax.tree.leaves(examples.baseline))
        group = math.gcd(batch, _GROUP) if numbers > _MOST_NUMBERS_A_ROW and batch > 64 else 1
        dim = examples.bridges.start.shape[1]
        batches = Minibatches.draw(is_validation, dim, self.steps, batch, rng, group)
        batches = batches if self.judged_from is None else batches.judged_from(self.judged_from)
        return batches.mirrored() if self.is_noisy else batches

    def _on_devices(self, network: Network, examples: Examples, batches: Minibatches) -> tuple:
        network = to_host(network)
        state = to_host(first_optimiser_state(self.optimiser, network))
        return to_devices((network, state, examples, batches), self.mesh)

    def _compile(self, problem: Problem, pairs: Pairs, network: Network) -> None:
        straight = GaussianBridge.brownian(pairs.starts, pairs.ends, KNOTS)
        regression = self._regression(problem, pairs, straight)
        batches = self._minibatches(regression, np.random.default_rng(0))
        arguments = self._on_devices(network, regression.examples, batches)
        self._loop.compile(*arguments, np.array(0, np.int32), self.optimiser, self.mesh)

    def _descend(
        self, regression: _Regression, network: Network, rng: np.random.Generator
    ) -> tuple[EarlyStopping, Float[np.ndarray, "checks 2"], int]:
        batches = self._minibatches(regression, rng)
        kept, losses = EarlyStopping(network, self.early_stopping, self.is_noisy), []
        network, state, *data = self._on_devices(network, regression.examples, batches)
        while len(losses) < len(batches.counts) and not kept.is_done:
            stop_if_abandoned()
            check = np.array(len(losses), np.int32)
            stretch = self._loop(network, state, *data, check, self.optimiser, self.mesh)
            network, state = to_devices((stretch.latest, stretch.state), self.mesh)
            loss, (scores, alone) = to_host((stretch.loss, stretch.scores))
            losses.append([loss, scores.mean()])
            if not np.isfinite(losses[-1]).all():
                break
            kept.offer(stretch.average, scores, alone)
        if not np.isfinite(losses).all() or losses[-1][0] > _WORSE_THAN_NOTHING:
            raise DivergenceError(
                f"The matching loss diverged to {losses[-1][0]:.3g}. Lower the "
                "optimiser's learning rate, and check that the network's outputs are finite."
            )
        return kept, np.array(losses), int(batches.counts[: len(losses)].sum())
