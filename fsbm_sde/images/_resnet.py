"""Features from a ResNet-18 that was trained on ImageNet."""

from collections.abc import Mapping
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy
from jaxtyping import Float

from .._arrays.checks import as_count, import_extra
from .._arrays.types import Data
from ._batches import as_images, batch_size, map_batches
from ._convolution import Convolution, Maps, from_torch

_REPOSITORY = "timm/resnet18.a1_in1k"
_REVISION = "491b427b45c94c7fb0e78b5474cc919aff584bbf"  # Pinned, so that scores stay comparable.
_IMAGENET_MEAN = np.array([[[[0.485, 0.456, 0.406]]]], np.float32)
_IMAGENET_DEVIATION = np.array([[[[0.229, 0.224, 0.225]]]], np.float32)


def _normalised(
    weights: Mapping[str, np.ndarray], conv: str, norm: str, stride: int
) -> Convolution:
    """A convolution with the batch norm that follows it folded in."""
    gain = weights[f"{norm}.weight"] / np.sqrt(weights[f"{norm}.running_var"] + 1e-5)
    bias = weights[f"{norm}.bias"] - gain * weights[f"{norm}.running_mean"]
    return from_torch(weights[f"{conv}.weight"] * gain[:, None, None, None], bias, stride)


class _Residual(eqx.Module):
    first: Convolution
    second: Convolution
    shortcut: Convolution | None

    def __init__(self, weights: Mapping[str, np.ndarray], name: str, halves: bool):
        self.first = _normalised(weights, f"{name}.conv1", f"{name}.bn1", 2 if halves else 1)
        self.second = _normalised(weights, f"{name}.conv2", f"{name}.bn2", 1)
        shortcut = f"{name}.downsample"
        self.shortcut = (
            _normalised(weights, f"{shortcut}.0", f"{shortcut}.1", 2) if halves else None
        )

    def __call__(self, x: Maps) -> Maps:
        kept = x if self.shortcut is None else self.shortcut(x)
        return jax.nn.relu(kept + self.second(jax.nn.relu(self.first(x))))


class ResNet18(eqx.Module):
    """Feature functions for the Fréchet and perceptual distances. Make one with `ResNet18.load`."""

    _stem: Convolution
    _stages: list[list[_Residual]]
    _size: int | None = eqx.field(static=True)

    @classmethod
    def load(cls, path: str | Path | None = None, *, size: int | None = None) -> "ResNet18":
        """Loads `timm/resnet18.a1_in1k` (47 MB), from Hugging Face or from its local cache.

        Args:
            path: A safetensors file of ResNet-18 weights to use instead, for work offline.
            size: The side to resize images to first. By default they keep their size, which is
                quick for small ones. The network was trained at 224.
        """
        size = None if size is None else as_count(size, "size")
        if path is None:
            download = import_extra("huggingface_hub", "images").hf_hub_download
            path = Path(download(_REPOSITORY, "model.safetensors", revision=_REVISION))
        try:
            weights = safetensors.numpy.load_file(path)
            if "layer1.2.conv1.weight" in weights:
                raise ValueError(f"{path} holds a deeper ResNet. Pass the weights of a ResNet-18.")
            stages = [
                [_Residual(weights, f"layer{s}.{b}", halves=s > 1 and b == 0) for b in (0, 1)]
                for s in (1, 2, 3, 4)
            ]
            return cls(_normalised(weights, "conv1", "bn1", 2), stages, size)
        except (KeyError, safetensors.SafetensorError) as error:
            raise ValueError(
                f"{path} does not hold ResNet-18 weights ({error!r}). Pass the model.safetensors "
                f"of {_REPOSITORY}."
            ) from error

    def layers(self, images: Data) -> list[Float[np.ndarray, "n _height _width _channels"]]:
        """The outputs of the stem and of the four stages, for `perceptual_distance`."""
        images = as_images(images, "images")
        return map_batches(lambda batch: _layers(self, batch), images, self._batch_size(images))

    def pooled(self, images: Data) -> Float[np.ndarray, "n 512"]:
        """The last stage's output averaged over positions, for `frechet_feature_distance`."""
        images = as_images(images, "images")
        return map_batches(
            lambda batch: _layers(self, batch)[-1].mean((1, 2)), images, self._batch_size(images)
        )

    def _batch_size(self, images: np.ndarray) -> int:
        return batch_size(*(max(side, self._size or 0) for side in images.shape[1:3]))


@eqx.filter_jit
def _layers(network: ResNet18, x: Maps) -> list[Maps]:
    if network._size is not None:
        x = jax.image.resize(x, (len(x), network._size, network._size, x.shape[-1]), "linear")
    # Broadcasting also turns one grey channel into three.
    layers = [jax.nn.relu(network._stem((x - _IMAGENET_MEAN) / _IMAGENET_DEVIATION))]
    padding = (0, 0), (1, 1), (1, 1), (0, 0)
    x = jax.lax.reduce_window(layers[0], -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)
    for stage in network._stages:
        for block in stage:
            x = block(x)
        layers.append(x)
    return layers
