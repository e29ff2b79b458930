"""How a particle's condition moves its frame, and reaches the network."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arrays.storage import storable
from .._arrays.types import Points, is_traced
from .._regression.smooth_map import SmoothMap
from .anchoring import FixedFeatures, StraightFrame
from .encoding import Encoded, Encoding


@storable
class Conditioning(eqx.Module):
    """One direction's conditions. Its anchoring and its baseline see only offsets from the means.

    Attributes:
        near: The mean of the side that it leaves, given the condition, in the units of training.
        far: The same for the side that it reaches.
    """

    encoding: Encoding
    near: SmoothMap
    far: SmoothMap

    @property
    def width(self) -> int:
        return len(self.near.linear)

    def reversed(self) -> "Conditioning":
        return Conditioning(self.encoding, self.far, self.near)

    def without_encoding(self) -> "Conditioning":
        """For a compiled loop, which would otherwise compile anew for other labels or ranges."""
        return Conditioning(Encoding((), None), self.near, self.far)

    def centred(self, starts: Points, conditions: Encoded) -> Points:
        return starts - self.near(conditions)

    def moved(self, frames: StraightFrame, leaving: Encoded, arriving: Encoded) -> StraightFrame:
        """The frames of many centred particles, back at their own conditions' means.

        The two conditions differ only in training, where neighbouring values are paired.
        """
        xp = jnp if is_traced(frames, arriving) else np
        features = FixedFeatures(xp.hstack([frames.features.values, arriving]))  # pyright: ignore[reportAttributeAccessIssue]
        first, last = frames.first + self.near(leaving), frames.last + self.far(arriving)
        return StraightFrame(first, last, features)
