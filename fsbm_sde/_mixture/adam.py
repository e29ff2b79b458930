"""Adam for a mixture, written out so that NumPy can take the same steps as a compiled loop."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._arrays.compilation import HotLoop
from .._arrays.devices import to_host
from .._arrays.threads import stop_if_abandoned
from .._arrays.types import AnyArray, HostPoints, array_module
from .quadratics import Vectors

_MOMENTUM, _MEMORY = 0.9, 0.99
_STRETCH = 50  # Steps in one call of the compiled loop, which so serves descents of any length.


class Parameters(NamedTuple):
    """What Adam moves. Each component is described at its own anchor, a point of the source.

    A step in `ClosedForm`'s a, r or S would change a component's weight by about 1/ε, which
    switches components off for good when ε is small.

    Attributes:
        means: Where each component sends its anchor.
        tilts: The triangles that turn the components; with no columns for diagonal ones.
    """

    heights: Float[np.ndarray, " components"]
    means: Vectors
    log_widths: Vectors
    tilts: Float[np.ndarray, "components dim _dim"]


Gradient = Callable[[Parameters, HostPoints, HostPoints], list[np.ndarray]]


class Adam(NamedTuple):
    """The parameters, their gradients' two moments, and the least log widths."""

    parameters: Parameters
    first: list[np.ndarray]
    second: list[np.ndarray]
    least: Float[np.ndarray, " dim"]

    @classmethod
    def at(cls, parameters: Parameters, least: Float[np.ndarray, " dim"]) -> "Adam":
        zeros = [np.zeros_like(a) for a in parameters]
        return cls(parameters, zeros, zeros, least.astype(np.float32))

    def step(self, slopes: list[np.ndarray], rate: Float[AnyArray, ""]) -> "Adam":
        slopes = [slope.astype(np.float32, copy=False) for slope in slopes]
        first = [m + (1 - _MOMENTUM) * (g - m) for m, g in zip(self.first, slopes, strict=True)]
        second = [v + (1 - _MEMORY) * (g**2 - v) for v, g in zip(self.second, slopes, strict=True)]
        each = zip(self.parameters, first, second, strict=True)
        moved = Parameters(*(value - rate * m / (v**0.5 + 1e-9) for value, m, v in each))
        log_widths = array_module(rate).maximum(moved.log_widths, self.least)
        return Adam(moved._replace(log_widths=log_widths), first, second, self.least)


class Batches(NamedTuple):
    """Each side's rows, those that each step takes of them, and each step's learning rate."""

    x: HostPoints
    y: HostPoints
    rows: Int[np.ndarray, "steps 2 batch"]
    rates: Float[np.ndarray, " steps"]


def learning_rates(steps: int, peak: float) -> Float[np.ndarray, " steps"]:
    """A warm-up and a cosine decay, with Adam's correction for its moments' start at zero."""
    step = np.arange(1, steps + 1)
    progress = step / (steps + 1)
    rates = peak * np.minimum(20 * progress, 1) * np.cos(np.pi / 2 * progress) ** 2
    return (rates * np.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)).astype(np.float32)


def descend_on_host(gradient: Gradient, adam: Adam, batches: Batches) -> Parameters:
    for (i, j), rate in zip(batches.rows, batches.rates, strict=True):
        adam = adam.step(gradient(adam.parameters, batches.x[i], batches.y[j]), rate)
    return adam.parameters


@functools.partial(HotLoop, use="seconds")
def _stretch(
    gradient: Gradient,
    adam: Adam,
    x: Float[AnyArray, "steps batch dim"],
    y: Float[AnyArray, "steps batch dim"],
    rates: Float[AnyArray, " steps"],
) -> Adam:
    def step(adam: Adam, each: tuple) -> tuple[Adam, None]:
        return adam.step(gradient(adam.parameters, *each[:2]), each[2]), None

    with jax.numpy_rank_promotion("allow"):  # The code is NumPy's too.
        return jax.lax.scan(step, adam, (x, y, rates))[0]


def descend_on_device(gradient: Gradient, adam: Adam, batches: Batches) -> Parameters:
    """`gradient` must be a pytree. Steps at a rate of zero fill the last stretch."""
    spare = -len(batches.rates) % _STRETCH
    rows = np.pad(batches.rows, [(0, spare), (0, 0), (0, 0)]).reshape(
        -1, _STRETCH, *batches.rows.shape[1:]
    )
    for taken, rates in zip(
        rows, np.pad(batches.rates, (0, spare)).reshape(-1, _STRETCH), strict=True
    ):
        stop_if_abandoned()
        adam = to_host(
            _stretch(gradient, adam, batches.x[taken[:, 0]], batches.y[taken[:, 1]], rates)
        )
    return adam.parameters
