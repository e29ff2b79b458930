"""The kinds of drift. They differ in what a particle remembers of its start, and its condition."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays.storage import storable
from .._arrays.types import AnyArray, Point, Points, Time, is_traced
from .._data.encoding import Encoded, Encoding
from .._reference.bridge import KNOTS, GaussianBridge, basis, combine_knots
from .._stats.regression import Regression
from .._stats.smoothing_spline import SmoothingSpline


class AbstractFeatures(eqx.Module):
    """What the network sees of a particle, beside its offset."""

    @abc.abstractmethod
    def at(self, s: Time) -> Float[AnyArray, " features"]:
        """One particle's features at time `s`."""


class FixedFeatures(AbstractFeatures):
    values: Float[AnyArray, "*n features"]

    def at(self, s: Time) -> Float[AnyArray, " features"]:
        return self.values


class AbstractFrame(eqx.Module):
    """A particle's own moving origin, from `first` to `last`. Leading axes hold a batch."""

    first: eqx.AbstractVar[Float[AnyArray, "*n dim"]]
    last: eqx.AbstractVar[Float[AnyArray, "*n dim"]]
    features: eqx.AbstractVar[AbstractFeatures]

    @abc.abstractmethod
    def position(self, s: Time) -> Point:
        """Where one particle's origin is at time `s`."""

    @abc.abstractmethod
    def velocity(self, s: Time) -> Point:
        """How fast it moves then."""

    @property
    def guide(self) -> Float[AnyArray, "*n times dim"] | None:
        """The route that feedback keeps each particle beside; None for the nearest keypoint's."""
        return None

    def relative(self, bridges: GaussianBridge) -> GaussianBridge:
        """A batch of bridges, as each particle sees its own."""
        start, end = bridges.start - self.first, bridges.end - self.last
        return GaussianBridge(start, end, bridges.bend, bridges.log_width)


class StraightFrame(AbstractFrame):
    first: Float[AnyArray, "*n dim"]
    last: Float[AnyArray, "*n dim"]
    features: AbstractFeatures

    def position(self, s: Time) -> Point:
        return self.first + s * (self.last - self.first)

    def velocity(self, s: Time) -> Point:
        return self.last - self.first


class BentFrame(AbstractFrame):
    """A straight frame plus a spline, whose values at the inner knots are `bend`."""

    first: Float[AnyArray, "*n dim"]
    last: Float[AnyArray, "*n dim"]
    features: AbstractFeatures
    bend: Float[AnyArray, "*n knots dim"]

    def position(self, s: Time) -> Point:
        line = self.first + s * (self.last - self.first)
        return line + combine_knots(basis(s, KNOTS)[0], self.bend)

    def velocity(self, s: Time) -> Point:
        return self.last - self.first + combine_knots(basis(s, KNOTS)[1], self.bend)

    def relative(self, bridges: GaussianBridge) -> GaussianBridge:
        start, end = bridges.start - self.first, bridges.end - self.last
        return GaussianBridge(start, end, bridges.bend - self.bend, bridges.log_width)


def bent(
    frames: AbstractFrame, bends: SmoothingSpline | None, conditions: Encoded | None
) -> AbstractFrame:
    """The straight frames of many particles, along the mean bend under each one's condition."""
    if bends is None or conditions is None:
        return frames
    bend = bends(conditions).reshape(len(conditions), KNOTS, -1)
    return BentFrame(frames.first, frames.last, frames.features, bend)


class AbstractAnchoring(eqx.Module):
    """A kind of drift: how it gives each particle a frame.

    Attributes:
        kind: Its name as `fit`'s `drift`.
        sees_start: Whether the drift depends on where a particle set out.
        input_vectors: The length of the network's input, in multiples of the dimension.
    """

    kind: ClassVar[str]
    sees_start: ClassVar[bool]
    input_vectors: ClassVar[int]

    @abc.abstractmethod
    def frame(self, start: Point, key: PRNGKeyArray | None) -> AbstractFrame:
        """The frame of a particle that leaves from `start`. Most kinds need no key."""

    def usual_frames(self, start: Point | None) -> AbstractFrame | None:
        """For a kind that draws its frames, a fixed batch of them to average over."""
        return None


class AbstractPairedAnchoring(AbstractAnchoring):
    """A kind that is trained on the pairs of a coupling. T regresses their ends on their starts."""

    regressions: eqx.AbstractVar[tuple[Regression, ...]]  # T is their sum.

    def frame(self, start: Point, key: PRNGKeyArray | None) -> StraightFrame:
        predictions = [regression(start) for regression in self.regressions]
        return self.frames(start, sum(predictions, jnp.zeros_like(start)))

    @abc.abstractmethod
    def frames(
        self, start: Float[AnyArray, "*n dim"], prediction: Float[AnyArray, "*n dim"]
    ) -> StraightFrame:
        """The frames of particles for which T(start) is known to be `prediction`."""


@storable
class Markov(AbstractPairedAnchoring):
    """The network sees the position alone."""

    regressions: tuple[Regression, ...] = ()

    kind: ClassVar[str] = "markov"
    sees_start: ClassVar[bool] = False
    input_vectors: ClassVar[int] = 1

    def frames(
        self, start: Float[AnyArray, "*n dim"], prediction: Float[AnyArray, "*n dim"]
    ) -> StraightFrame:
        return StraightFrame(0 * start, 0 * start, FixedFeatures(start[..., :0]))


@storable
class Anchored(AbstractPairedAnchoring):
    """The network sees the start a, and the offset from the line between a and T(a)."""

    regressions: tuple[Regression, ...]

    kind: ClassVar[str] = "anchored"
    sees_start: ClassVar[bool] = True
    input_vectors: ClassVar[int] = 2

    def frames(
        self, start: Float[AnyArray, "*n dim"], prediction: Float[AnyArray, "*n dim"]
    ) -> StraightFrame:
        inputs = self.regressions[0]
        unit = inputs.scale / start.shape[-1] ** 0.5
        return StraightFrame(start, prediction, FixedFeatures((start - inputs.centre) / unit))


@storable
class Remainder(AbstractPairedAnchoring):
    """The particle is moved by T(a) − a, while the network carries it on from T(a).

    The network sees only the position along that second leg.
    """

    regressions: tuple[Regression, ...]

    kind: ClassVar[str] = "remainder"
    sees_start: ClassVar[bool] = True
    input_vectors: ClassVar[int] = 1

    def frames(
        self, start: Float[AnyArray, "*n dim"], prediction: Float[AnyArray, "*n dim"]
    ) -> StraightFrame:
        return StraightFrame(start - prediction, 0 * start, FixedFeatures(start[..., :0]))


@storable
class Conditioning(eqx.Module):
    """One direction's conditions. Its anchoring and its baseline see only offsets from the means.

    Attributes:
        initial: The mean of the side that it leaves, given the condition, in standard coordinates.
        terminal: The same for the side that it reaches.
    """

    encoding: Encoding
    initial: SmoothingSpline
    terminal: SmoothingSpline

    @property
    def width(self) -> int:
        return len(self.initial.linear)

    def reversed(self) -> "Conditioning":
        return Conditioning(self.encoding, self.terminal, self.initial)

    def without_encoding(self) -> "Conditioning":
        """For a compiled loop, which would otherwise compile anew for other labels or ranges."""
        return Conditioning(Encoding((), None), self.initial, self.terminal)

    def centred(self, starts: Points, conditions: Encoded) -> Points:
        return starts - self.initial(conditions)

    def moved(self, frames: StraightFrame, at_start: Encoded, at_end: Encoded) -> StraightFrame:
        """The frames of many centred particles, back at their own conditions' means.

        The two conditions differ only in training, where neighbouring values are paired.
        """
        xp = jnp if is_traced(frames, at_end) else np
        features = FixedFeatures(xp.hstack([frames.features.values, at_end]))  # pyright: ignore[reportAttributeAccessIssue]
        first, last = frames.first + self.initial(at_start), frames.last + self.terminal(at_end)
        return StraightFrame(first, last, features)
