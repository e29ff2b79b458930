"""The debiased entropic transport cost."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays.checks import as_positive
from .._arrays.types import Data, Scalar
from ._inputs import as_sets

_RELATIVE_EPSILON = 0.05
_LARGEST_RELATIVE_EPSILON = 30.0
_MAX_ITERATIONS = 2000
_ROWS_AT_A_TIME = 256


def sinkhorn_divergence(x: Data, y: Data, epsilon: float | None = None) -> float:
    """The Sinkhorn divergence OT(x, y) − ½ OT(x, x) − ½ OT(y, y).

    OT is the least value of E|x − y|² + epsilon · KL(plan ‖ independent plan). The divergence is
    zero for equal sets, and tends to `wasserstein2_squared` as epsilon shrinks. Costs are
    computed 256 rows at a time, so memory is linear in the sets' sizes.

    Args:
        x: Samples, (n, dim).
        y: Samples, (m, dim).
        epsilon: The entropy's weight, in the data's units squared. By default 0.05 times the sum
            of the two sets' total variances. Fix it when you compare several models.

    Returns:
        The divergence, in the data's units squared.

    Raises:
        ValueError: If the iterations do not converge, as happens when epsilon is too small.
    """
    x, y = as_sets(x=x, y=y)
    variance = float(x.var(0).sum() + y.var(0).sum())
    epsilon = _RELATIVE_EPSILON * variance if epsilon is None else as_positive(epsilon, "epsilon")
    # The means' share is exact, which leaves float32 only centred data of unit size.
    between_means = float(((x.mean(0) - y.mean(0)) ** 2).sum())
    if variance == 0:
        return between_means
    x, y = (((z - z.mean(0)) / np.sqrt(variance)).astype(np.float32) for z in (x, y))
    # Past the cap the divergence falls as 1 / epsilon, and solving would only magnify rounding.
    relative = np.float32(min(epsilon / variance, _LARGEST_RELATIVE_EPSILON))
    falloff = min(_LARGEST_RELATIVE_EPSILON * variance / epsilon, 1.0)
    divergence = 0.0
    for weight, first, second in ((1.0, x, y), (-0.5, x, x), (-0.5, y, y)):
        cost, converged = _entropic_cost(first, second, relative, symmetric=first is second)
        if not (converged and np.isfinite(cost)):
            raise ValueError(
                f"Sinkhorn's iterations did not converge in {_MAX_ITERATIONS:,} steps with "
                f"`epsilon`={epsilon:.3g}. Pass a larger one, such as "
                f"{max(10 * epsilon, _RELATIVE_EPSILON * variance):.3g}, or use "
                "`wasserstein2_squared` for the limit of no entropy."
            )
        divergence += weight * float(cost)
    return between_means + variance * falloff * max(divergence, 0.0)


@functools.partial(jax.jit, static_argnames="symmetric")
def _entropic_cost(
    x: Float[Array, "n dim"], y: Float[Array, "m dim"], epsilon: Scalar, *, symmetric: bool
) -> tuple[Scalar, Bool[Array, ""]]:
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn

    solver = Sinkhorn(
        max_iterations=_MAX_ITERATIONS,
        # Averaged simultaneous updates solve a set against itself in a few steps.
        parallel_dual_updates=symmetric,
        momentum=Momentum(start=0, value=0.5) if symmetric else None,
    )
    # OTT is written for JAX's default promotion rules.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        geometry = _blockwise_point_cloud()(x, y, epsilon=epsilon)
        solution = solver(LinearProblem(geometry))
    return solution.reg_ot_cost, solution.converged  # pyright: ignore[reportReturnType]


@functools.cache
def _blockwise_point_cloud() -> type:
    """A geometry in linear memory. OTT 0.6's own `batch_size` fails on JAX 0.10."""
    from ott.geometry.pointcloud import PointCloud

    @jax.tree_util.register_pytree_node_class
    class BlockwisePointCloud(PointCloud):
        def apply_lse_kernel(self, f, g, eps, vec=None, axis=0):
            if vec is not None:
                return super().apply_lse_kernel(f, g, eps, vec, axis)
            points, others, potential = (self.y, self.x, f) if axis == 0 else (self.x, self.y, g)
            heights = potential - jnp.sum(others**2, axis=1)

            def soft_maximum(point: Float[Array, " dim"]) -> Scalar:
                products = jnp.matmul(others, point, precision="highest")
                return eps * jax.nn.logsumexp((heights + 2 * products) / eps) - jnp.sum(point**2)

            return jax.lax.map(soft_maximum, points, batch_size=_ROWS_AT_A_TIME), jnp.ones(1)

    return BlockwisePointCloud
