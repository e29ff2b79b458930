"""Draws one path from each pair's exact bridge, by a Markov chain that starts at its spline."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.spatial import KDTree

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import block_rows, map_blocks, replicate, shard_rows
from .._arrays.types import AnyArray, Scalar
from .._objective.lagrangian import ControlProblem
from .._reference.bridge import KNOTS, GaussianBridge, energy_modes
from .action import Quadrature, action, detail_width

_ACCEPTANCE = 0.6  # About the best for Langevin steps.
_JUMP_EVERY = 3
_NEIGHBOURS = 8
_RESCUERS = 32  # The neighbours whose best spline a pair may take over.
_HOPELESS = 20.0  # A way whose action is this much higher carries no mass.
_SEARCHED_COORDINATES = 6  # Among more, no pair has near neighbours anyway.
_GROUP = 64

Modes = Float[AnyArray, "n knots dim"]  # A bend, in units that make a Brownian one standard normal.


class _Chain(NamedTuple):
    modes: Modes
    energy: Float[Array, " n"]
    gradient: Modes
    log_step: Float[Array, " n"]


class _Moves(eqx.Module):
    """For each step: whether it jumps, by which of a pair's jumps, and how fast the steps adapt.

    One early jump is a rescue, from a hopeless local optimum to the best of the neighbours'.
    """

    is_jump: Bool[AnyArray, "*steps"]
    is_rescue: Bool[AnyArray, "*steps"]
    jump: Int[AnyArray, "*steps"]
    adaptation: Float[AnyArray, "*steps"]

    @classmethod
    def make(cls, steps: int) -> "_Moves":
        index = np.arange(steps, dtype=np.int32)
        is_jump, is_rescue = index % _JUMP_EVERY == _JUMP_EVERY - 1, index == _JUMP_EVERY - 1
        jump = np.where(is_rescue, 2 * _NEIGHBOURS, index // _JUMP_EVERY % (2 * _NEIGHBOURS))
        # A step that went on adapting would favour the places where it is short.
        adaptation = np.where(is_jump, 0, 2 * np.maximum(1 - 2.5 * index / steps, 0))
        return cls(is_jump, is_rescue, jump, np.float32(adaptation))


def _mode_variances(log_width: Float[Array, "n knots dim"]) -> Modes:
    """Those under the linear restoring force that gives the fitted width in the middle."""
    middle = log_width[:, KNOTS // 4 : -KNOTS // 4].mean(1, keepdims=True)
    squared_rate = 4 * jnp.maximum(jnp.exp(-4 * middle) - 1, 0)
    waves = np.pi * np.arange(1, KNOTS + 1, dtype=np.float32)[None, :, None]
    return 1 / (1 + squared_rate / waves**2)


def _total(values: Modes) -> Float[Array, " n"]:
    return values.reshape(len(values), -1).sum(1)


@compiled
def sample_block(
    problem: ControlProblem,
    fitted: GaussianBridge,
    jumps: Float[AnyArray, "n jumps knots dim"],
    moves: _Moves,
    rules: tuple[Quadrature, Quadrature],
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> GaussianBridge:
    """The compiled chain: Langevin steps of Crank–Nicolson's kind, and jumps, under Metropolis."""
    fitted, jumps = shard_rows((fitted, jumps), mesh)
    width, variances = detail_width(fitted.log_width), _mode_variances(fitted.log_width)
    to_modes = np.linalg.inv(energy_modes(KNOTS))

    def paths(modes: Modes) -> GaussianBridge:
        bend = problem.sigma * jnp.einsum("km,nmd->nkd", energy_modes(KNOTS), modes)
        return GaussianBridge(fitted.start, fitted.end, bend, width)

    def total_energy(modes: Modes) -> tuple[Scalar, Float[Array, " n"]]:
        energies = _total(modes**2) / 2 + action(problem, paths(modes), rules)
        return energies.sum(), energies

    def advance(chain: _Chain, inputs: tuple[_Moves, PRNGKeyArray]) -> tuple[_Chain, None]:
        move, (noise_key, lot_key) = inputs[0], jr.split(inputs[1])
        noise = jr.normal(noise_key, chain.modes.shape, jnp.float32)
        step = jnp.exp(chain.log_step)[:, None, None]
        pull, scatter = step * variances, jnp.sqrt(step * (2 - step) * variances)
        jump = jnp.where(move.is_rescue, 1, jnp.sign(noise[:, :1, :1])) * jumps[:, move.jump]
        shift = jnp.where(move.is_jump, jump, scatter * noise - pull * chain.gradient)
        gradient, energy = jax.grad(total_energy, has_aux=True)(chain.modes + shift)
        noise_back = (pull * gradient - shift) / scatter
        asymmetry = jnp.where(move.is_jump, 0, _total(noise_back**2 - noise**2) / 2)
        asymmetry += _HOPELESS * move.is_rescue
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(chain.energy - energy - asymmetry, 0)))
        chance = jnp.where(jnp.isfinite(_total(gradient)), chance, 0)
        taken = jr.uniform(lot_key, chance.shape, jnp.float32) < chance
        return _Chain(
            jnp.where(taken[:, None, None], chain.modes + shift, chain.modes),
            jnp.where(taken, energy, chain.energy),
            jnp.where(taken[:, None, None], gradient, chain.gradient),
            jnp.minimum(chain.log_step + move.adaptation * (chance - _ACCEPTANCE), 0),
        ), None

    # From an infinite energy the first step is taken, and is a draw about the fitted spline.
    modes = jnp.einsum("mk,nkd->nmd", to_modes, fitted.bend) / problem.sigma
    zeros = jnp.zeros(len(modes), jnp.float32)
    chain = _Chain(modes, zeros + jnp.inf, jnp.zeros_like(modes), zeros - 1)
    chain, _ = jax.lax.scan(advance, chain, (moves, jr.split(key, len(moves.jump))))
    return replicate(paths(chain.modes), mesh)


def _jump_ends(
    fitted: GaussianBridge, objectives: Float[np.ndarray, " n"], key: PRNGKeyArray
) -> Int[np.ndarray, "n jumps 2"]:
    """Two splines for each jump, which is their difference.

    Like pairs whose splines differ went different ways. Each pair gets the jumps to its own
    neighbours, and as many from elsewhere, the long ones most often. The rescue comes last.
    """
    few, rows = slice(_SEARCHED_COORDINATES), len(fitted.start)
    ends = np.hstack([fitted.start[:, few], fitted.end[:, few]])
    ranks: Any = np.minimum(np.arange(_RESCUERS) + 2, rows)
    around = np.asarray(KDTree(ends).query(ends, ranks)[1])
    beyond_straight = objectives - np.sum((fitted.end - fitted.start) ** 2, axis=1) / 2
    best = around[np.arange(rows), beyond_straight[around].argmin(1)]
    near, rescue = around[:, :_NEIGHBOURS], np.c_[np.arange(rows), best][:, None]
    own = np.stack([np.broadcast_to(np.arange(rows)[:, None], near.shape), near], axis=2)
    middles = fitted.bend[:, 1::3].astype(np.float64)
    lengths = np.sum((middles[near] - middles[:, None]) ** 2, axis=(2, 3)).ravel() + 1e-300
    others = own.reshape(-1, 2)[random.resampled(key, lengths, near.size).reshape(near.shape)]
    return np.hstack([np.stack([own, others], axis=2).reshape(rows, -1, 2), rescue])


def sample_paths(
    problem: ControlProblem,
    fitted: GaussianBridge,
    objectives: Float[np.ndarray, " n"],
    *,
    steps: int,
    key: PRNGKeyArray,
    mesh: Mesh | None = None,
) -> GaussianBridge:
    """Narrow Gaussian bridges, each about one draw from its pair's exact bridge."""
    keys, (rows, dim) = random.stream(key), fitted.start.shape
    modes = np.linalg.inv(energy_modes(KNOTS)) @ fitted.bend / np.float32(problem.sigma)
    groups = min(max(block_rows(16, mesh) // dim, 1), -(-rows // _GROUP))
    moves = _Moves.make(steps)

    def run(block: tuple[GaussianBridge, np.ndarray], key: PRNGKeyArray) -> GaussianBridge:
        bridges, ends = block
        jumps, keys = modes[ends[..., 1]] - modes[ends[..., 0]], random.stream(key)
        rules = (Quadrature.for_prior(dim, next(keys)), Quadrature.for_costs(dim, next(keys)))
        return sample_block(problem, bridges, jumps, moves, rules, key, mesh)

    blocks = (fitted, _jump_ends(fitted, objectives, next(keys)))
    return map_blocks(run, blocks, groups * _GROUP, next(keys), threads=mesh is None)
