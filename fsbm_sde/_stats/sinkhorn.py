"""Entropic transport, by OTT's Sinkhorn iteration on the device.

It scales a kernel, which takes a tenth of the time that the log domain does. Every few sweeps the
scalings are absorbed into the cost, so that they stay within float32.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays.checks import DivergenceError, check_finite
from .._arrays.compilation import compiled
from .._arrays.devices import to_host
from .._arrays.types import AnyArray, Scalar

Matrix = Float[AnyArray, "_rows _columns"]
Factors = Float[AnyArray, " _n"]
_TOLERANCE = 0.005  # Of the change in a column's total over one sweep.
_SWEEPS, _COOLING = 20, 0.3
_FAR = 40.0  # In units of epsilon. No entry of a kernel is smaller.
_LEAST_SIZE = 1024


@functools.cache
def _kernel_geometry() -> Any:
    """OTT takes most of a second to import, and a closed form never needs it."""
    from ott.geometry.geometry import Geometry

    @jax.tree_util.register_pytree_node_class
    class Kernel(Geometry):
        def apply_kernel(self, vec: Array, eps: Any = None, axis: int = 0) -> Array:
            """OTT's own would raise the kernel to a power at each sweep."""
            return self._kernel_matrix @ vec if axis else vec @ self._kernel_matrix  # pyright: ignore

    return Kernel


def padded(x: np.ndarray, axes: int = 1) -> np.ndarray:
    """To one of a few sizes, so that other numbers of rows need no new compilation."""
    size = max(1 << (max(x.shape[:axes]) - 1).bit_length(), _LEAST_SIZE)
    return np.pad(x, [(0, (size - n) * (axis < axes)) for axis, n in enumerate(x.shape)])


def _logs_of_scalings(kernel: Any, a: Factors, b: Factors, relaxation: float, sweeps: int) -> Any:
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    problem = LinearProblem(kernel, a, b, tau_a=1 - relaxation, tau_b=1 - relaxation)
    solver = Sinkhorn(
        lse_mode=False, inner_iterations=sweeps, min_iterations=sweeps, max_iterations=sweeps
    )
    # OTT is written for JAX's default promotion rules.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return solver(problem).potentials


@compiled
def column_logs(left: Matrix, right: Matrix, relaxation: float, sweeps: int) -> Factors:
    """The log of the column factors that balance `left @ right.T`, which is never formed."""
    from ott.geometry.low_rank import LRKGeometry

    a, b = (jnp.full(len(x), 1 / len(x), jnp.float32) for x in (left, right))
    return _logs_of_scalings(LRKGeometry(left, right, epsilon=1.0), a, b, relaxation, sweeps)[1]


class Potentials(NamedTuple):
    """The plan is exp(f + g − cost), where a further sweep would change its totals by `change`."""

    f: Factors
    g: Factors
    change: Scalar


@compiled
def _solve(
    cost: Matrix,
    shape: Int[AnyArray, " 2"],
    iterations: Int[AnyArray, ""],
    anneals: Bool[AnyArray, ""],
    relaxation: float,
) -> Potentials:
    """Beyond `shape`, the cost is only padding."""
    rows, columns = (jnp.arange(len(cost)) < count for count in shape)
    cost = jnp.where(is_real := rows[:, None] & columns[None], cost, jnp.inf)
    f = jnp.where(rows, cost.min(1), 0)
    g = jnp.where(columns, (cost - f[:, None]).min(0), 0)

    def masses(potential: Factors, is_real: Bool[Array, " n"]) -> Factors:
        """A relaxed plan gives back, as a lower total, what was taken out of the cost."""
        excess = potential - jnp.min(potential, where=is_real, initial=jnp.inf)
        logs = jnp.maximum(-relaxation / (1 - relaxation) * excess, -_FAR / 2)
        return jax.nn.softmax(logs, where=is_real)

    def sweep(state: tuple) -> tuple:
        (f, g, _), heat, done = state
        heat = jnp.where(done + _SWEEPS < iterations, jnp.maximum(_COOLING * heat, 1), 1)
        kernel = jnp.where(
            is_real, jnp.exp(jnp.maximum((f[:, None] + g[None] - cost) / heat, -_FAR)), 0
        )
        a, b = masses(f / heat, rows), masses(g / heat, columns)
        u, v = _logs_of_scalings(
            _kernel_geometry()(kernel_matrix=kernel, epsilon=1.0), a, b, relaxation, _SWEEPS
        )
        ratios = jnp.exp(v) * (jnp.exp(u) @ kernel / b) ** (1 - relaxation)
        # A relaxed plan finds its total mass slowly, but that decides nothing.
        change = jnp.mean(jnp.abs(ratios / jnp.mean(ratios, where=columns) - 1), where=columns)
        f, g = f + jnp.where(rows, heat * u, 0), g + jnp.where(columns, heat * v, 0)
        return Potentials(f, g, change), heat, done + _SWEEPS

    def goes_on(state: tuple) -> Array:
        return (state[2] < iterations) & ((state[1] > 1) | (state[0].change >= _TOLERANCE))

    heat = jnp.max(cost - f[:, None] - g[None], where=is_real, initial=0) / (_FAR * _COOLING)
    first = (Potentials(f, g, jnp.float32(1)), jnp.where(anneals, heat, 1), jnp.int32(0))
    return jax.lax.while_loop(goes_on, sweep, first)[0]


def potentials(
    cost: Matrix, relaxation: float, iterations: int, anneals: bool = False
) -> Potentials:
    """For a cost in units of epsilon, on the host.

    If it `anneals`, the entropy's weight falls to one in stages. That converges sooner, but a solve
    that stops early would still carry mass between far clusters.
    """
    check_finite(cost, "The coupling's cost", "Make it finite for every pair of samples.")
    # Float32 might not resolve the rest beside these. Only a balanced plan is blind to them.
    least = np.full(len(cost), cost.min()) if relaxation else cost.min(1)
    rest = padded((cost - least[:, None]).astype(np.float32), 2)
    shape = np.array(cost.shape, np.int32)
    settings = (np.int32(iterations), np.array(anneals), float(relaxation))
    f, g, change = to_host(_solve(rest, shape, *settings))
    return Potentials(f[: shape[0]] + least, g[: shape[1]], change)


def log_plan(
    cost: Matrix, epsilon: float, relaxation: float = 0.0, iterations: int = 4000
) -> Matrix:
    """The log of the plan that minimises cost + ε KL, up to a constant.

    A `relaxation` of 0 keeps both marginals exactly; towards 1, they bind less and less.
    """
    f, g, change = potentials(cost := cost / epsilon, relaxation, iterations, anneals=True)
    if not change < 10 * _TOLERANCE:
        raise DivergenceError(
            f"The coupling's Sinkhorn solve did not converge in {iterations} iterations: "
            f"{np.fmin(change / 2, 1):.0%} of the mass is misplaced at epsilon = {epsilon:.3g}. "
            "Raise `sigma`, or a coupling's `epsilon`, `relaxation` or `iterations`; or drop rows "
            "that lie far from all others."
        )
    return f[:, None] + g - cost


def conditionals(log: Matrix) -> Matrix:
    """Each row of the plan, scaled to sum to one."""
    weights = np.exp(np.maximum(log - log.max(1, keepdims=True), -60, dtype=np.float32))
    return weights / weights.sum(1, keepdims=True)
