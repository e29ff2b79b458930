"""The learned drift: a Gaussian baseline in closed form, plus a network for what that leaves."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._arrays.storage import storable
from .._arrays.types import Point, Time
from .regression import Regression
from .router import Itinerary, Outline, Router
from .times import EDGE, look_up

DriftKind: TypeAlias = Literal["markov", "anchored", "remainder", "routed"]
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
    """

    mean: Float[Any, "*times dim"]
    std: Float[Any, "*times dim"]
    velocity: Float[Any, "*times dim"]
    pull: Float[Any, "*times dim"]
    scatter: Float[Any, "*times dim"]
    low: Float[Any, "*times dim"]
    high: Float[Any, "*times dim"]
    stiffness: Float[Any, "*times dim"]

    def restoring(self, standardised: Float[Array, "*times dim"]) -> Float[Array, "*times dim"]:
        """The drift, less the mean's velocity, at this many standard deviations from the mean."""
        return self.pull / self.std * standardised


class Frame(eqx.Module):
    """A particle's own moving origin, and what the network may know of where it started."""

    first: Float[Any, "*n dim"]
    last: Float[Any, "*n dim"]
    features: Float[Any, "*n features"]

    def position(self, s: Time) -> Point:
        return self.first + s * (self.last - self.first)

    def velocity(self, s: Time) -> Point:
        return self.last - self.first


def features_at(
    features: Float[Array, " features"] | Outline, s: Time
) -> Float[Array, " features"]:
    """What the network sees at time `s` of one particle's frame."""
    return features.at(s) if isinstance(features, Outline) else features


@storable
class Anchoring(eqx.Module):
    """How a drift depends on a particle's start a, through a regression T of end on start.

    - "markov": not at all.
    - "anchored": the network sees a, and the offset from the line between a and T(a).
    - "remainder": the particle is moved by T(a) − a, while the network carries it from T(a) to
      the other side. It sees only the position along that second leg.
    """

    kind: str = eqx.field(static=True)
    regressions: tuple[Regression, ...]  # T is their sum.

    def input_size(self, dim: int) -> int:
        """The length of the network's input."""
        return 2 * dim if self.kind == "anchored" else dim

    def frame(self, start: Point, key: PRNGKeyArray | None = None) -> Frame:
        """One particle's frame. It follows from the start alone; only a `Router` needs the key."""
        guesses = [regression(start) for regression in self.regressions]
        return self.frames(start, sum(guesses, jnp.zeros_like(start)))

    def frames(self, start: Float[Any, "*n dim"], guess: Float[Any, "*n dim"] | None) -> Frame:
        """The frames of particles for which T is already known."""
        zero, nothing = 0 * start, start[..., :0]
        if not self.regressions or guess is None:
            return Frame(zero, zero, nothing)
        if self.kind == "remainder":
            return Frame(start - guess, zero, nothing)
        inputs = self.regressions[0]
        unit = inputs.scale / start.shape[-1] ** 0.5
        return Frame(start, guess, (start - inputs.centre) / unit)


@storable
class Drift(eqx.Module):
    """The whole drift of one direction, prior included, in its own time s from 0 to 1.

    A network that did not beat the baseline on held-back rows would add only noise, and is skipped.
    """

    network: Network
    uses_network: Bool[Any, ""]
    baseline: Baseline
    anchoring: Anchoring | Router

    def origin(self, s: Time, frame: Frame | Itinerary) -> Point:
        """The point that moves with the bridges' mean, as this particle sees it."""
        return look_up(self.baseline.mean, s) + frame.position(s)

    def relative(self, s: Time, offset: Point, frame: Frame | Itinerary) -> Point:
        """The drift of the offset from `origin`.

        Solvers integrate this, so the mean path, however curved, costs them no accuracy.
        """
        baseline = look_up(self.baseline, s)

        def with_network() -> Point:
            # Beyond the bridges a network only guesses; the exact drift is the nearest bridge's.
            inside = jnp.clip(offset, baseline.low, baseline.high)
            inputs = inside / baseline.std
            output = self.network(s, jnp.concatenate([inputs, features_at(frame.features, s)]))
            learned = baseline.restoring(inputs) + baseline.scatter * output.astype(offset.dtype)
            return learned - baseline.stiffness * (offset - inside)

        return jax.lax.cond(
            self.uses_network, with_network, lambda: baseline.restoring(offset / baseline.std)
        )

    def __call__(self, s: Time, x: Point, frame: Frame | Itinerary) -> Point:
        travel = look_up(self.baseline.velocity, s) + frame.velocity(s)
        return travel + self.relative(s, x - self.origin(s, frame), frame)

    def mean_over(self, s: Time, x: Point, itineraries: Itinerary) -> Point:
        """The mean drift of the bridges along these itineraries, given that one is at `x`."""
        baseline = look_up(self.baseline, s)

        def along(itinerary: Itinerary) -> tuple[Float[Array, ""], Point]:
            offset = x - self.origin(s, itinerary)
            drift = baseline.velocity + itinerary.velocity(s) - offset / jnp.maximum(1 - s, EDGE)
            return -jnp.sum((offset / baseline.std) ** 2) / 2, drift

        log_weights, drifts = jax.vmap(along)(itineraries)
        return jax.nn.softmax(log_weights) @ drifts
