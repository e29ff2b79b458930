"""Steps a Diffrax solver over a fixed grid of times."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._arrays.types import AnyArray, Points, Scalar, Time

# The particles, the solver's own state, and the positions recorded so far.
_Carry = tuple[Points, PyTree, Float[Array, "rows n dim"]]

# Each is tested against analytic moments, in both directions.
SOLVERS: dict[str, type[diffrax.AbstractSolver]] = {
    solver.__name__: solver
    for solver in (
        diffrax.Euler,
        diffrax.EulerHeun,
        diffrax.Heun,
        diffrax.Midpoint,
        diffrax.Ralston,
        diffrax.SEA,
        diffrax.ShARK,
        diffrax.SRA1,
    )
}


def solver_name(solver: object) -> str:
    """The name of a Diffrax solver that suits this SDE. Others are refused."""
    name = type(solver).__name__
    if SOLVERS.get(name) is not type(solver):
        raise ValueError(
            f"`solver` {getattr(solver, '__name__', name)} is not an instance of a solver known to "
            f"be right for additive noise on a fixed grid. Pass one of Diffrax's "
            f"{', '.join(SOLVERS)}, as in `diffrax.Heun()`."
        )
    return name


def solve(
    drift: Callable[[Time, Points], Points],
    sigma: Scalar,
    x: Points,
    grid: Float[AnyArray, " nodes"],
    saved: Int[AnyArray, " times"],
    solver_name: str,
    key: PRNGKeyArray,
) -> Float[Array, "n times dim"]:
    """Solves dX = drift ds + sigma dW along `grid`, and returns X at the nodes `saved`.

    The solver is stepped by `lax.scan`, not by `diffeqsolve`, whose runtime checks are host
    callbacks and which cannot differentiate in reverse through this cheap Brownian path.
    """
    solver = SOLVERS[solver_name]()
    needs_area = isinstance(solver, diffrax.AbstractSRK)
    brownian = diffrax.UnsafeBrownianPath(
        jax.ShapeDtypeStruct(x.shape, x.dtype),
        key,
        diffrax.SpaceTimeLevyArea if needs_area else diffrax.BrownianIncrement,
    )
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda s, y, _: drift(jnp.asarray(s, x.dtype), y)),
        diffrax.ControlTerm(
            lambda s, y, _: lineax.DiagonalLinearOperator(jnp.full_like(x, sigma)), brownian
        ),
    )
    # Each node writes to the row of a time that asked for it, or to a spare row at the end.
    rows = jnp.full(len(grid), len(saved)).at[saved].min(jnp.arange(len(saved)))

    def advance(carry: _Carry, step: tuple[Time, Time, Int[Array, ""]]) -> tuple[_Carry, None]:
        y, state, record = carry
        before, after, row = step
        y, _, _, state, _ = solver.step(terms, before, after, y, None, state, False)
        return (y, state, jax.lax.dynamic_update_index_in_dim(record, y, row, 0)), None

    record = jnp.broadcast_to(x, (len(saved) + 1, *x.shape))
    carry = (x, solver.init(terms, grid[0], grid[1], x, None), record)
    (_, _, record), _ = jax.lax.scan(advance, carry, (grid[:-1], grid[1:], rows[1:]))
    return jnp.swapaxes(record[rows[saved]], 0, 1)
