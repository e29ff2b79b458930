"""Draws and best guesses from the law that pairs taught, a block of rows at a time."""

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.devices import (
    block_rows,
    map_blocks,
    outputs_stay,
    replicate,
    shard_rows,
    to_devices,
)
from .._arrays.precision import exact_products
from .._arrays.types import is_traced
from .._pairing.law import PartnerLaw
from .passage import Passage, Starts

_BLOCK, _DRAWS = 256, 16


@eqx.filter_jit
@exact_products
def _block(
    law: PartnerLaw,
    passage: Passage,
    starts: Starts,
    draws: int | None,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Float[Array, "n values"]:
    starts = shard_rows(starts, mesh)
    near, far = passage.means(starts.conditions)
    x = passage.inward(starts.x) - near
    y = law.best_guess(x)[:, None] if draws is None else law.sample(x, draws, key)
    y = (y + far[:, None]).reshape(-1, x.shape[1])
    return replicate(passage.outward(y, lands=draws is not None).reshape(len(x), -1), mesh)


def from_law(
    law: PartnerLaw,
    passage: Passage,
    starts: Starts,
    draws: int | None,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Float[Array, "n draws dim"]:
    """With None for `draws`, the best guess alone. All numbers above 1 share a compilation."""
    law, passage = to_devices((law, passage), mesh)
    each = draws if draws is None or draws == 1 else _DRAWS
    rows = starts.repeated(-(-(draws or 1) // _DRAWS))
    values = map_blocks(
        lambda block, key: _block(law, passage, block, each, key, mesh),
        rows,
        block_rows(_BLOCK, mesh),
        key,
        threads=mesh is None and not is_traced(law, passage),
        stays=outputs_stay(mesh),
    )
    return jnp.asarray(values.reshape(len(starts.x), -1, len(passage.far))[:, :draws])
