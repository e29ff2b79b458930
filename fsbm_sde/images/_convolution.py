"""The channels-last convolution that the networks here share."""

import math
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Maps: TypeAlias = Float[Array, "n _height _width _channels"]

CHANNELS_LAST = ("NHWC", "HWIO", "NHWC")


class Convolution(eqx.Module):
    """An odd-sized convolution, zero-padded by half its size on every side."""

    kernel: Float[Array, "size size inputs outputs"]
    bias: Float[Array, " outputs"]
    stride: int = eqx.field(static=True, default=1)

    def __call__(self, x: Maps) -> Maps:
        size, (height, width) = len(self.kernel), x.shape[1:3]
        if min(height, width) < size:
            # XLA's CPU convolution is about 80 times slower on maps smaller than the kernel, such
            # as a ResNet's last ones. Zeros at the far edges change nothing that is kept.
            extra = (0, 0), (0, max(size - height, 0)), (0, max(size - width, 0)), (0, 0)
            y = self(jax.lax.optimization_barrier(jnp.pad(x, extra)))
            return y[:, : math.ceil(height / self.stride), : math.ceil(width / self.stride)]
        padding = [(size // 2, size // 2)] * 2
        y = jax.lax.conv_general_dilated(
            x,
            self.kernel,
            (self.stride, self.stride),
            padding,
            dimension_numbers=CHANNELS_LAST,
        )
        return y + self.bias[None, None, None]


def from_torch(
    weight: Float[np.ndarray, "outputs inputs size size"],
    bias: Float[np.ndarray, " outputs"] | None = None,
    stride: int = 1,
) -> Convolution:
    """The convolution that PyTorch computes with these parameters."""
    bias = np.zeros(len(weight)) if bias is None else bias
    kernel = weight.transpose(2, 3, 1, 0)
    return Convolution(jnp.asarray(kernel, jnp.float32), jnp.asarray(bias, jnp.float32), stride)
