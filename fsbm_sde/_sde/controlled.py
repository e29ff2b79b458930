"""A drift that is the prior's own plus a control, which pushes only where the noise does."""

# pyright: reportIncompatibleVariableOverride=false
import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.compilation import exact_products, usual_products
from .._arrays.devices import to_host
from .._arrays.storage import storable
from .._arrays.types import AnyArray, Direction, Point, Time
from .._reference.coordinates import along_last_axis
from .._reference.diffusion import Diffusion, Increment
from .._reference.grids import look_up_step
from .._reference.noise import AbstractNoise
from .._reference.priors import AbstractPrior
from .anchoring import AbstractAnchoring, AbstractFrame, Conditioning
from .drift import AbstractDrift, Network, Paths, Solve

Observed = Float[AnyArray, "*n observed"]
Levers = Float[AnyArray, "*n 2 channels"]

_SHARPNESS = 4.0  # A barrier is far narrower than the region that the paths cover.
_TRIES = 3
_FURTHEST, _FORCE = 6.0, 3.0


def observed(diffusion: Diffusion, s: Time, x: Point, frame: AbstractFrame) -> Observed:
    """What a control sees: the place, what the particle remembers, and the prior's flow.

    The flow and its own rate of change measure the distance from a slow manifold. Feedback on them
    holds a particle there, even where the flow backwards is unstable.
    """
    flow, slope = jax.linearize(lambda y: diffusion.flow(s, y), x)
    memory, embedded = frame.features.at(s), diffusion.space.embedded
    known = [embedded(frame.first), embedded(frame.last), memory] * bool(len(memory))
    turn = slope(flow)
    return jnp.concatenate([embedded(x), *known, flow, jnp.where(jnp.isfinite(turn), turn, 0)])


def levers(diffusion: Diffusion, s: Time, x: Point) -> Levers:
    """The controls that would undo the prior. A bridge may cancel it in places, or reverse it."""
    return jnp.stack([diffusion.cancelling(s, x), diffusion.steadying(s, x)])


@storable
class Feedback(eqx.Module):
    """The linear part of a control. Each field is a table over the paths' steps, or one row of it.

    Attributes:
        mean: Of what the control sees.
        whitening: Makes that uncorrelated, each value given the ones before it.
        bound: The greatest whitened values that the feedback heeds.
        gains: From those values to the control; and `offset`, the control at their mean.
        size: The unit of the network's output.
    """

    mean: Float[AnyArray, "*steps observed"]
    whitening: Float[AnyArray, "*steps observed observed"]
    bound: Float[AnyArray, "*steps observed"]
    gains: Float[AnyArray, "*steps observed channels"]
    offset: Float[AnyArray, "*steps channels"]
    size: Float[AnyArray, "*steps channels"]

    def whitened(self, seen: Observed) -> Observed:
        return jnp.clip((seen - self.mean) @ self.whitening, -self.bound, self.bound)


@storable
class ControlledDrift(AbstractDrift):
    """f + g u forwards. The control u is a linear feedback, plus a network for what that leaves.

    Attributes:
        diffusion: A model keeps it without its prior and its noise, which each simulation makes
            anew from the user's own.
        centre: The paths' mean place over all times; and `scale`, their standard deviation.
        arrivals: The centre and the half width of the box in which paths end. See `redrawn`.
        solver_steps: The solver's steps that the prior's stiffness needs.
    """

    network: Network
    feedback: Feedback
    centre: Float[AnyArray, " place"]
    scale: Float[AnyArray, " place"]
    arrivals: Float[AnyArray, "2 dim"]
    diffusion: Diffusion
    anchoring: AbstractAnchoring
    conditioning: Conditioning | None
    solver_steps: int = eqx.field(static=True)

    uses_network: ClassVar[bool] = True
    closed_form: ClassVar[None] = None
    starts_at_prediction: ClassVar[None] = None
    bends: ClassVar[None] = None

    @property
    def dim(self) -> int:
        return len(self.diffusion.space.periods)

    @property
    def steps(self) -> int:
        return self.solver_steps

    @property
    def input_size(self) -> int:
        return len(self.centre) + self.feedback.mean.shape[1] + 2 * len(self.diffusion.channels)

    @property
    def output_size(self) -> int:
        return 3 * len(self.diffusion.channels)

    def under(
        self, prior: AbstractPrior | None, noise: AbstractNoise | None, direction: Direction
    ) -> "ControlledDrift":
        diffusion = dataclasses.replace(self.diffusion, prior=prior, noise=noise)
        return dataclasses.replace(self, diffusion=diffusion)

    def typical_places(self) -> Float[np.ndarray, "3 dim"]:
        means, space = np.asarray(self.feedback.mean), to_host(self.diffusion.space)
        return space.located(means[len(means) * np.arange(1, 4) // 4, : len(self.centre)])

    def redrawn(self, solve: Solve, key: PRNGKeyArray) -> Paths:
        """The exact SDE ends where its bridges did, so a path that ends far off is drawn again.

        A learned control loses a few where the flow is unstable, and cannot bring them back.
        """

        def again(paths: Paths, is_lost: Array, key: PRNGKeyArray) -> tuple[Paths, Array]:
            new, ends = solve(key)
            arrives = (
                jnp.abs(self.diffusion.space.shortest(ends - self.arrivals[:1]))
                <= self.arrivals[1:]
            )
            return jnp.where(is_lost[:, None, None], new, paths), is_lost & ~arrives.all(1)

        def attempt(state: tuple[Paths, Array], key: PRNGKeyArray) -> tuple[tuple, None]:
            return jax.lax.cond(state[1].any(), again, lambda *same: same[:2], *state, key), None

        blank = jnp.zeros_like(jax.eval_shape(solve, key)[0])
        return jax.lax.scan(attempt, (blank, jnp.ones(len(blank), bool)), jr.split(key, _TRIES))[0][
            0
        ]

    def origin(self, s: Time, frame: AbstractFrame) -> Point:
        return jnp.zeros(self.dim, jnp.float32)

    def relative(self, s: Time, offset: Point, frame: AbstractFrame) -> Point:
        push = self.diffusion.matrix(s, offset) @ self.control(s, offset, frame)
        return self.diffusion.drift(s, offset) + push

    @exact_products
    def __call__(self, s: Time, x: Point, frame: AbstractFrame) -> Point:
        return self.relative(s, x, frame)

    def control(self, s: Time, x: Point, frame: AbstractFrame) -> Increment:
        """u, with one value for each Brownian motion."""
        feedback, seen = look_up_step(self.feedback, s), observed(self.diffusion, s, x, frame)
        whitened = feedback.whitened(seen)
        known = levers(self.diffusion, s, x)
        inputs = self.inputs(seen, whitened, known)
        linear = feedback.offset + whitened @ feedback.gains
        control = linear + correction(self.network, s, inputs, feedback.size, known)
        return jnp.where(jnp.any(self.diffusion.matrix(s, x) != 0, axis=0), control, 0)

    def effort(self, t: Time, x: Point, frame: AbstractFrame, prior: AbstractPrior) -> Increment:
        return self.diffusion.sigma * self.control(t, x, frame)

    def inputs(
        self, seen: Observed, whitened: Observed, levers: Levers
    ) -> Float[AnyArray, "*n inputs"]:
        """The place and the levers in fixed units, and what is seen in the units of its time."""
        xp = np if isinstance(seen, np.ndarray) else jnp
        centre, scale = (along_last_axis(each, seen) for each in (self.centre, self.scale))
        place = _SHARPNESS * ((seen[..., : len(self.centre)] - centre) / scale).clip(-3, 3)
        forces = xp.arcsinh(levers.reshape(*seen.shape[:-1], -1) / _FORCE)
        return xp.concatenate([place, whitened.clip(-_FURTHEST, _FURTHEST), forces], axis=-1)


def correction(
    network: Network, s: Time, inputs: Float[AnyArray, " inputs"], size: Increment, levers: Levers
) -> Increment:
    """The network gives a push, and a gain on each lever."""
    with usual_products():
        outputs = network(s, inputs).astype(np.float32).reshape(3, -1)
    return size * outputs[0] + jnp.sum(outputs[1:] * levers, axis=0)
