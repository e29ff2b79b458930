"""The prior as a whole SDE, where no change of coordinates makes its noise a constant."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._arrays.compilation import compiled
from .._arrays.devices import block_rows, map_blocks
from .._arrays.storage import storable
from .._arrays.types import AnyArray, Direction, HostPoints, Point, Points, Scalar, Time, scalar
from .grids import step_grid
from .noise import AbstractNoise, Matrix, dependence, noises_at
from .population import live_drift
from .priors import AbstractPrior
from .space import StateSpace
from .stiffness import strongest_drift

Increment = Float[AnyArray, " channels"]

_SIBLINGS = 16
_TAMED, _PACE = 10.0, 30.0
_VANISHED = 0.01
_DAMPING = 0.1  # Of the usual noise. A column with less counts as one that no control can push.


@storable
class Diffusion(eqx.Module):
    """dX = f ds + g dW in one direction's own time s, and in standard coordinates.

    Backwards, the drift is −f + Σₖ (gₖ·∇)gₖ over the channels gₖ. With that drift a forward path is
    retraced exactly by its own Brownian increments, reversed.

    Attributes:
        sigma: The size of the noise: its root mean square over the columns that have any.
        strongest: A bound far above any drift that the samples meet. It keeps strays finite.
        channels: The columns of the user's g that are not always zero.
        is_additive: Whether g is the same at every place.
        sign: 1 forwards and −1 backwards. Both directions share one compilation.
    """

    prior: AbstractPrior
    noise: AbstractNoise
    space: StateSpace
    sigma: Scalar
    strongest: Scalar
    channels: tuple[int, ...] = eqx.field(static=True)
    is_additive: bool = eqx.field(static=True)
    sign: Scalar = dataclasses.field(default_factory=lambda: scalar(1))

    @classmethod
    def of(
        cls,
        prior: AbstractPrior,
        noise: AbstractNoise,
        space: StateSpace,
        sigma: float,
        x: HostPoints,
    ) -> "Diffusion":
        """For paths about the rows `x`."""
        on_time, on_place = dependence(noise, x.shape[1])
        g = np.asarray(noises_at(noise, np.zeros(1, np.float32), x[:1]))[0]
        channels = tuple(np.flatnonzero(g.any(0) | on_time | on_place).tolist())
        strongest = _TAMED * (strongest_drift(prior, x) + _PACE * (sigma + x.std(0).max()))
        return cls(prior, noise, space, scalar(sigma), scalar(strongest), channels, not on_place)

    def towards(self, direction: Direction) -> "Diffusion":
        return dataclasses.replace(self, sign=scalar(1 if direction == "forward" else -1))

    def forward_time(self, s: Time) -> Time:
        return jnp.where(self.sign > 0, s, 1 - s)

    def matrix(self, s: Time, x: Point) -> Matrix:
        """g. Outside its domain there is no noise, and the drift brings a particle back."""
        g = self.noise(self.forward_time(s), self.space.reflected(x))
        g = g if g.shape[1] == len(self.channels) else g[:, np.array(self.channels)]
        return jnp.where(jnp.isfinite(g), g, 0)

    def noise_drift(self, s: Time, x: Point) -> Point:
        """Σₖ (gₖ·∇)gₖ: twice what Itô's drift has beyond Stratonovich's."""
        if self.is_additive:
            return jnp.zeros_like(x)
        g, slope = jax.linearize(lambda y: self.matrix(s, y), x)
        drift = jnp.einsum("kik->i", jax.vmap(slope, 1)(g))
        return jnp.where(jnp.isfinite(drift), drift, 0)

    def flow(self, s: Time, x: Point) -> Point:
        """f, or backwards −f."""
        f = jnp.asarray(self.prior(self.forward_time(s), self.space.reflected(x)), x.dtype)
        return self.sign * jnp.clip(f, -self.strongest, self.strongest)

    def drift(self, s: Time, x: Point) -> Point:
        return self.flow(s, x) + (1 - self.sign) / 2 * self.noise_drift(s, x)

    def cancelling(self, s: Time, x: Point) -> Increment:
        """About g⁺f: the control that would match the drift, as far as any can."""
        g = self.matrix(s, x)
        return g.T @ (self.flow(s, x) / (jnp.sum(g**2, axis=1) + (_DAMPING * self.sigma) ** 2))

    def steadying(self, s: Time, x: Point) -> Increment:
        """The same for the rate at which the drift changes in the columns that have no noise."""
        g, (flow, slope) = self.matrix(s, x), jax.linearize(lambda y: self.flow(s, y), x)
        damping = (_DAMPING * self.sigma) ** 2
        lever, is_still = jax.vmap(slope, 1, 1)(g), damping / (jnp.sum(g**2, axis=1) + damping)
        return jnp.nan_to_num(
            lever.T @ (is_still * slope(flow) / (jnp.sum(lever**2, axis=1) + damping))
        )

    def step(self, s: Time, h: Time, x: Point, increment: Increment) -> Point:
        """Forwards: Heun's step for the drift, and Itô's for the noise."""
        slope = self.flow(s, x)
        ahead = x + h * slope + self.matrix(s + h / 2, x) @ increment
        return self.space.reflected(ahead + h / 2 * (self.flow(s + h, ahead) - slope))


@eqx.filter_jit
def stays_positive(prior: AbstractPrior, noise: AbstractNoise, x: Points) -> Bool[Array, " dim"]:
    """The columns in which no row is negative, and at whose zero only an upward drift is left."""
    some, ts = x[:_SIBLINGS], jnp.linspace(0, 1, len(x[:_SIBLINGS]), dtype=jnp.float32)
    usual = jnp.nanmean(jnp.sum(jax.vmap(noise)(ts, some + (some == 0)) ** 2, axis=2), axis=0)

    def keeps_off_zero(column: Array) -> Array:
        edge = some.at[:, column].set(0)
        left = jnp.sum(jax.vmap(noise)(ts, edge)[:, column] ** 2, axis=1)
        is_upward = live_drift(prior, ts[len(ts) // 2], edge)[:, column] >= 0
        return jnp.all(is_upward & (left < _VANISHED**2 * usual[column]))

    return jax.lax.map(keeps_off_zero, jnp.arange(x.shape[1])) & jnp.all(x >= 0, axis=0)


@compiled
def _free_ends(
    diffusion: Diffusion, x: Points, grid: Float[AnyArray, " nodes"], key: PRNGKeyArray
) -> Float[Array, "n siblings dim"]:
    """Half of the paths from a start mirror the others' noise, which sharpens their mean."""
    starts, shape = x.repeat(_SIBLINGS, axis=0), (len(x), _SIBLINGS // 2, len(diffusion.channels))

    def advance(y: Points, inputs: tuple[Time, Time, PRNGKeyArray]) -> tuple[Points, None]:
        t, h, key = inputs
        noise = jnp.sqrt(h) * jr.normal(key, shape, jnp.float32)
        noise = jnp.concatenate([noise, -noise], axis=1).reshape(len(y), -1)
        return jax.vmap(diffusion.step, (None, None, 0, 0))(t, h, y, noise), None

    steps = (grid[:-1], jnp.diff(grid), jr.split(key, len(grid) - 1))
    return jax.lax.scan(advance, starts, steps)[0].reshape(len(x), _SIBLINGS, -1)


@compiled
def free_paths(
    diffusion: Diffusion, x: Points, grid: Float[AnyArray, " nodes"], key: PRNGKeyArray
) -> tuple[Float[Array, "n nodes dim"], Float[Array, "n steps channels"]]:
    """One path from each start, and its increments."""
    lengths, shape = jnp.diff(grid), (len(x), len(grid) - 1, len(diffusion.channels))
    increments = jnp.sqrt(lengths)[None, :, None] * jr.normal(key, shape, jnp.float32)

    def path(start: Point, increments: Array) -> Array:
        def advance(y: Point, inputs: tuple[Time, Time, Increment]) -> tuple[Point, Point]:
            return (ahead := diffusion.step(*inputs[:2], y, inputs[2])), ahead

        return jnp.vstack(
            [start, jax.lax.scan(advance, start, (grid[:-1], lengths, increments))[1]]
        )

    return jax.vmap(path)(x, increments), increments


class FreeEnds(NamedTuple):
    """Where the prior takes some starts, with no control. Angles count their whole turns.

    Attributes:
        means: For each start.
        covariance: About those means, and over all the starts.
    """

    means: HostPoints
    covariance: Float[np.ndarray, "dim dim"]

    @classmethod
    def of(
        cls, diffusion: Diffusion, x: HostPoints, steps: int, key: PRNGKeyArray, until: float = 1.0
    ) -> "FreeEnds":
        grid = until * step_grid(steps)
        ends = map_blocks(
            lambda block, key: _free_ends(diffusion, block, grid, key),
            x,
            block_rows(256),
            key,
            threads=True,
        ).astype(np.float64)
        ends = np.where(np.isfinite(ends), ends, x[:, None])
        offsets = (ends - ends.mean(1, keepdims=True)).reshape(-1, x.shape[1])
        return cls(ends.mean(1), offsets.T @ offsets / len(offsets))
