"""The score and the probability flow, which a Markov bridge's two drifts give between them.

By Nelson's relation the controls add up to ggᵀ∇log p, and the flow is half the drifts' difference.
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays.compilation import compiled
from .._arrays.types import Direction, Point, Points, Scalar, Time
from .._data.encoding import Encoded
from .._reference.noise import covariance_divergence
from .anchoring import AbstractFrame
from .guided import GuidedSDE, users_drift

# The flow magnifies errors a thousandfold between two modes. Below this, float32 sets the error.
_TOLERANCE = 1e-6
_MOST_STEPS, _BLOCK = 2048, 512

Frames = tuple[AbstractFrame, AbstractFrame]


class Flow(NamedTuple):
    """In the user's space, and a time from 0 to 1.

    Attributes:
        sigma: The size of each column's noise.
        last_start: Where the last of `transport`'s steps begins. The drifts are held from there.
    """

    forward: GuidedSDE
    backward: GuidedSDE
    sigma: Point
    last_start: Time

    def _drift(self, sde: GuidedSDE, s: Time, x: Point, frame: AbstractFrame) -> Point:
        standard = functools.partial(sde._in_standard_coordinates().learned, frame=frame)
        return users_drift(standard, sde._transform, sde.direction, self.last_start, s, x)

    def _drifts(self, t: Time, x: Point, frames: Frames) -> tuple[Point, Point]:
        there, back = frames
        return self._drift(self.forward, t, x, there), self._drift(self.backward, 1 - t, x, back)

    def _frames(self, x: Points, conditions: Encoded | None) -> Frames:
        return self.forward.learned.frames(x, conditions), self.backward.learned.frames(
            x, conditions
        )

    def _score(self, t: Time, x: Point, frames: Frames) -> Point:
        total, noise = jnp.add(*self._drifts(t, x, frames)), self.forward.noise
        if noise is None:
            return total / self.sigma**2
        x = self.forward._transform.terminal.in_range(x)
        return jnp.linalg.solve(
            (g := noise(t, x)) @ g.T, total - covariance_divergence(noise, t, x)
        )

    def _solve(
        self, direction: Direction, has_volume: bool, x: Point, frames: Frames
    ) -> tuple[Point, Scalar]:
        """The end, and the logarithm of the factor by which volumes grow on the way."""
        units = jnp.where(self.sigma > 0, self.sigma, self.forward._transform.terminal.lengths)

        def velocity(s: Time, move: Point) -> Point:
            t = jnp.asarray(s if direction == "forward" else 1 - s, jnp.float32)
            half = jnp.subtract(*self._drifts(t, x + units * move, frames)) / (2 * units)
            return half if direction == "forward" else -half

        def field(s: Time, state: tuple[Point, Scalar], args: PyTree) -> tuple[Point, Scalar]:
            if not has_volume:
                return velocity(s, state[0]), jnp.float32(0)
            found, slope = jax.linearize(functools.partial(velocity, s), state[0])
            return found, jnp.trace(jax.vmap(slope)(np.eye(len(x), dtype=np.float32)))

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t0=jnp.float32(0),
            t1=jnp.float32(1),
            dt0=jnp.float32(0.01),
            y0=(jnp.zeros_like(x), jnp.float32(0)),
            stepsize_controller=diffrax.PIDController(_TOLERANCE, _TOLERANCE, dtmax=0.1),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        moves, volumes = solution.ys  # pyright: ignore[reportGeneralTypeIssues]
        is_solved = solution.result == diffrax.RESULTS.successful
        return jnp.where(is_solved, x + units * moves[0], jnp.nan), volumes[0]


@functools.partial(compiled, networks_too=True)
def scores(flow: Flow, t: Time, x: Points, conditions: Encoded | None) -> Points:
    rows = (x, flow._frames(x, conditions))
    return jax.lax.map(lambda row: flow._score(t, *row), rows, batch_size=_BLOCK)


@functools.partial(compiled, networks_too=True)
def flowed(
    flow: Flow, x: Points, conditions: Encoded | None, direction: Direction, has_volume: bool
) -> tuple[Points, Float[Array, " n"]]:
    # Filled up to whole blocks, or the solve would compile twice.
    size = -(-len(x) // -(-len(x) // _BLOCK))
    order = np.arange(-(-len(x) // size) * size) % len(x)
    rows = jax.tree.map(lambda leaf: leaf[order], (x, flow._frames(x, conditions)))
    solve = functools.partial(flow._solve, direction, has_volume)
    ends, volumes = jax.lax.map(lambda row: solve(*row), rows, batch_size=size)
    return ends[: len(x)], volumes[: len(x)]
