"""The decoder of the Adversarial Latent Autoencoder (Pidhorskyi, Adjeroh and Doretto, 2020)."""

import math
from collections.abc import Mapping
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.checks import as_count, as_key
from .._arrays.convert import as_model_input, as_numbers
from .._arrays.types import Data, Point
from ._batches import Images
from ._convolution import CHANNELS_LAST, Convolution, Maps, from_torch
from ._pytorch_file import read_tensors

_FIRST_FUSED_BLOCK = 5  # From resolution 128 on, upsampling is part of the convolution.


def _tensor(weights: Mapping[str, Data], name: str, *shape: int | None) -> np.ndarray:
    """One float32 tensor, checked against a shape in which None stands for any size."""
    if name not in weights:
        raise ValueError(f"The weights lack {name!r}. Pass those of an ALAE `generator_s`.")
    tensor = as_numbers(weights[name], name).astype(np.float32)
    sizes = zip(shape, tensor.shape, strict=False)
    if tensor.ndim != len(shape) or any(wanted not in (None, size) for wanted, size in sizes):
        raise ValueError(
            f"The weight {name!r} has shape {tensor.shape}, where the layers around it need "
            f"{shape}. Pass the weights of one ALAE `generator_s`."
        )
    return tensor


def _blur(x: Maps) -> Maps:
    x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
    x = x[:, :-2] + 2 * x[:, 1:-1] + x[:, 2:]
    return (x[:, :, :-2] + 2 * x[:, :, 1:-1] + x[:, :, 2:]) / 16


class _Upsampling(eqx.Module):
    """Doubles the resolution, as a transposed convolution with stride 2 and a blur."""

    kernel: Float[Array, "4 4 inputs outputs"]

    def __init__(self, weights: Mapping[str, Data], block: int, inputs: int, outputs: int):
        name = f"decode_block.{block}.conv_1.weight"
        if block >= _FIRST_FUSED_BLOCK:
            # A transposed convolution is a plain one, flipped, over an input spaced with zeros.
            kernel = _tensor(weights, name, inputs, outputs, 3, 3).transpose(2, 3, 0, 1)[::-1, ::-1]
        else:
            kernel = _tensor(weights, name, outputs, inputs, 3, 3).transpose(2, 3, 1, 0)
        # Summing four shifts of the kernel is the same as repeating each input pixel 2×2 times.
        wide = np.pad(kernel, ((1, 1), (1, 1), (0, 0), (0, 0)))
        self.kernel = jnp.asarray(wide[1:, 1:] + wide[:-1, 1:] + wide[1:, :-1] + wide[:-1, :-1])

    def __call__(self, x: Maps) -> Maps:
        doubled = jax.lax.conv_general_dilated(
            x, self.kernel, (1, 1), [(2, 2), (2, 2)], (2, 2), dimension_numbers=CHANNELS_LAST
        )
        return _blur(doubled)


class _Styling(eqx.Module):
    """Noise, bias, activation and instance norm, then a gain and a shift set by the latent."""

    noise_weight: Float[Array, "1 1 1 channels"]
    bias: Float[Array, "1 1 1 channels"]
    style_weight: Float[Array, "styles dim"]
    style_bias: Float[Array, " styles"]
    block: int = eqx.field(static=True)

    def __init__(self, weights: Mapping[str, Data], block: int, half: int, channels: int, dim: int):
        def tensor(name: str, *shape: int) -> Array:
            return jnp.asarray(_tensor(weights, f"decode_block.{block}.{name}", *shape))

        self.noise_weight = tensor(f"noise_weight_{half}", 1, channels, 1, 1).reshape(1, 1, 1, -1)
        self.bias = tensor(f"bias_{half}", 1, channels, 1, 1).reshape(1, 1, 1, -1)
        self.style_weight = tensor(f"style_{half}.weight", 2 * channels, dim)
        self.style_bias = tensor(f"style_{half}.bias", 2 * channels)
        self.block = block

    def __call__(self, x: Maps, latent: Point, key: PRNGKeyArray | None) -> Maps:
        if key is None:
            # ALAE's stand-in for the mean effect that noise has through the activation.
            q = math.sqrt(self.block + 1)
            x += 0.8 * q / math.sqrt(2 * math.pi) * jnp.exp(-(x**2) / (2 * q**2))
        else:
            x += self.noise_weight * jr.normal(key, (*x.shape[:3], 1), x.dtype)
        x = jax.nn.leaky_relu(x + self.bias, 0.2)
        x = (x - x.mean((1, 2), keepdims=True)) / jnp.sqrt(x.var((1, 2), keepdims=True) + 1e-8)
        gain, shift = (self.style_weight @ latent + self.style_bias).reshape(2, 1, 1, 1, -1)
        return x * (gain + 1) + shift


class ALAEDecoder(eqx.Module):
    """ALAE's style-based decoder. It has no encoder: FFHQ's latents come from `read_ffhq`.

    It matches the reference implementation on random weights. The published weights were not tried.
    """

    _start: Maps
    _layers: list[tuple[_Upsampling | Convolution | None, _Styling]]
    _to_rgb: Convolution

    def __init__(self, weights: Mapping[str, Data]):
        """Builds the decoder, with every size read from the shapes of the weights.

        Args:
            weights: The state dictionary of a `generator_s`, with names such as `const` and
                `decode_block.0.conv_2.weight`.
        """
        self._start = jnp.asarray(_tensor(weights, "const", 1, None, 4, 4).transpose(0, 2, 3, 1))
        dim = _tensor(weights, "decode_block.0.style_1.weight", None, None).shape[1]
        last = max(int(name.split(".")[1]) for name in weights if name.startswith("decode_block."))
        inputs, layers = self._start.shape[-1], []
        for block in range(last + 1):
            prefix = f"decode_block.{block}"
            width = _tensor(weights, f"{prefix}.bias_1", 1, None if block else inputs, 1, 1).size
            first = _Upsampling(weights, block, inputs, width) if block else None
            second = from_torch(_tensor(weights, f"{prefix}.conv_2.weight", width, width, 3, 3))
            layers.append((first, _Styling(weights, block, 1, width, dim)))
            layers.append((second, _Styling(weights, block, 2, width, dim)))
            inputs = width
        self._layers = layers
        weight = _tensor(weights, f"to_rgb.{last}.to_rgb.weight", None, inputs, 1, 1)
        bias = _tensor(weights, f"to_rgb.{last}.to_rgb.bias", len(weight))
        self._to_rgb = from_torch(weight, bias)

    @classmethod
    def load(cls, path: str | Path) -> "ALAEDecoder":
        """Reads the decoder from an ALAE checkpoint, without PyTorch and running no code from it.

        Args:
            path: A file from `torch.save`, in its zip or its legacy format, that holds the decoder
                under `["models"]["generator_s"]`.
        """
        return cls(read_tensors(path, ("models", "generator_s")))

    def __call__(
        self, latent: Point, *, key: PRNGKeyArray | None = None
    ) -> Float[Array, "side side channels"]:
        """The network's own output for one latent: about −1 to 1, unclipped, and differentiable."""
        latent, x = jnp.asarray(latent, jnp.float32), self._start
        for index, (convolve, style) in enumerate(self._layers):
            x = x if convolve is None else convolve(x)
            x = style(x, latent, None if key is None else jr.fold_in(key, index))
        return self._to_rgb(x)[0]

    def decode(
        self, latents: Data, *, key: PRNGKeyArray | None = None, size: int | None = None
    ) -> Images:
        """Maps (n, dim) latents to images, clipped to [0, 1].

        Args:
            latents: The latents.
            key: A JAX random key for the noise that adds fine detail. Without one there is none.
            size: The side to resize each image to. At FFHQ's own 1,024, an image takes 12 MB.
        """
        dim = self._layers[0][1].style_weight.shape[1]
        latents = np.asarray(as_model_input(latents, "latents", dim))
        size = None if size is None else as_count(size, "size")
        keys = [None] * len(latents) if key is None else jr.split(as_key(key), len(latents))
        return np.stack([_image(self, w, k, size) for w, k in zip(latents, keys, strict=True)])


@eqx.filter_jit
def _image(
    decoder: ALAEDecoder, latent: Point, key: PRNGKeyArray | None, size: int | None
) -> Float[Array, "side side channels"]:
    image = jnp.clip((decoder(latent, key=key) + 1) / 2, 0, 1)
    if size is None:
        return image
    return jax.image.resize(image, (size, size, image.shape[-1]), "linear").clip(0, 1)
