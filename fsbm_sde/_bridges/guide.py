"""Each pair's bridge under the prior's linearisation, as a linear feedback on the noise.

It is found by iterated linear-quadratic control: a Riccati recursion backwards along a path, and a
new path under the feedback that this gives. For a linear prior it is the exact bridge.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._arrays.compilation import compiled
from .._arrays.types import AnyArray, Point, Points, Scalar, Time
from .._reference.diffusion import Diffusion, Increment

_ITERATIONS = 6
_LEAST_NOISE, _MOST_RATIO = 0.01, 3.0

Path = Float[AnyArray, "nodes dim"]


class Goal(eqx.Module):
    """What every pair's bridge pays for, beside its control and any state costs.

    Attributes:
        precision: That of a Gaussian about the pair's end, which the path must meet.
        attraction: A column that misses its route by d costs its `attraction` × d²/2 in unit time.
    """

    precision: Float[AnyArray, "dim dim"]
    attraction: Point

    def of_miss(self, miss: Point) -> Scalar:
        return miss @ self.precision @ miss / 2


class Guide(NamedTuple):
    """A step from x draws its increment from N(`means` + `gains` (x − `places`), `roots` `roots`ᵀ).

    Attributes:
        sizes: Those of the noise's channels at `places`.
        route: The route to keep beside, at each step's end; or None.
    """

    places: Float[AnyArray, "*pairs steps dim"]
    means: Float[AnyArray, "*pairs steps channels"]
    gains: Float[AnyArray, "*pairs steps channels dim"]
    roots: Float[AnyArray, "*pairs steps channels channels"]
    sizes: Float[AnyArray, "*pairs steps channels"]
    route: Float[AnyArray, "*pairs steps dim"] | None


def noise_ratio(diffusion: Diffusion, t: Time, x: Point, sizes: Increment) -> Increment:
    """Where the noise is stronger than a guide expects, less of it makes the same move."""
    if diffusion.is_additive:
        return jnp.ones_like(sizes)
    least = _LEAST_NOISE * diffusion.sigma
    return jnp.minimum((sizes + least) / (_sizes(diffusion, t, x) + least), _MOST_RATIO)


def _sizes(diffusion: Diffusion, t: Time, x: Point) -> Increment:
    return jnp.linalg.norm(diffusion.matrix(t, x), axis=0)


def _guide(
    diffusion: Diffusion,
    goal: Goal,
    cancelled: Scalar,
    grid: Float[AnyArray, " nodes"],
    start: Point,
    end: Point,
    example: tuple[Path, Float[Array, "steps channels"]],
    route: Float[Array, "steps dim"] | None,
) -> Guide:
    times, lengths = grid[:-1], jnp.diff(grid)

    def step(t: Time, h: Time, x: Point, increment: Increment) -> Point:
        return diffusion.step(t, h, x, increment - cancelled * h * diffusion.cancelling(t, x))

    def roll_out(guide: Guide, increments: Array, reach: Scalar) -> tuple[Path, Array, Scalar]:
        """The path that goes this share of the way from the last one to the guide's; its cost."""

        def advance(x: Point, inputs: tuple) -> tuple[Point, tuple[Point, Increment]]:
            t, h, place, mean, gain, sizes, last = inputs
            increment = last + reach * (mean - last) + gain @ (x - place)
            increment *= noise_ratio(diffusion, t, x, sizes)
            return (ahead := step(t, h, x, increment)), (ahead, increment)

        path, taken = jax.lax.scan(
            advance, start, (times, lengths, *guide[:3], guide.sizes, increments)
        )[1]
        cost = jnp.sum(taken**2 / lengths[:, None]) / 2 + goal.of_miss(path[-1] - end)
        if route is not None:
            cost += lengths @ (path - route) ** 2 @ goal.attraction / 2
        return jnp.concatenate([start[None], path]), taken, cost

    def linearised(path: Path, increments: Array) -> Guide:
        """The cost to go is quadratic in the offset d from the path: dᵀHd/2 − Fᵀd."""

        def retreat(to_go: tuple[Array, Point], inputs: tuple) -> tuple[tuple, tuple]:
            (curvature, force), (t, h, x, increment, stray) = to_go, inputs
            if stray is not None:
                curvature += h * jnp.diag(goal.attraction)
                force -= h * goal.attraction * stray
            # With no noise, whose own slope may be unbounded where it vanishes.
            slopes = jax.jacfwd(step, (2, 3))(t, h, x, 0 * increment)
            flow, kick = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes)
            unit = jnp.eye(len(increment))
            lower = jnp.linalg.cholesky(unit + h * kick.T @ curvature @ kick)
            root = jnp.sqrt(h) * solve_triangular(lower, unit, lower=True).T
            response = root @ root.T @ kick.T
            mean = response @ (force + curvature @ kick @ increment)
            gain = -response @ curvature @ flow
            closed, shift = flow + kick @ gain, kick @ (mean - increment)
            # Joseph's form, which rounding cannot make indefinite.
            earlier = closed.T @ curvature @ closed + gain.T @ gain / h
            force = closed.T @ (force - curvature @ shift) - gain.T @ mean / h
            return (earlier, force), (mean, gain, root)

        strays = None if route is None else path[1:] - route
        last = (goal.precision, goal.precision @ (end - path[-1]))
        inputs = (times, lengths, path[:-1], increments, strays)
        means, gains, roots = jax.lax.scan(retreat, last, inputs, reverse=True)[1]
        sizes = jax.vmap(_sizes, (None, 0, 0))(diffusion, times, path[:-1])
        return Guide(path[:-1], means, gains, roots, sizes, route)

    def improve(state: tuple, _: None) -> tuple[tuple, None]:
        """A path that costs more is dropped, and the next one goes less far."""
        best, reach = state[1:]
        tried = roll_out(guide := linearised(*best[:2]), best[1], reach)
        is_better = tried[2] < best[2]
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), tried, best)
        return (guide, best, jnp.where(is_better, 1, reach / 3)), None

    path, increments = example
    increments += cancelled * lengths[:, None] * jax.vmap(diffusion.cancelling)(times, path[:-1])
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearised, path, increments))
    first = (blank, (path, increments, jnp.float32(jnp.inf)), jnp.float32(1))
    guide = jax.lax.scan(improve, first, length=_ITERATIONS)[0][0]
    # Should no path have been finite, the example's start would stand in place of the pair's.
    return guide._replace(places=guide.places.at[0].set(start))


@compiled
def guides_for(
    diffusion: Diffusion,
    goal: Goal,
    cancelled: Scalar,
    grid: Float[AnyArray, " nodes"],
    starts: Points,
    ends: Points,
    examples: tuple[Float[AnyArray, "n nodes dim"], Float[AnyArray, "n steps channels"]],
    routes: Float[AnyArray, "n steps dim"] | None,
) -> Guide:
    """The search for each begins at an example: a path of the prior, and its increments.

    The guides assume a further control that takes the share `cancelled` of the prior away.
    """
    return jax.vmap(_guide, (None,) * 4 + (0,) * 4)(
        diffusion, goal, cancelled, grid, starts, ends, examples, routes
    )
