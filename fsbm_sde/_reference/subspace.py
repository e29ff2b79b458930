"""The few directions in which wide data moves. Outside them, each row stays as it is."""

import equinox as eqx
from jaxtyping import Float

from .._arrays.compilation import exact_products
from .._arrays.storage import storable
from .._arrays.types import AnyArray, Points
from .coordinates import Values, along_last_axis


@storable
class Subspace(eqx.Module):
    """The columns of `basis` are orthonormal. A transform takes the components for the user's."""

    mean: Float[AnyArray, " width"]
    basis: Float[AnyArray, "width components"]


@exact_products
def reduced(subspace: Subspace | None, x: Values) -> Values:
    return x if subspace is None else (x - along_last_axis(subspace.mean, x)) @ subspace.basis


@exact_products
def lifted(subspace: Subspace | None, moves: Values) -> Values:
    """Differences or velocities, in the user's columns."""
    return moves if subspace is None else moves @ subspace.basis.T


def moved_to(
    subspace: Subspace, x: Points, components: Float[AnyArray, "n places components"]
) -> Float[AnyArray, "n places width"]:
    """Each row of `x` with these components in place of its own."""
    return x[:, None] + lifted(subspace, components - reduced(subspace, x)[:, None])
