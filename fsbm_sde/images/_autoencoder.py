"""A convolutional autoencoder that is small enough to train on a CPU."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm.auto import tqdm

from .._arrays import random
from .._arrays.checks import as_count, as_key, as_positive
from .._arrays.convert import as_model_input
from .._arrays.cpu_rewrites import rewritten_for_cpu
from .._arrays.types import Data, HostPoints, Points, Scalar
from .._stats.distances import spread
from .._stats.training import descend, in_stages, optimiser_state
from ..latent import AbstractLatentSpace
from ._batches import Images, as_images, map_batches
from ._batches import batch_size as inference_batch_size
from ._convolution import Convolution, Maps

_STRETCH = 10  # Steps whose images go to the device at once.
_LARGEST_GRID = 8  # Images are halved until neither side is longer than this.


# Folding 2×2 patches into channels stands in for strided and transposed convolutions, so that the
# networks and their gradients need only plain ones.
def _fold(x: Maps) -> Maps:
    n, height, width, channels = x.shape
    patches = x.reshape(n, height // 2, 2, width // 2, 2, channels).swapaxes(2, 3)
    return patches.reshape(n, height // 2, width // 2, 4 * channels)


def _unfold(x: Maps) -> Maps:
    n, height, width, channels = x.shape
    patches = x.reshape(n, height, width, 2, 2, channels // 4).swapaxes(2, 3)
    return patches.reshape(n, 2 * height, 2 * width, channels // 4)


def _convolution(inputs: int, outputs: int, key: PRNGKeyArray) -> Convolution:
    kernel = random.normal(key, (3, 3, inputs, outputs)) / math.sqrt(9 * inputs / 2)
    return Convolution(jnp.asarray(kernel), jnp.asarray(np.zeros(outputs, np.float32)))


class _Network(eqx.Module):
    down: list[Convolution]
    to_code: eqx.nn.Linear
    from_code: eqx.nn.Linear
    up: list[Convolution]
    to_logits: Convolution
    shape: tuple[int, ...] = eqx.field(static=True)
    grid: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: tuple[int, ...], dim: int, width: int, key: PRNGKeyArray):
        keys = random.stream(key)
        levels = max(1, math.ceil(math.log2(max(shape[:2]) / _LARGEST_GRID)))
        widths = [shape[2]] + [width * min(2**level, 4) for level in range(levels)]
        self.shape = shape
        self.grid = (*(math.ceil(side / 2**levels) for side in shape[:2]), widths[-1])
        self.down = [_convolution(4 * widths[i], widths[i + 1], next(keys)) for i in range(levels)]
        self.up = [
            _convolution(widths[i + 1], 4 * widths[i], next(keys)) for i in range(1, levels)
        ][::-1]
        self.to_logits = _convolution(width, 4 * shape[2], next(keys))
        cells = math.prod(self.grid)
        self.to_code = eqx.nn.Linear(cells, dim, dtype=jnp.float32, key=next(keys))
        self.from_code = eqx.nn.Linear(dim, cells, dtype=jnp.float32, key=next(keys))

    def codes(self, images: Maps) -> Points:
        height, width = (side * 2 ** len(self.down) for side in self.grid[:2])
        margins = (0, 0), (0, height - self.shape[0]), (0, width - self.shape[1]), (0, 0)
        x = jnp.pad(2 * images - 1, margins, mode="edge")
        for layer in self.down:
            x = jax.nn.leaky_relu(layer(_fold(x)), 0.1)
        return jax.vmap(self.to_code)(x.reshape(len(x), -1))

    def logits(self, latents: Points) -> Maps:
        x = jax.nn.leaky_relu(jax.vmap(self.from_code)(latents), 0.1).reshape(-1, *self.grid)
        for layer in self.up:
            x = jax.nn.leaky_relu(_unfold(layer(x)), 0.1)
        return _unfold(self.to_logits(x))[:, : self.shape[0], : self.shape[1]]


@eqx.filter_jit
def _codes(network: _Network, images: Maps) -> Points:
    return network.codes(images)


@eqx.filter_jit
def _pixels(network: _Network, latents: Points) -> Maps:
    return jax.nn.sigmoid(network.logits(latents))


def _loss(network: _Network, batch: tuple[Maps, Points]) -> tuple[Scalar, None]:
    images, noise = batch
    codes = network.codes(images)
    codes -= codes.mean(0, keepdims=True)
    # At a fixed spread, the encoder cannot escape the noise by inflating its codes.
    latents = codes * jax.lax.rsqrt(jnp.mean(codes**2) + 1e-12)
    return optax.sigmoid_binary_cross_entropy(network.logits(latents + noise), images).mean(), None


@eqx.filter_jit
@rewritten_for_cpu
def _descend(*arguments: Any) -> tuple[_Network, optax.OptState]:
    return descend(_loss, *arguments)[:2]


def _train(
    network: _Network,
    images: Images,
    key: PRNGKeyArray,
    *,
    steps: int,
    batch_size: int,
    learning_rate: float,
    noise: float,
    progress: bool,
) -> _Network:
    keys = random.stream(key)
    schedule = optax.warmup_cosine_decay_schedule(0.0, learning_rate, steps // 20, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))

    state, size = optimiser_state(optimiser, network), min(batch_size, len(images))
    stages = in_stages(np.ones(steps), (min(steps, _STRETCH),))
    for rates in tqdm(stages, desc="autoencoder", unit_scale=stages.shape[1], disable=not progress):
        rows = random.even_draws(next(keys), len(images), len(rates) * size).reshape(-1, size)
        jitter = noise * random.normal(next(keys), (*rows.shape, len(network.to_code.weight)))
        network, state = _descend(network, state, optimiser, (images[rows], jitter), rates)
    return network


class ConvAutoencoder(AbstractLatentSpace):
    """A convolutional autoencoder for images of one size. Make one with `ConvAutoencoder.fit`.

    The latents of the training images have mean 0, and variance 1 on average over the coordinates.
    """

    _network: _Network
    _code_mean: Float[Array | np.ndarray, " dim"]
    _code_spread: float

    @classmethod
    def fit(
        cls,
        images: Data,
        dim: int,
        *,
        key: PRNGKeyArray,
        steps: int = 1500,
        batch_size: int = 64,
        width: int = 16,
        learning_rate: float = 3e-3,
        noise: float = 0.2,
        progress: bool = False,
    ) -> "ConvAutoencoder":
        """Trains an autoencoder. The time it takes grows with the number of pixels.

        Args:
            images: (n, height, width, channels) images of any size. To translate between two sets,
                pass both together.
            dim: The dimension of the latents.
            key: A JAX random key.
            steps: The number of Adam steps.
            batch_size: Images in each step.
            width: Channels of the outermost layers. Inner ones have up to four times as many.
            learning_rate: The peak of a cosine schedule.
            noise: The standard deviation of noise added to the latents in training. It teaches the
                decoder the points near real latents, which is where a bridge ends.
            progress: Whether to show a progress bar.

        Raises:
            ValueError: If the images are all the same, or training diverges.
        """
        images = as_images(images, "images")
        if (images.min(0) == images.max(0)).all():
            raise ValueError("`images` holds only one distinct image. Pass at least two.")
        keys = random.stream(as_key(key))
        network = _train(
            _Network(images.shape[1:], as_count(dim, "dim"), as_count(width, "width"), next(keys)),
            images,
            next(keys),
            steps=as_count(steps, "steps"),
            batch_size=as_count(batch_size, "batch_size", least=2),
            learning_rate=as_positive(learning_rate, "learning_rate"),
            noise=as_positive(noise, "noise", or_zero=True),
            progress=progress,
        )
        codes = cls(network, np.zeros(dim, np.float32), 1.0).encode(images)
        if not np.isfinite(codes).all() or spread(codes) == 0:
            raise ValueError(f"Training diverged. Lower `learning_rate` from {learning_rate:g}.")
        return cls(network, codes.mean(0), spread(codes))

    def encode(self, data: Data) -> HostPoints:
        """Maps images, shaped like those of the fit, to (n, dim) latents."""
        images, shape = as_images(data, "data"), self._network.shape
        if images.shape[1:] != shape:
            raise ValueError(
                f"`data` holds images of shape {images.shape[1:]}, but the autoencoder was fitted "
                f"to shape {shape}. Resize them, as `read_folder(folder, size={shape[:2]})` does."
            )
        size = inference_batch_size(*shape[:2])
        codes = map_batches(lambda batch: _codes(self._network, batch), images, size)
        return (codes - np.asarray(self._code_mean)) / self._code_spread

    def decode(self, latents: Data) -> Images:
        """Maps (n, dim) latents to (n, height, width, channels) images in [0, 1]."""
        latents = np.asarray(as_model_input(latents, "latents", len(self._code_mean)))
        size = inference_batch_size(*self._network.shape[:2])
        return map_batches(lambda batch: _pixels(self._network, batch), latents, size)
