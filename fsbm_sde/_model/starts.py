"""The samples that a model is asked to carry, where it does so, and their draws from pairs' law."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays.compilation import compiled
from .._arrays.devices import (
    Devices,
    as_mesh,
    block_rows,
    check_hosts_agree,
    has_ambient_mesh,
    map_blocks,
    outputs_stay,
    replicate,
    shard_rows,
    to_devices,
    without_ambient_mesh,
)
from .._arrays.types import Sigma, is_traced
from .._data.encoding import Encoded
from .._pairing.law import PartnerLaw
from .._reference.coordinates import Values
from .._reference.transform import Transform
from .._sde.anchoring import Conditioning

_BLOCK, _DRAWS = 256, 16


class Starts(NamedTuple):
    """Checked samples, each with its encoded condition if the fit had any."""

    x: Values
    conditions: Encoded | None

    def repeated(self, times: int) -> "Starts":
        return jax.tree.map(lambda leaf: leaf.repeat(times, axis=0), self)

    def some(self, rows: slice) -> "Starts":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def offsets(self, transform: Transform, conditioning: Conditioning | None) -> Values:
        """In standard coordinates, less the initial side's mean under each one's condition."""
        x = transform.inward(self.x)
        return x if conditioning is None else conditioning.centred(x, self.conditions)


@contextlib.contextmanager
def placed(
    model: PyTree, starts: Starts, key: PRNGKeyArray, devices: Devices
) -> Iterator[Mesh | None]:
    """Gives the mesh to split the rows over. Inside a transformation, the user's own mesh rules."""
    mesh = as_mesh(devices)
    if mesh is None:
        yield None
        return
    if is_traced(model, starts, jr.key_data(key)):
        traced_rows = [starts.x] if is_traced(starts.x) else []
        yield None if has_ambient_mesh(*traced_rows) else mesh
        return
    values = {"x": starts.x, "key": jr.key_data(key)}
    values |= {} if starts.conditions is None else {"condition": starts.conditions}
    with without_ambient_mesh():
        check_hosts_agree(mesh, "Give each all the rows, and one key.", **values)
        yield mesh


class Predictor(NamedTuple):
    """One direction's law, and what takes its draws to the user's units."""

    law: PartnerLaw
    transform: Transform
    conditioning: Conditioning | None
    sigma: Sigma


@compiled
def _block(
    predictor: Predictor,
    starts: Starts,
    draws: int | None,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Float[Array, "n values"]:
    (law, transform, conditioning, sigma), starts = predictor, shard_rows(starts, mesh)
    x = starts.offsets(transform, conditioning)
    y = law.best_prediction(x)[:, None] if draws is None else law.sample(x, draws, key)
    y = y if conditioning is None else y + conditioning.terminal(starts.conditions)[:, None]
    return replicate(
        transform.outward(y, None if draws is None else sigma).reshape(len(x), -1), mesh
    )


def from_law(
    predictor: Predictor,
    starts: Starts,
    draws: int | None,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Float[Array, "n draws dim"]:
    """With None for `draws`, the best prediction alone. All numbers above 1 share a compilation."""
    predictor = to_devices(predictor, mesh)
    each = draws if draws is None or draws == 1 else _DRAWS
    rows = starts.repeated(-(-(draws or 1) // _DRAWS))
    values = map_blocks(
        lambda block, key: _block(predictor, block, each, key, mesh),
        rows,
        block_rows(_BLOCK, mesh),
        key,
        threads=mesh is None and not is_traced(predictor),
        stays=outputs_stay(mesh),
    )
    return jnp.asarray(values.reshape(len(starts.x), -1, predictor.transform.widths[1])[:, :draws])
