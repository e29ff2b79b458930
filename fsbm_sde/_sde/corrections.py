"""What a baseline adds to its Gaussian in each coordinate. Both act in units of its `std`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.storage import storable
from .._arrays.threads import default_platform
from .._arrays.types import AnyArray


@storable
class Shapes(eqx.Module):
    """A piecewise linear drift in each coordinate, which is level beyond the outer knots."""

    knots: Float[AnyArray, "*times knots dim"]
    values: Float[AnyArray, "*times knots dim"]

    def __call__(self, x: Float[Array, " dim"], is_shared: bool = True) -> Float[Array, " dim"]:
        """`is_shared` says that many points read these tables. It changes only the speed."""
        knots, values = jnp.asarray(self.knots), jnp.asarray(self.values)
        slopes = jnp.diff(values, axis=0) / jnp.maximum(jnp.diff(knots, axis=0), 1e-12)
        pieces = (slopes, knots[:-1], knots[1:])

        def rise(slope: Array, left: Array, right: Array) -> Array:
            return slope * (jnp.clip(x, left, right) - left)

        # A sum over the pieces is faster than a search for the right one. Over many points, a CPU
        # sums far faster in a loop, where a GPU would launch a kernel for each piece.
        if is_shared and default_platform() == "cpu":
            return jax.lax.scan(lambda y, piece: (y + rise(*piece), None), values[0], pieces)[0]
        return values[0] + jnp.sum(jax.vmap(rise)(*pieces), axis=0)


@storable
class SpanMixing(eqx.Module):
    """A linear drift that is full within the span of a basis, and diagonal outside it.

    Attributes:
        scale: The lengths in which the basis is orthonormal.
        within: The drift of the coordinates along the basis.
        outside: Each column's rate, for what the basis leaves.
        replaced: The rates of the plain baseline, which this drift takes back.
    """

    scale: Float[AnyArray, "*times dim"]
    within: Float[AnyArray, "*times rank rank"]
    outside: Float[AnyArray, "*times dim"]
    replaced: Float[AnyArray, "*times dim"]

    def __call__(
        self, x: Float[AnyArray, "*n dim"], basis: Float[AnyArray, "dim rank"]
    ) -> Float[AnyArray, "*n dim"]:
        offset = self.scale * x
        scores = offset @ basis
        rest = self.outside * (offset - scores @ basis.T)
        drift = rest + (scores @ self.within - rest @ basis) @ basis.T
        return drift / self.scale - self.replaced * x
