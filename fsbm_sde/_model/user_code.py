"""Stands in, within a file, for a prior, a noise or a network whose code is the user's."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float

from .._arrays.compilation import exact_products
from .._arrays.storage import is_storable, storable
from .._arrays.types import is_key
from .._reference.given import as_noise
from .._reference.grids import table_times
from .._reference.learned import CorrectedPrior
from .._reference.population import check_population_prior, freeze, thaw
from .._reference.priors import as_prior
from .._sde.guided import GuidedSDE
from .._sde.networks import build_network


def given_prior(sde: GuidedSDE) -> Any:
    """Without any correction that the keypoints taught, which a file holds whole."""
    return sde.prior.inner if isinstance(sde.prior, CorrectedPrior) else sde.prior


_PLACES = {
    "prior": given_prior,
    "sigma": lambda sde: sde.noise,
    "network": lambda sde: sde.learned.network,
}


@storable
class OwnPart(eqx.Module):
    """The part's arrays, and its outputs at a few points, by which its code is recognised."""

    label: str
    arrays: tuple[np.ndarray, ...]
    outputs: Float[np.ndarray, "points ..."]


@exact_products
def probe(part: Any, inputs: Float[np.ndarray, "points size"]) -> Float[np.ndarray, "points ..."]:
    """The outputs of a function `(t, x)` at these inputs, at times spread over (0, 1)."""
    ts = np.linspace(0.1, 0.9, len(inputs), dtype=np.float32)
    return np.array([part(jnp.asarray(t), jnp.asarray(x)) for t, x in zip(ts, inputs, strict=True)])


def _probe_inputs(sde: GuidedSDE, argument: str) -> Float[np.ndarray, "points size"]:
    if argument == "network":
        return (
            np.sin(np.arange(1, 3 * sde.learned.input_size + 1), dtype=float)
            .reshape(3, -1)
            .astype(np.float32)
        )
    return np.asarray(sde._transform.of_paths.users(sde.learned.typical_places()), np.float32)


def array_leaves(part: Any) -> tuple[np.ndarray, ...]:
    leaves = jax.tree.leaves(eqx.filter(part, eqx.is_array))
    return tuple(np.asarray(jr.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves)


def strip(sde: GuidedSDE) -> GuidedSDE:
    """The SDE with a stand-in for each part that is not built in."""
    for argument, place in _PLACES.items():
        part = place(sde)
        if not is_storable(part):
            named = thaw(part) if argument == "prior" else part
            while hasattr(named, "function") and isinstance(named, eqx.Module):
                named = named.function  # pyright: ignore[reportAttributeAccessIssue]
            label = getattr(named, "__name__", type(named).__name__)
            outputs = probe(part, _probe_inputs(sde, argument))
            sde = eqx.tree_at(place, sde, OwnPart(label, array_leaves(part), outputs))
    return sde


def _template(sde: GuidedSDE, argument: str, given: Any) -> Any:
    dim = sde.learned.dim
    if argument == "network":
        return build_network(given, sde.learned.input_size, sde.learned.output_size, jr.key(0))
    if argument == "sigma":
        return as_noise(given, None, dim)
    prior = as_prior(given)
    check_population_prior(prior, dim)
    return freeze(prior, jnp.asarray(table_times()), lambda t: jnp.ones((2, dim), jnp.float32))


def restore(sde: GuidedSDE, given: dict[str, Any], path: Any) -> GuidedSDE:
    """The SDE with the `given` parts in place of the stand-ins, holding the saved arrays."""
    for argument, place in _PLACES.items():
        saved = place(sde)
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
        arrays, rest = eqx.partition(_template(sde, argument, given[argument]), eqx.is_array)
        if [a.shape for a in array_leaves(arrays)] != [a.shape for a in saved.arrays]:
            raise wrong
        leaves, structure = jax.tree.flatten(arrays)
        filled = [
            jr.wrap_key_data(new, impl=jr.key_impl(old)) if is_key(old) else new
            for old, new in zip(leaves, map(jnp.asarray, saved.arrays), strict=True)
        ]
        part = eqx.combine(jax.tree.unflatten(structure, filled), rest)
        outputs = probe(part, _probe_inputs(sde, argument))
        slack = 1e-3 * np.abs(np.nan_to_num(saved.outputs)).max()
        is_alike = outputs.shape == saved.outputs.shape
        if not is_alike or not np.allclose(
            outputs, saved.outputs, rtol=0, atol=slack, equal_nan=True
        ):
            raise wrong
        sde = eqx.tree_at(place, sde, part)
    return sde
