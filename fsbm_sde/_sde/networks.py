"""The default drift network."""

import operator
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_count, as_key, check_returns
from .._arrays.storage import storable
from .._arrays.tracing import watch
from .._arrays.types import AnyArray, Time
from .drift import Network

_FREQUENCIES = 16
_FIXED_COST = 200_000  # Of starting one matrix product, in multiplications.


def _embed(t: Time) -> Float[Array, " frequencies"]:
    # Frequency zero gives every layer its bias. Higher ones are damped, to start smooth.
    frequencies = np.arange(_FREQUENCIES, dtype=np.float32)
    return jnp.cos(np.pi * frequencies * t) * (3 / (2 + frequencies))


@storable
class _Linear(eqx.Module):
    weight: Float[Array, "inputs outputs"]

    def __init__(self, inputs: int, outputs: int, key: PRNGKeyArray, gain: float = 1.0):
        weight = random.normal(key, (inputs, outputs)) * gain / np.sqrt(inputs)
        self.weight = jax.device_put(weight.astype(np.float32))

    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return x @ self.weight


def usual_shape(dim: int) -> tuple[int, int]:
    """The width and the number of blocks that `ResidualMLP` documents for this output size."""
    if dim <= 4:
        return 64, 3
    return (128 if dim <= 128 else 256), 2


@storable
class ResidualMLP(eqx.Module):
    """A residual network `(t, x) -> output` with a time embedding and a time-gated linear skip.

    It starts at zero. To change its size, pass
    `network=functools.partial(ResidualMLP, width=256, blocks=4)` to `fit`.

    Args:
        in_size: The length of `x`.
        out_size: The length of the output.
        width: The hidden size. By default 64, 128 or 256, as `out_size` passes 4 and 128.
        blocks: Residual blocks. By default 3, or 2 where `out_size` passes 4.
        layers: In each block: 2, or 1 for half the work. `fit` takes 1 for up to 4 columns.
        key: Seeds the weights. It must be concrete, so build the network outside `jit`.
    """

    entry: _Linear
    entry_time: _Linear
    blocks: tuple[tuple[_Linear, ...], ...]  # Each reads the time, and then has its layers.
    exit: _Linear
    exit_time: _Linear
    skip: _Linear
    skip_gate: _Linear

    def __init__(
        self,
        in_size: int,
        out_size: int,
        *,
        width: int | None = None,
        blocks: int | None = None,
        layers: int = 2,
        key: PRNGKeyArray,
    ):
        usual_width, usual_blocks = usual_shape(out_size)
        width = as_count(usual_width if width is None else width, "width")
        blocks = as_count(usual_blocks if blocks is None else blocks, "blocks")
        if (layers := as_count(layers, "layers")) > 2:
            raise ValueError(
                f"`layers` is {layers}. Pass 1 or 2, and more `blocks` for more depth."
            )
        keys = random.stream(as_key(key))
        self.entry = _Linear(in_size, width, next(keys))
        self.entry_time = _Linear(_FREQUENCIES, width, next(keys))
        self.blocks = tuple(
            tuple(_Linear(size, width, next(keys)) for size in (_FREQUENCIES, *[width] * layers))
            for _ in range(blocks)
        )
        self.exit = _Linear(width, out_size, next(keys), gain=0)
        self.exit_time = _Linear(_FREQUENCIES, out_size, next(keys), gain=0)
        self.skip = _Linear(in_size, out_size, next(keys), gain=0)
        self.skip_gate = _Linear(_FREQUENCIES, out_size, next(keys), gain=0)

    @property
    def layers(self) -> int:
        """The layers in each block."""
        return len(self.blocks[0]) - 1

    def __call__(self, t: Time, x: Float[Array, " in_size"]) -> Float[Array, " out_size"]:
        time = _embed(t)
        hidden = self.entry(x) + self.entry_time(time)
        if self.layers == 1:
            hidden = jax.nn.silu(hidden)
        for shift, first, *second in self.blocks:
            change = jax.nn.silu(first(hidden) + shift(time))
            hidden = hidden + (second[0](change) if second else change)
        # The skip lets a network narrower than the data express a linear drift.
        return self.exit(hidden) + self.exit_time(time) + (1 + self.skip_gate(time)) * self.skip(x)


class _FoldedMLP(eqx.Module):
    """A `ResidualMLP` with each two linear maps in a row multiplied out.

    Each layer has one matrix for the time, one for the input and one for each earlier layer.
    """

    layers: list[list[Float[Array, "inputs outputs"]]]
    skip: _Linear
    skip_gate: _Linear

    def __call__(self, t: Time, x: Float[Array, " in_size"]) -> Float[Array, " out_size"]:
        values = [_embed(t), x]

        def read(layer: list[Array]) -> Any:
            return sum(value @ matrix for value, matrix in zip(values, layer, strict=True))

        for layer in self.layers[:-1]:
            values.append(jax.nn.silu(read(layer)))
        return read(self.layers[-1]) + (1 + self.skip_gate(values[0])) * self.skip(x)


@storable
class SpanNetwork(eqx.Module):
    """A network that reads and writes only along an orthonormal basis, which is not trained."""

    inner: Network
    basis: Float[AnyArray, "dim rank"]

    @classmethod
    def build(
        cls, in_size: int, out_size: int, *, basis: Float[np.ndarray, "dim rank"], key: PRNGKeyArray
    ) -> "SpanNetwork":
        rank = basis.shape[1]
        return cls(ResidualMLP(in_size // out_size * rank, rank, key=key), basis)

    def __call__(self, t: Time, x: Float[Array, " in_size"]) -> Float[Array, " dim"]:
        basis = jax.lax.stop_gradient(jnp.asarray(self.basis))
        # Standardised columns give scores of this size, and a network learns best near 1.
        size = (basis.shape[0] / basis.shape[1]) ** 0.5
        scores = (x.reshape(-1, len(basis)) @ basis).ravel() / size
        return basis @ (size * self.inner(t, scores))


def cheapest_form(network: Any, calls: int) -> Network:
    """The same function of the same weights, in the form with fewest products over the calls."""
    if type(network) is SpanNetwork:
        return SpanNetwork(cheapest_form(network.inner, calls), network.basis)
    if type(network) is not ResidualMLP or network.layers == 1:
        return network
    writers = [network.entry_time, network.entry, *(second for _, _, second in network.blocks)]
    readers = [*(block[:2] for block in network.blocks), (network.exit_time, network.exit)]
    layers, cost_of_folding = [], 0
    for depth, (shift, reader) in enumerate(readers):
        time, *rest = (jnp.matmul(w.weight, reader.weight) for w in writers[: depth + 2])
        layers.append([time + shift.weight, *rest])
        cost_of_folding += sum(_FIXED_COST + m.size * len(reader.weight) for m in layers[-1])
    folded = _FoldedMLP(layers, network.skip, network.skip_gate)
    before, after = (sum(w.size for w in jax.tree.leaves(form)) for form in (network, folded))
    return folded if cost_of_folding + calls * after < calls * before else network


def build_network(network: Any, in_size: int, out_size: int, key: PRNGKeyArray) -> Network:
    """A checked network, from a module or from a factory `(in_size, out_size, *, key)`."""
    network = ResidualMLP if network is None else network
    if not isinstance(network, eqx.Module):
        try:
            network = network(in_size, out_size, key=key)
        except TypeError as error:
            raise ValueError(
                f"`network` could not be built: {error}. Pass an Equinox module (t, x) -> output, "
                "or a factory (in_size, out_size, *, key) that returns one."
            ) from error
    inputs = (np.float32(0.5), np.zeros(in_size, np.float32))
    check_returns("network", network, inputs, (out_size,))
    watch(network, operator.call, *inputs)
    return cast(Network, network)
