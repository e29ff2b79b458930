"""Simulates sets of particles, controlled or not."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.checks import check_finite
from .._arrays.compilation import compiled
from .._arrays.devices import (
    block_rows,
    map_blocks,
    outputs_stay,
    replicate,
    shard_rows,
    to_devices,
    to_host,
)
from .._arrays.types import (
    AnyArray,
    Direction,
    HostPaths,
    HostPoints,
    HostTimes,
    Indices,
    Points,
    Sigma,
    Time,
    is_traced,
)
from .._data.encoding import Encoded
from .._data.marginal import Marginal
from .._reference.grids import step_grid
from .._reference.population import depends_on_population, live_drift
from .anchoring import Markov
from .closed_form import ClosedForm
from .drift import AbstractDrift, Drift
from .guided import GuidedSDE
from .networks import cheapest_form
from .router import AbstractRouter, Itinerary, draw_block
from .solve import Readout, solve

SIMULATION_BLOCK = 1024


def _exact_paths(
    drift: Drift, sigma: Sigma, starts: Points, readout: Readout, key: PRNGKeyArray
) -> Float[Array, "n times dim"]:
    """Given its two ends, a path of the Schrödinger bridge is a Brownian bridge."""
    ends = cast(ClosedForm, drift.closed_form).sample(starts, key)
    if drift.constants is not None:
        ends = jnp.where(drift.constants.mask[None], 0, ends)
    at_nodes = jnp.stack([starts, ends], axis=1)[:, readout.nodes]
    return readout(at_nodes, step_grid(1), sigma, jr.fold_in(key, 2))


@compiled
def simulate_block(
    drift: AbstractDrift,
    drawn: Itinerary | None,
    live: GuidedSDE | None,
    sigma: Sigma,
    x: Points,
    conditions: Encoded | None,
    grid: Float[AnyArray, " nodes"],
    readout: Readout,
    key: PRNGKeyArray,
    solver: diffrax.AbstractSolver | None,
    mesh: Mesh | None,
) -> Float[Array, "n times dim"]:
    """The compiled simulation. It knows no direction unless `live`, so both share one trace.

    Without a solver, it draws from the drift's closed form.
    """
    x, conditions, drawn = shard_rows((x, conditions, drawn), mesh)
    drift = dataclasses.replace(drift, network=cheapest_form(drift.network, len(x) * len(grid)))
    frames = drawn or drift.frames(x, conditions)
    last_start = grid[-2]

    def origins(s: Time) -> Points:
        return jax.vmap(drift.origin, (None, 0))(s, frames)

    def field(s: Time, offsets: Points) -> Points:
        s = jnp.minimum(s, last_start)  # Heun looks at s = 1, where a drift may be singular.
        relative = jax.vmap(drift.relative, (None, 0, 0))(s, offsets, frames)
        if live is None:
            return relative
        # The control stays as learned, against the frozen field; only the prior goes live.
        t, sign = (s, 1) if live.direction == "forward" else (1 - s, -1)
        y, prior = origins(s) + offsets, live.prior
        frozen = jax.vmap(lambda point: prior(t, point))(y).astype(y.dtype)
        return relative + sign * (live_drift(prior, t, y) - frozen)

    starts = x - origins(grid[0])
    if solver is None:
        offsets = _exact_paths(cast(Drift, drift), sigma, starts, readout, key)
    else:
        arguments = (field, drift.diffusion or sigma, starts, grid, readout, solver)
        offsets = drift.redrawn(functools.partial(solve, *arguments), key)
    paths = offsets + jax.vmap(origins, out_axes=1)(readout.times)
    if drift.starts_at_prediction:
        jumps = frames.first - frames.last
        return replicate(paths - (1 - readout.times)[None, :, None] * jumps[:, None], mesh)
    # At the start, return x itself, free of the round trip's rounding.
    return replicate(jnp.where(readout.times[None, :, None] == 0, x[:, None], paths), mesh)


def simulate_guided(
    sde: GuidedSDE,
    sigma: Sigma,
    x: Points,
    own_times: Float[AnyArray, " times"],
    key: PRNGKeyArray,
    *,
    solver: diffrax.AbstractSolver,
    steps: int,
    mesh: Mesh | None,
    live: bool = False,
    block: int | None = None,
    conditions: Encoded | None = None,
    always_steps: bool = False,
    in_training: bool = False,
) -> Float[AnyArray, "n times dim"]:
    """Standard paths at the direction's own times, in blocks unless the particles interact."""
    is_exact = sde.learned.closed_form is not None and not always_steps
    grid = step_grid(1 if is_exact else steps)
    readout = Readout.of(grid, own_times)
    live = live and depends_on_population(sde.prior)
    # Few distinct block sizes mean few compilations.
    size = block or min(block_rows(SIMULATION_BLOCK, mesh), 1 << (len(x) - 1).bit_length())
    sde = sde if mesh is None else to_host(sde)
    learned, stepper = sde.learned.without_idle_parts(in_training), None if is_exact else solver
    router = learned.anchoring if isinstance(learned.anchoring, AbstractRouter) else None
    # A router compiles slowly, so it stays out of a loop that compiles for each readout.
    drift = learned if router is None else dataclasses.replace(learned, anchoring=Markov())
    drift, router = to_devices(drift, mesh), to_devices(router, None)

    def run(
        rows: tuple[Float[AnyArray, "block dim"], Encoded | None], key: PRNGKeyArray
    ) -> Float[Array, "block times dim"]:
        interacting, drawn = sde if live else None, None
        if router is not None:
            drawn = draw_block(router, rows[0], jr.fold_in(key, 1))
        return simulate_block(
            drift, drawn, interacting, sigma, *rows, grid, readout, key, stepper, mesh
        )

    threads = mesh is None and not is_traced(sde, sigma, readout)
    size, stays = len(x) if live else size, outputs_stay(mesh) and not in_training
    return map_blocks(run, (x, conditions), size, key, threads=threads, stays=stays)


class Simulator(eqx.Module):
    """How a fit simulates its SDEs. It runs whole blocks, so one compilation serves the model too.

    Attributes:
        sigma: The noise in each column.
        block: The rows of one simulation.
        projections: For each direction, what puts its ends on the values that their side takes.
    """

    solver: diffrax.AbstractSolver
    steps: int
    always_steps: bool
    sigma: Sigma
    block: int
    mesh: Mesh | None
    projections: dict[Direction, Callable[[HostPoints, Sigma], HostPoints]]

    def steps_for(self, sde: GuidedSDE) -> int:
        """Ours, or as many as a stiff prior needs."""
        return sde.learned.steps or self.steps

    def paths(
        self,
        sde: GuidedSDE,
        x: HostPoints,
        own_times: HostTimes,
        key: PRNGKeyArray,
        conditions: Encoded | None = None,
    ) -> HostPaths:
        filled = np.arange(max(len(x), self.block)) % len(x)
        paths = simulate_guided(
            sde,
            self.sigma,
            x[filled],
            own_times.astype(np.float32),
            key,
            solver=self.solver,
            steps=self.steps_for(sde),
            mesh=self.mesh,
            block=self.block,
            conditions=None if conditions is None else conditions[filled],
            always_steps=self.always_steps,
            in_training=True,
        )[: len(x)]
        remedy = "Raise `solver_steps`, or lower the guidance's strength or the learning rate."
        check_finite(paths, f"The {sde.direction} simulation", remedy)
        paths[:, own_times == 1] = self.projections[sde.direction](
            paths[:, own_times == 1], self.sigma
        )
        return paths

    def ends(
        self,
        sde: GuidedSDE,
        x: HostPoints,
        key: PRNGKeyArray,
        conditions: Encoded | None = None,
    ) -> HostPoints:
        """Where the SDE takes each row."""
        return self.paths(sde, x, np.ones(1), key, conditions)[:, 0]

    def carry(self, sde: GuidedSDE, side: Marginal, rows: Indices, key: PRNGKeyArray) -> HostPoints:
        """The same for rows of the side that it leaves, each under its own condition."""
        return self.ends(sde, side.rows[rows], key, side.conditions_of(rows))
