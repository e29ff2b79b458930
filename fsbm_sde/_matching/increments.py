"""The Markovian projection of sampled paths: a drift regressed on their increments."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.devices import to_host
from .._arrays.types import AnyArray, Point, Scalar
from .._bridges.steered import SteeredPaths
from .._problem import Pairs, Problem
from .._reference.grids import EDGE, step_grid, table_times
from .._reference.priors import AbstractPrior
from .._reference.stiffness import drifts_at
from .._sde.anchoring import AbstractFrame
from .._sde.drift import Baseline, Drift, Network
from .._sde.guided import GuidedSDE
from .._sde.prior_term import PriorTerm, in_own_time
from .averaging import AbstractIncrements, AveragedDescent, Batches
from .matching import Regressed

Paths = Float[AnyArray, "n nodes dim"]
_Networks = tuple[Network, Network]

_MOST_STIFFNESS = 0.5  # Over a step's length.
_LONGEST = 0.2  # Of Heun's steps, as a share of the time left.


def _tables(
    paths: Paths, frames: AbstractFrame, prior: AbstractPrior, sigma: float
) -> tuple[Baseline, dict[str, np.ndarray]]:
    """The Gaussian baseline of these paths, and the fields of a `PriorTerm` that they decide."""
    steps, ts = paths.shape[1] - 1, table_times()
    nodes = np.arange(len(ts)) * steps // (len(ts) - 1)
    t, origins = ts[:, None].astype(np.float64), np.asarray(frames.first)[:, None]
    origins = origins + ts[:, None] * (np.asarray(frames.last)[:, None] - origins)
    offsets = paths[:, nodes] - origins
    mean = offsets.mean(0, np.float64)
    offsets -= mean.astype(np.float32)
    variance = np.maximum(np.mean(offsets**2, 0, np.float64), sigma**2 * EDGE / 4)
    std, velocity = np.sqrt(variance), np.gradient(mean, t[:, 0], axis=0)
    pull = (np.gradient(variance, t[:, 0], axis=0) - sigma**2) / 2
    longest = np.pi / 2 / steps
    baseline = Baseline(
        mean=mean,
        std=std,
        velocity=velocity,
        pull=pull,
        scatter=3 * sigma / np.sqrt(1 - t + np.minimum(variance[-1] / sigma**2, 1)),
        low=np.minimum(offsets.min(0), -3 * std),
        high=np.maximum(offsets.max(0), 3 * std),
        stiffness=np.minimum(sigma**2 / variance, 1 / longest) * _MOST_STIFFNESS
        + 1 / (1 - t + EDGE),
    )
    drifts = np.asarray(drifts_at(prior, ts, paths[:, nodes]))
    prior_mean = drifts.mean(0, np.float64)
    slope = np.mean(drifts * offsets, 0, np.float64) / std
    rest = (drifts - prior_mean - slope * offsets / std)[:, :-1]
    moves = paths[:, nodes[:-1] + 1] - paths[:, nodes[:-1]]
    gain = np.where(np.sum(rest * moves, axis=(0, 1)) < 0, -1, 1)
    fields = {"gain": gain, "mean": prior_mean, "slope": slope}
    places = paths[:, nodes].astype(np.float64)
    fields |= {"centre": places.mean((0, 1)), "scale": places.std((0, 1))}
    fields["strength"] = np.sqrt(drifts.var(0, np.float64).mean(0) + sigma**2)
    return jax.tree.map(lambda table: table.astype(np.float32), (baseline, fields))


class _Increments(AbstractIncrements):
    drift: Drift
    paths: Paths
    frames: AbstractFrame
    grid: Float[AnyArray, " nodes"]
    sigma: Scalar

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.paths), len(self.grid) - 1

    def loss(self, networks: _Networks, batch: Batches, key: PRNGKeyArray) -> Scalar:
        return _loss(eqx.tree_at(_networks, self.drift, networks), self, batch, key)


def _loss(drift: Drift, data: _Increments, batch: Batches, key: PRNGKeyArray) -> Scalar:
    """The mean squared residual of a step of Heun's, in units of its noise.

    Heun's second stage only corrects the target, or the drift would learn to shrink the noise.
    The last steps are Euler's, since no drift makes Heun's close in on a point as fast as they do.
    """
    fixed = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, drift)

    def residual(node: Array, row: Array, signs: Array) -> Point:
        frame = jax.tree.map(lambda leaf: leaf[row], data.frames)
        s, after = data.grid[node], data.grid[node + 1]
        offset = data.paths[row, node] - drift.origin(s, frame)
        move = data.paths[row, node + 1] - drift.origin(after, frame) - offset
        h, slope = after - s, drift.relative(s, offset, frame)
        first, scatter = jax.lax.stop_gradient(slope), data.sigma * jnp.sqrt(h)
        ahead = offset + h * first + scatter * signs
        correction = h / 2 * (fixed.relative(after, ahead, frame) - first)
        return (move - h * slope - jnp.where(h < _LONGEST * (1 - s), correction, 0)) / scatter

    signs = jr.rademacher(key, (*batch.rows.shape, drift.dim), jnp.float32)
    return jnp.mean(jax.vmap(jax.vmap(residual, (None, 0, 0)))(*batch, signs) ** 2)


def _networks(drift: Drift) -> _Networks:
    return drift.network, cast(PriorTerm, drift.prior_term).network


class ControlMatching(eqx.Module):
    """Learns what a control adds to the prior, by the likelihood of the paths' increments.

    Attributes:
        networks: Those to begin with: of the drift, and of the gain on the prior.
        solver_steps: The user's; None takes those of the paths.
    """

    networks: _Networks
    descent: AveragedDescent
    solver_steps: int | None

    def __call__(
        self,
        problem: Problem,
        pairs: Pairs,
        bridges: SteeredPaths,
        previous: GuidedSDE | None,
        key: PRNGKeyArray,
    ) -> Regressed:
        """`bridges` are some paths of each pair, in forward time."""
        prior, positions = problem.control.prior, bridges.positions[:, :, :: problem.order]
        paths = positions.reshape(-1, *positions.shape[2:])
        pair = np.arange(len(positions)).repeat(positions.shape[1])
        frames, steps = jax.tree.map(lambda leaf: leaf[pair], pairs.frames), paths.shape[1] - 1
        own = in_own_time(prior, problem.direction)
        baseline, fields = _tables(paths, frames, own, float(problem.sigma))
        networks = self.networks
        if previous is not None and previous.learned.is_steered:
            earlier = cast(Drift, previous.learned)
            networks, fields["gain"] = _networks(earlier), cast(PriorTerm, earlier.prior_term).gain
        term = PriorTerm(networks[1], **fields, steps=self.solver_steps or steps, prior=own)
        drift = Drift(
            networks[0],
            np.array(True),
            baseline=baseline,
            anchoring=pairs.anchoring,
            prior_term=term,
        )

        data = _Increments(drift, paths, frames, step_grid(steps), problem.sigma)
        networks, losses, taken = self.descent(networks, data, pairs.is_validation[pair], key)
        drift = to_host(eqx.tree_at(_networks, drift, networks))
        return Regressed(problem.sde(drift, prior), losses, taken)
