"""Steps a Diffrax solver over a fixed grid, and reads the solve at any times."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arrays.types import AnyArray, Points, Sigma, Time, array_module, is_traced
from .._reference.diffusion import Diffusion

# The particles, the solver's own state, and the positions recorded so far.
_Carry = tuple[Points, PyTree, Float[Array, "rows n dim"]]


class PredictorCorrector(diffrax.AbstractItoSolver):
    """Heun's step for the drift and Euler's for the noise.

    It converges to Itô's solution whatever the noise.
    """

    term_structure: ClassVar = diffrax.MultiTerm[tuple[diffrax.ODETerm, diffrax.AbstractTerm]]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        drift, noise = terms.terms
        kick = noise.vf_prod((t0 + t1) / 2, y0, args, noise.contr(t0, t1))
        y1 = _runge_kutta_step(
            diffrax.Heun.tableau, lambda t, y: drift.vf(t, y, args), t0, t1, y0, kick
        )
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class PEC(diffrax.AbstractItoSolver):
    """Heun's method in the mode predict, evaluate, correct, which takes the drift once a step.

    The drift at one step's guess serves for the start of the next. That halves the stable step.
    """

    term_structure: ClassVar = PredictorCorrector.term_structure
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.terms[0].vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        drift, noise = terms.terms
        kicked = y0 + noise.vf_prod((t0 + t1) / 2, y0, args, noise.contr(t0, t1))
        slope = drift.vf(t1, kicked + (t1 - t0) * solver_state, args)
        y1 = kicked + (t1 - t0) * (solver_state + slope) / 2
        return y1, None, {"y0": y0, "y1": y1}, slope, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class _Diagonal(NamedTuple):
    """Noise of one size in each column, for many particles."""

    sigma: Sigma

    def shape(self, x: Points) -> tuple[int, ...]:
        return x.shape

    def term(self, brownian: diffrax.AbstractPath) -> diffrax.AbstractTerm:
        def operator(s: Any, x: Points, args: Any) -> lineax.AbstractLinearOperator:
            return lineax.DiagonalLinearOperator(jnp.broadcast_to(self.sigma, x.shape))

        return diffrax.ControlTerm(operator, brownian)

    def kicks(self, s: Time, x: Points, increments: Array) -> Points:
        return jnp.broadcast_to(self.sigma, x.shape) * increments

    def confined(self, x: Array) -> Array:
        return x


class _MatrixTerm(diffrax.AbstractTerm):
    """Each particle's own matrix times its own increments, which no `ControlTerm` expresses."""

    matrices: Callable[[Time, Points], Array]
    brownian: diffrax.AbstractPath

    def vf(self, t: Any, y: Any, args: Any) -> Array:
        return self.matrices(t, y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.brownian.evaluate(t0, t1, **kwargs)

    def prod(self, vf: Any, control: Any) -> Array:
        return jnp.sum(vf * control[:, None], axis=2)


class _General(NamedTuple):
    """Any other noise."""

    diffusion: Diffusion

    def shape(self, x: Points) -> tuple[int, ...]:
        return len(x), len(self.diffusion.channels)

    def term(self, brownian: diffrax.AbstractPath) -> diffrax.AbstractTerm:
        return _MatrixTerm(self.matrices, brownian)

    def matrices(self, s: Time, x: Points) -> Float[Array, "_n dim channels"]:
        # Solvers for additive noise refuse one that so much as reads the position.
        x = jnp.zeros_like(x[:1]) if self.diffusion.is_additive else x
        return jax.vmap(self.diffusion.matrix, (None, 0))(jnp.asarray(s, x.dtype), x)

    def kicks(self, s: Time, x: Points, increments: Array) -> Points:
        return jnp.sum(self.matrices(s, x) * increments[:, None], axis=2)

    def confined(self, x: Array) -> Array:
        return self.diffusion.space.reflected(x)


def _for_particles(noise: Sigma | Diffusion) -> _Diagonal | _General:
    return _General(noise) if isinstance(noise, Diffusion) else _Diagonal(noise)


# Each is tested against analytic moments, in both directions.
SOLVERS: dict[str, type[diffrax.AbstractSolver]] = {
    solver.__name__: solver
    for solver in (
        diffrax.Euler,
        diffrax.EulerHeun,
        diffrax.GeneralShARK,
        diffrax.Heun,
        diffrax.Midpoint,
        PredictorCorrector,
        diffrax.Ralston,
        diffrax.SEA,
        diffrax.ShARK,
        diffrax.SlowRK,
        diffrax.SPaRK,
        diffrax.SRA1,
    )
}
_TINY_STEP = 1e-3
_ADDITIVE = ("SEA", "ShARK", "SRA1")


def _has_still_column(diffusion: Diffusion, x: Points) -> Bool[Array, "n 1 1"]:
    g = jax.vmap(diffusion.matrix, (None, 0))(jnp.float32(0.5), x)
    return jnp.any(jnp.all(g == 0, axis=2, keepdims=True), axis=1, keepdims=True)


def _mean_over_steps(
    draws: Float[Array, "n _wanted channels"],
    roots: Float[Array, "1 _wanted 1"],
    edges: Int[Array, " _edges"],
    lengths: Float[Array, " steps"],
    key: PRNGKeyArray,
) -> Float[Array, "n steps channels"]:
    """The mean height of a Brownian motion above its chord, between some of the times it was drawn.

    It moves by `roots * draws` to each time. `edges` are the steps' first times, then their last.
    """
    moves, unseen = roots * draws, jr.normal(jr.fold_in(key, 1), draws.shape, draws.dtype)
    motion = jnp.cumsum(moves, axis=1)
    areas = jnp.cumsum(roots**2 * (motion - moves / 2 + roots * unseen / 12**0.5), axis=1)
    (first, last), (low, high) = (jnp.split(a[:, edges], 2, axis=1) for a in (areas, motion))
    lengths = lengths[None, :, None]
    # Rounding would swamp the area of a tiny step, which is negligible anyway.
    return jnp.where(lengths > _TINY_STEP, (last - first) / lengths - (low + high) / 2, 0)


class Readout(eqx.Module):
    """The asked times, and the nodes of the grid that they need.

    Attributes:
        nodes: Each time's node. If any lies between nodes: all those before, then all those after.
    """

    times: Float[AnyArray, " times"]
    nodes: Int[AnyArray, " nodes"]

    @classmethod
    def of(cls, grid: Float[np.ndarray, " _nodes"], times: Float[AnyArray, " times"]) -> "Readout":
        if not is_traced(times) and np.isin(times, grid).all():
            return cls(times, np.searchsorted(grid, times).astype(np.int32))
        xp = array_module(times)
        after = xp.searchsorted(grid, times).clip(1, len(grid) - 1).astype(np.int32)
        return cls(times, xp.concatenate([after - 1, after]))

    def __call__(
        self,
        solved: Float[Array, "n nodes dim"],
        grid: Float[AnyArray, " _nodes"],
        noise: Sigma | Diffusion,
        key: PRNGKeyArray,
    ) -> Float[Array, "n times dim"]:
        """Between two nodes a path is a Brownian bridge: a line would understate the variance."""
        if len(self.nodes) == len(self.times):
            return solved
        edges = jnp.asarray(grid)[self.nodes]
        before, after = jnp.split(edges, 2)
        share = ((self.times - before) / (after - before))[None, :, None]

        def line(ends: Float[Array, "n nodes dim"]) -> Float[Array, "n times dim"]:
            left, right = jnp.split(ends, 2, axis=1)
            return (1 - share) * left + share * right

        # One Brownian motion serves all the times, so that those within a step lie on one path.
        wanted = jnp.concatenate([edges, self.times])
        ordered = jnp.sort(wanted)
        steps = jnp.sqrt(jnp.diff(ordered, prepend=ordered[0]))[None, :, None]
        rows, channels = (driven := _for_particles(noise)).shape(solved[:, 0])
        draws = jr.normal(key, (rows, len(wanted), channels), solved.dtype)
        places = jnp.searchsorted(ordered, wanted, method="scan_unrolled")
        motion = jnp.cumsum(steps * draws, axis=1)[:, places]
        pinned = motion[:, len(edges) :] - line(motion[:, : len(edges)])
        if isinstance(noise, Diffusion):
            # A column without noise integrates the others, and its solve saw no area under these.
            areas = _mean_over_steps(draws, steps, places[: len(edges)], after - before, key)
            bump = jnp.where(_has_still_column(noise, solved[:, 0]), 6 * share * (1 - share), 0)
            pinned -= bump * areas
        kicks = jax.vmap(driven.kicks, (0, 1, 1), 1)(before, solved[:, : len(before)], pinned)
        return driven.confined(line(solved) + kicks)


def _solver_name(solver: object) -> str:
    """The name of a Diffrax solver that suits this SDE. Others are refused."""
    if isinstance(solver, PEC):
        return "Heun"
    name = type(solver).__name__
    if SOLVERS.get(name) is not type(solver):
        theirs = (name for name in SOLVERS if hasattr(diffrax, name))
        raise ValueError(
            f"`solver` {getattr(solver, '__name__', name)} is not an instance of a solver known to "
            f"be right for Itô's SDEs on a fixed grid. Pass one of Diffrax's "
            f"{', '.join(theirs)}, as in `diffrax.Heun()`."
        )
    return name


def usual_solver(diffusion: Diffusion | None) -> diffrax.AbstractSolver:
    return diffrax.Heun() if diffusion is None or diffusion.is_additive else PredictorCorrector()


def check_solver(solver: object, diffusion: Diffusion | None) -> None:
    """Refuses one that would converge to another SDE's solution."""
    name = _solver_name(solver)
    if diffusion is None or diffusion.is_additive or name in ("Euler", "PredictorCorrector"):
        return
    fault = "converges to Stratonovich's solution, and not to Itô's"
    raise ValueError(
        f"`solver` {name} {'needs additive noise' if name in _ADDITIVE else fault}, and this noise "
        "depends on the position. Leave `solver` out, or pass `diffrax.Euler()`."
    )


def build_solver(
    name: str, scan_kind: str | None, reuses_drift: bool | None
) -> diffrax.AbstractSolver:
    if reuses_drift:
        return PEC()
    kind: Any = SOLVERS[name]
    if issubclass(SOLVERS[name], diffrax.AbstractSRK):
        return kind(scan_kind=scan_kind or "lax")  # Diffrax's default has no forward derivative.
    return kind() if scan_kind is None else kind(scan_kind=scan_kind)


def solver_fields(solver: object) -> tuple[str, str | None, bool | None]:
    """All that `build_solver` needs to make this solver again."""
    return _solver_name(solver), getattr(solver, "scan_kind", None), isinstance(solver, PEC) or None


def _runge_kutta_step(
    tableau: diffrax.ButcherTableau,
    drift: Callable[[Time, Points], Points],
    before: Time,
    after: Time,
    y: Points,
    noise: Points,
) -> Points:
    """A fast path for the explicit Runge-Kutta solvers, which equals their own `step`.

    Diffrax's loop over the stages holds conditionals, at each of which a GPU waits for the host.
    """
    # Each of ours has two stages: one from the step's start, and one from a guess.
    (reach,), fractions = tableau.a_lower[0].tolist(), np.array([0, *tableau.c], np.float32)

    def stage(carry: tuple[Points, Points], inputs: Any) -> tuple[tuple[Points, Points], None]:
        (point, total), (fraction, weight) = carry, inputs
        move = (after - before) * drift(before + fraction * (after - before), point) + noise
        return (y + reach * move, total + weight * move), None

    return jax.lax.scan(stage, (y, y), (fractions, np.float32(tableau.b_sol)))[0][1]


def solve(
    drift: Callable[[Time, Points], Points],
    noise: Sigma | Diffusion,
    x: Points,
    grid: Float[AnyArray, " nodes"],
    readout: Readout,
    solver: diffrax.AbstractSolver,
    key: PRNGKeyArray,
) -> tuple[Float[Array, "n times dim"], Points]:
    """Solves dX = drift ds + noise dW along `grid`. Returns X at the readout's times, and at last.

    The solver is stepped by `lax.scan`, not by `diffeqsolve`, whose runtime checks are host
    callbacks and which cannot differentiate in reverse through this cheap Brownian path.
    """
    saved, driven = readout.nodes, _for_particles(noise)
    needs_area = isinstance(solver, diffrax.AbstractSRK)
    brownian = diffrax.UnsafeBrownianPath(
        jax.ShapeDtypeStruct(driven.shape(x), x.dtype),
        key,
        diffrax.SpaceTimeLevyArea if needs_area else diffrax.BrownianIncrement,
    )
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda s, y, _: drift(jnp.asarray(s, x.dtype), y)),
        driven.term(brownian),
    )
    is_plain = isinstance(solver, diffrax.AbstractERK) and solver.scan_kind is None
    tableau: Any = cast(Any, solver).tableau if is_plain else None
    # Each node writes to the row of a time that asked for it, or to a spare row at the end.
    rows = jnp.full(len(grid), len(saved)).at[saved].min(jnp.arange(len(saved)))

    def advance(carry: _Carry, step: tuple[Time, Time, Int[Array, ""]]) -> tuple[_Carry, None]:
        y, state, record = carry
        before, after, row = step
        if tableau is None:
            y, _, _, state, _ = solver.step(terms, before, after, y, None, state, False)
        else:
            increments = cast(Array, brownian.evaluate(before, after))
            kicks = driven.kicks((before + after) / 2, y, increments)
            y = _runge_kutta_step(tableau, drift, before, after, y, kicks)
        y = driven.confined(y)
        return (y, state, jax.lax.dynamic_update_index_in_dim(record, y, row, 0)), None

    record = jnp.broadcast_to(x, (len(saved) + 1, *x.shape))
    if isinstance(solver, PEC):
        # A step of no length does the work of `init`, and so the drift is compiled only once.
        state, steps = jnp.zeros_like(x), (jnp.append(grid[0], grid[:-1]), grid, rows)
    else:
        state = None if tableau else solver.init(terms, grid[0], grid[1], x, None)
        steps = (grid[:-1], grid[1:], rows[1:])
    (last, _, record), _ = jax.lax.scan(advance, (x, state, record), steps)
    return readout(jnp.swapaxes(record[rows[saved]], 0, 1), grid, noise, jr.fold_in(key, 2)), last
