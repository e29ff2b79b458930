"""Latent spaces: encode data to vectors, bridge the vectors, and decode the result."""

from ._base import AbstractLatentSpace
from ._linear import LinearLatent
from ._rank import RankLatent

__all__ = ["AbstractLatentSpace", "LinearLatent", "RankLatent"]
