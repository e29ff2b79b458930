"""Where one call of a model runs."""

import contextlib
from collections.abc import Iterator

import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from .._arrays.ambient import has_ambient_mesh, without_ambient_mesh
from .._arrays.devices import Devices, as_mesh, check_hosts_agree
from .._arrays.types import is_traced
from .passage import Starts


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
