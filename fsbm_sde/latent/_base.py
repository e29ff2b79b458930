"""What a latent space is."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._arrays.types import Data, HostPoints


class AbstractLatentSpace(eqx.Module):
    """A map from data to vectors and back. Subclass it to use your own autoencoder."""

    @abc.abstractmethod
    def encode(self, data: Data) -> HostPoints:
        """Maps a batch of n samples to (n, dim) latents."""

    @abc.abstractmethod
    def decode(self, latents: Data) -> Float[np.ndarray, "n ..."]:
        """Maps (n, dim) latents to a batch of n samples."""
