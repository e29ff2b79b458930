"""The learned drift: a Gaussian baseline in closed form, plus a network for what that leaves."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays.storage import storable
from .._arrays.types import AnyArray, Point, Time
from .anchoring import AbstractAnchoring, AbstractFrame
from .times import EDGE, look_up

Network: TypeAlias = Callable[[Time, Float[Array, " in_size"]], Point]


@storable
class Baseline(eqx.Module):
    """The drift that gives each coordinate the bridges' mean and variance at every time.

    It also standardises the network's input and output. Each field is a table over
    `table_times()`, or one row of that.

    Attributes:
        mean: The bridges' mean.
        std: Their standard deviation.
        velocity: The mean's rate of change.
        pull: (d variance/dt − σ²) / 2, which stays finite where the variance vanishes.
        scatter: The standard deviation of the bridges' drifts about the baseline's.
        low: The least offset from the mean that the bridges reach.
        high: The greatest.
        stiffness: How fast a bridge draws a stray particle back to itself.
        mixing: The linear drift between coordinates, from and to units of `std`; or None.
    """

    mean: Float[AnyArray, "*times dim"]
    std: Float[AnyArray, "*times dim"]
    velocity: Float[AnyArray, "*times dim"]
    pull: Float[AnyArray, "*times dim"]
    scatter: Float[AnyArray, "*times dim"]
    low: Float[AnyArray, "*times dim"]
    high: Float[AnyArray, "*times dim"]
    stiffness: Float[AnyArray, "*times dim"]
    mixing: Float[AnyArray, "*times dim dim"] | None = None

    def restoring(self, standardised: Float[Array, "*times dim"]) -> Float[Array, "*times dim"]:
        """The drift, less the mean's velocity, at this many standard deviations from the mean."""
        drift = self.pull / self.std * standardised
        if self.mixing is None:
            return drift
        return drift + self.std * jnp.einsum("...a,...ab->...b", standardised, self.mixing)


@storable
class Drift(eqx.Module):
    """The whole drift of one direction, prior included, in its own time s from 0 to 1.

    A network that did not beat the baseline on held-back rows would add only noise, and is skipped.
    """

    network: Network
    uses_network: Bool[AnyArray, ""]
    baseline: Baseline
    anchoring: AbstractAnchoring

    def origin(self, s: Time, frame: AbstractFrame) -> Point:
        """The point that moves with the bridges' mean, as this particle sees it."""
        return look_up(self.baseline.mean, s) + frame.position(s)

    def relative(self, s: Time, offset: Point, frame: AbstractFrame) -> Point:
        """The drift of the offset from `origin`.

        Solvers integrate this, so the mean path, however curved, costs them no accuracy.
        """
        baseline = look_up(self.baseline, s)

        def with_network() -> Point:
            # Beyond the bridges a network only guesses; the exact drift is the nearest bridge's.
            inside = jnp.clip(offset, baseline.low, baseline.high)
            inputs = inside / baseline.std
            output = self.network(s, jnp.concatenate([inputs, frame.features.at(s)]))
            learned = baseline.restoring(inputs) + baseline.scatter * output.astype(offset.dtype)
            return learned - baseline.stiffness * (offset - inside)

        return jax.lax.cond(
            self.uses_network, with_network, lambda: baseline.restoring(offset / baseline.std)
        )

    def __call__(self, s: Time, x: Point, frame: AbstractFrame) -> Point:
        travel = look_up(self.baseline.velocity, s) + frame.velocity(s)
        return travel + self.relative(s, x - self.origin(s, frame), frame)

    def mean_over(self, s: Time, x: Point, frames: AbstractFrame) -> Point:
        """The mean drift of the bridges in these frames, given that one is at `x`."""
        baseline = look_up(self.baseline, s)

        def along(frame: AbstractFrame) -> tuple[Float[Array, ""], Point]:
            offset = x - self.origin(s, frame)
            drift = baseline.velocity + frame.velocity(s) - offset / jnp.maximum(1 - s, EDGE)
            return -jnp.sum((offset / baseline.std) ** 2) / 2, drift

        log_weights, drifts = jax.vmap(along)(frames)
        return jax.nn.softmax(log_weights) @ drifts
