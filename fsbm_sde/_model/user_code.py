"""Stands in, within a file, for a prior, a noise or a network whose code is the user's."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float

from .._arrays.checks import name_of
from .._arrays.compilation import compiled
from .._arrays.storage import is_storable, storable
from .._arrays.tracing import Traced
from .._arrays.types import as_float32, is_key
from .._reference.given import as_noise
from .._reference.grids import table_times
from .._reference.learned import CorrectedPrior
from .._reference.population import freeze, thaw
from .._reference.priors import as_prior
from .._sde.guided import GuidedSDE
from .._sde.networks import build_network


def uncorrected(prior: Any) -> Any:
    """Without any correction that the keypoints taught, which a file holds whole."""
    return prior.inner if isinstance(prior, CorrectedPrior) else prior


PLACES = {
    "prior": lambda sde: uncorrected(sde.prior),
    "sigma": lambda sde: sde.noise,
    "network": lambda sde: sde.learned.network,
}


def _leaves(part: Any) -> tuple[list[Any], Any]:
    """What a plain function read counts by its outputs, and is not among the arrays."""
    return jax.tree.flatten(part, is_leaf=lambda node: isinstance(node, Traced))


def array_leaves(part: Any) -> tuple[np.ndarray, ...]:
    arrays = filter(eqx.is_array, _leaves(part)[0])
    return tuple(np.asarray(jr.key_data(leaf) if is_key(leaf) else leaf) for leaf in arrays)


@compiled
def _outputs(use: Callable[..., Any], part: Any, inputs: Float[np.ndarray, "points size"]) -> Any:
    ts = np.linspace(0.1, 0.9, len(inputs), dtype=np.float32)
    return jax.vmap(lambda t, x: jnp.asarray(use(part, t, x)))(ts, inputs)


@storable
class OwnPart(eqx.Module):
    """The part's arrays, and its outputs at a few points, by which its code is recognised."""

    label: str
    arrays: tuple[np.ndarray, ...]
    outputs: Float[np.ndarray, "points ..."]

    @classmethod
    def of(
        cls, part: Any, inputs: np.ndarray, use: Callable[..., Any] = operator.call
    ) -> "OwnPart":
        """By `use(part, t, x)` at each of the inputs, at times that are spread over (0, 1)."""
        outputs = np.asarray(_outputs(use, part, as_float32(inputs)))
        return cls(name_of(thaw(part)), array_leaves(part), outputs)

    def matches(self, other: "OwnPart") -> bool:
        """To within what another processor's rounding may do."""
        ours, theirs = (self.outputs, *self.arrays), (other.outputs, *other.arrays)
        return [a.shape for a in ours] == [b.shape for b in theirs] and all(
            np.allclose(
                a, b, 0, 1e-3 * np.abs(np.nan_to_num(1.0 * a)).max(initial=0), equal_nan=True
            )
            for a, b in zip(ours, theirs, strict=True)
        )


def _probe_inputs(sde: GuidedSDE, argument: str) -> Float[np.ndarray, "points size"]:
    if argument == "network":
        return (
            np.sin(np.arange(1, 3 * sde.learned.input_size + 1), dtype=float)
            .reshape(3, -1)
            .astype(np.float32)
        )
    return np.asarray(sde._transform.of_paths.users(sde.learned.typical_places()), np.float32)


def strip(sde: GuidedSDE) -> GuidedSDE:
    """The SDE with a stand-in for each part that is not built in."""
    for argument, place in PLACES.items():
        if not is_storable(part := place(sde)):
            sde = eqx.tree_at(place, sde, OwnPart.of(part, _probe_inputs(sde, argument)))
    return sde


def _template(sde: GuidedSDE, argument: str, given: Any) -> Any:
    dim = sde.learned.dim
    if argument == "network":
        return build_network(given, sde.learned.input_size, sde.learned.output_size, jr.key(0))
    if argument == "sigma":
        return as_noise(given, None, dim)
    return freeze(
        as_prior(given), jnp.asarray(table_times()), lambda t: jnp.ones((2, dim), jnp.float32)
    )


def _like(leaf: Any, saved: Any) -> Any:
    return jr.wrap_key_data(saved, impl=jr.key_impl(leaf)) if is_key(leaf) else jnp.asarray(saved)


def restore(sde: GuidedSDE, given: dict[str, Any], path: Any) -> GuidedSDE:
    """The SDE with the `given` parts in place of the stand-ins, holding the saved arrays."""
    for argument in given:
        saved = (place := PLACES[argument])(sde)
        if not isinstance(saved, OwnPart):
            if given[argument] is not None:
                raise ValueError(f"{path} holds its own {argument}. Leave `{argument}` out.")
            continue
        if given[argument] is None:
            raise ValueError(
                f"{path} was fitted with your own {argument} ({saved.label}), and a file holds no "
                f"code. Pass the same one again: `load(path, {argument}=...)`."
            )
        wrong = ValueError(
            f"`{argument}` is not the one that {path} was fitted with ({saved.label}): its arrays' "
            "shapes or its outputs differ. Pass what you passed to `fit`."
        )
        template, arrays = _template(sde, argument, given[argument]), iter(saved.arrays)
        if [a.shape for a in array_leaves(template)] != [a.shape for a in saved.arrays]:
            raise wrong
        leaves, structure = _leaves(template)
        filled = [_like(leaf, next(arrays)) if eqx.is_array(leaf) else leaf for leaf in leaves]
        part = jax.tree.unflatten(structure, filled)
        if not saved.matches(OwnPart.of(part, _probe_inputs(sde, argument))):
            raise wrong
        sde = eqx.tree_at(place, sde, part)
    return sde
