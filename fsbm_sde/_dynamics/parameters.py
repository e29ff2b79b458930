"""The arrays of an SDE, in coordinates in which one step size suits them all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.types import AnyArray, HostPoints, HostTimes, Scalar, as_float32
from .likelihood import Dynamics, Likelihood

_MOST_CONSTANTS = 16  # In one array. A larger one is taken for a network's weights.
_LINEAR_SHARE = 0.1  # Of a constant's scale. Beyond it, a step changes the constant by a factor.
_PROBES, _ROWS = 16, 64

Constants = Float[AnyArray, " constants"]


class Free(NamedTuple):
    """What the optimiser moves. The constants share a vector, so that SOAP can decorrelate them."""

    constants: Constants
    weights: tuple[Float[AnyArray, "..."], ...]


def _named_leaves(tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree_util.tree_flatten_with_path(tree)[0]
    return {jax.tree_util.keystr(path).removeprefix("."): leaf for path, leaf in leaves}


@compiled
def _sensitivities(
    likelihood: Likelihood,
    learned: Dynamics,
    fixed: Dynamics,
    x: HostPoints,
    ts: HostTimes,
    speeds: Float[AnyArray, " dim"],
    signs: Float[AnyArray, "probes 2 rows dim"],
) -> Dynamics:
    """The root mean square slope of the drift over its usual size, and of the noise's logarithm."""

    def probe(learned: Dynamics, signs: Float[AnyArray, "2 rows dim"]) -> Scalar:
        dynamics = eqx.combine(learned, fixed)
        drifts = jax.vmap(likelihood.drift, (None, 0, 0))(dynamics, ts, x) / speeds[None]
        noises = jax.vmap(likelihood.noise, (None, 0, 0))(dynamics, ts, x)
        logs = jnp.log(jnp.sum(noises**2, axis=2) + 1e-20) / 2
        return jnp.sum(signs * jnp.stack([drifts, logs])) / len(x) ** 0.5

    slopes = jax.vmap(jax.grad(probe), (None, 0))(learned, signs)
    return jax.tree.map(lambda each: jnp.sqrt(jnp.mean(each**2, axis=0)), slopes)


def measured_scales(
    likelihood: Likelihood,
    learned: Dynamics,
    fixed: Dynamics,
    x: HostPoints,
    span: tuple[float, float],
    speeds: Float[np.ndarray, " dim"],
    key: PRNGKeyArray,
) -> Dynamics:
    """For each entry, its own size; or the change that would matter, if that is larger.

    A value near zero says nothing of its scale: it may be a logarithm, or a guess of no effect.
    """
    keys = random.stream(key)
    x = x[random.integers(next(keys), len(x), _ROWS)]
    ts = as_float32(np.linspace(*span, _ROWS))
    signs = random.signs(next(keys), (_PROBES, 2, *x.shape))
    slopes = _sensitivities(likelihood, learned, fixed, x, ts, as_float32(speeds), signs)

    def scale(value: np.ndarray, slope: np.ndarray) -> np.ndarray:
        size, slope = np.abs(value), np.nan_to_num(slope)
        change = np.where(slope > 0, 1 / np.maximum(slope, 1e-30), 1)
        return np.maximum(
            size, np.where(size > 0, change.clip(0, np.maximum(10 * size, 1)), change)
        )

    return jax.tree.map(scale, learned, slopes)


class Parameters(eqx.Module):
    """A constant is `scale · sinh(u)`, and a weight is `u` itself.

    Attributes:
        fixed: All that is not learned.
        layout: The name and the shape of each array that is, in the order of the leaves.
    """

    fixed: Dynamics
    scales: Constants
    layout: tuple[tuple[str, tuple[int, ...], bool], ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, learned: Dynamics, fixed: Dynamics, scales: Dynamics) -> tuple["Parameters", Free]:
        values, sizes = _named_leaves(learned), _named_leaves(scales)
        layout = tuple(
            (name, np.shape(value), np.size(value) <= _MOST_CONSTANTS or np.ndim(value) < 2)
            for name, value in values.items()
        )
        constants, units = (
            np.concatenate([np.ravel(each[name]) for name, _, is_constant in layout if is_constant])
            for each in (values, sizes)
        )
        units = as_float32(_LINEAR_SHARE * units)
        weights = (as_float32(values[name]) for name, _, is_constant in layout if not is_constant)
        free = Free(as_float32(np.arcsinh(constants / units)), tuple(weights))
        return cls(fixed, units, layout, jax.tree.structure(learned)), free

    def __call__(self, free: Free) -> Dynamics:
        xp = np if isinstance(free.constants, np.ndarray) else jnp
        constants, weights, leaves = self.scales * xp.sinh(free.constants), iter(free.weights), []
        for _, shape, is_constant in self.layout:
            size = int(np.prod(shape)) if is_constant else 0
            leaves.append(constants[:size].reshape(shape) if is_constant else next(weights))
            constants = constants[size:]
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), self.fixed)

    @property
    def names(self) -> list[str]:
        """Of each entry of the constants."""
        return [
            name + (str(list(index)) if shape else "")
            for name, shape, is_constant in self.layout
            if is_constant
            for index in np.ndindex(shape)
        ]

    @property
    def weight_names(self) -> list[str]:
        return [name for name, _, is_constant in self.layout if not is_constant]

    @property
    def has_flexible_drift(self) -> bool:
        return any(name.startswith("prior") for name in self.weight_names)

    def mask(self, is_chosen: Callable[[str], bool]) -> Free:
        """One for each entry whose name is chosen, and zero for the others."""
        weights = tuple(as_float32(is_chosen(name)) for name in self.weight_names)
        return Free(as_float32(list(map(is_chosen, self.names))), weights)
