"""The matching loss."""

import jax.numpy as jnp
from beartype import beartype
from jaxtyping import Array, Float, jaxtyped


@jaxtyped(typechecker=beartype)
def matching_loss(
    predicted: Float[Array, "batch dim"],
    target: Float[Array, "batch dim"],
    scatter: Float[Array, "#batch #dim"],
) -> Float[Array, ""]:
    """The mean squared error of a drift or a control, in units of the target's own scatter.

    A bridge's drift has a variance that grows like σ²t/(1 − t); without `scatter` the last
    moments would swamp the rest. Shapes are checked when the function is traced.
    """
    return jnp.mean(((predicted - target) / scatter) ** 2)
