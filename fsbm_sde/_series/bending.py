"""Learns the bends that take the kinks out of the paths, from particles that ran every leg."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.polynomial import legendre

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.threads import map_in_threads
from .._arrays.types import DIRECTIONS, AnyArray, Direction, HostPaths, HostPoints
from .._data.encoding import Encoded
from .._data.periods import unwrapped
from .._defaults.plan import Plan
from .._fit.rounds import State
from .._model.timeline import Bend, Field, Times
from .._reference.coordinates import Periodic
from .._reference.priors import AbstractPrior, Brownian
from .._stats.regression import Smoother, best_kernel, scale_of
from .._stats.smoothing_spline import SmoothingSpline

_LEAST_PARTICLES, _MOST_PARTICLES, _FOR_EACH_CENTRE, _SEARCH_CENTRES = 1024, 2048, 8, 64
_STEPS_UNDER_A_PRIOR, _DEGREE = 16, 2
_LEAST_MOVE = 0.03  # Of the root mean square over the legs.

Velocities = Float[np.ndarray, "2 particles dim"]  # Of the control, at a leg's two ends.


class Run(NamedTuple):
    """One leg's particles in the user's units: their two ends, and the control's velocities."""

    starts: HostPoints
    ends: HostPoints
    velocities: Velocities


@compiled
def _prior_along(
    prior: AbstractPrior, ts: Float[AnyArray, " steps"], x: Float[AnyArray, "n steps dim"]
) -> Float[Array, "n steps dim"]:
    return jax.vmap(jax.vmap(prior), (None, 0))(ts, x)


def _control_velocities(paths: HostPaths, prior: AbstractPrior) -> Velocities:
    """A prior's own drift has no kinks, and so needs no bend."""
    steps = paths.shape[1] - 1
    middles = (np.arange(steps, dtype=np.float32) + 0.5) / steps
    velocities = np.diff(paths, axis=1) * steps
    if type(prior) is not Brownian:
        velocities -= np.asarray(_prior_along(prior, middles, (paths[:, 1:] + paths[:, :-1]) / 2))
    degree = min(_DEGREE, steps - 1)
    to_ends = legendre.legvander([-1, 1], degree) @ np.linalg.pinv(
        legendre.legvander(2 * middles - 1, degree)
    )
    return np.einsum("es,nsd->end", to_ends, velocities)


def run_all_legs(states: list[State], key: PRNGKeyArray) -> tuple[list[Run], Encoded | None]:
    """Particles from the first snapshot to the last, and their conditions."""
    first, keys, runs = states[0]._plan, random.stream(key), []
    most_rows = max(len(state._plan.problem.terminal.rows) for state in states)
    count = _LEAST_PARTICLES if most_rows <= _LEAST_PARTICLES else _MOST_PARTICLES
    rows = first.problem.initial.draw(next(keys), count)
    x = first.units.coordinates.users(first.problem.initial.rows[rows])
    conditions = first.problem.initial.conditions_of(rows)
    for state in states:
        plan, sde = state._plan, state.model._sde("forward")
        steps = 1 if type(sde.prior) is Brownian else _STEPS_UNDER_A_PRIOR
        later, coordinates = np.arange(1, steps + 1) / steps, plan.units.coordinates
        starts, standard = coordinates.standard(x), sde._in_standard_coordinates()
        paths = coordinates.users(
            plan.fitting.simulator.paths(standard, starts, later, next(keys), conditions)
        )
        paths = np.concatenate([x[:, None], paths], axis=1)
        whole = (
            unwrapped(paths, coordinates.periods) if isinstance(coordinates, Periodic) else paths
        )
        runs.append(Run(x, paths[:, -1], _control_velocities(whole, sde.prior)))
        x = paths[:, -1]
    return runs, conditions


class _Predictor:
    """Regresses vectors, in the user's units, on where the particles are at one end of a leg."""

    def __init__(self, plan: Plan, direction: Direction, run: Run, conditions: Encoded | None):
        self.conditioning = plan.problem.towards(direction).conditioning
        coordinates, self.conditions = plan.units.coordinates, conditions
        self.coordinates = coordinates.linear  # For the vectors.
        self.offsets = coordinates.standard(run.starts if direction == "forward" else run.ends)
        if self.conditioning is not None and conditions is not None:
            self.offsets = np.asarray(self.conditioning.centred(self.offsets, conditions))
        offsets = self.offsets.astype(np.float64)
        scale = scale_of(offsets) or 1.0
        moves = coordinates.standard(run.ends) - coordinates.standard(run.starts)
        kernel = best_kernel(offsets, moves, scale, centres=_SEARCH_CENTRES)
        self.smoother = Smoother(offsets, kernel, scale, len(offsets) // _FOR_EACH_CENTRE)

    def fit(self, vectors: HostPoints) -> Field:
        vectors, by_condition = self.coordinates.standard(vectors), None
        if self.conditioning is not None and self.conditions is not None:
            is_number = self.conditioning.encoding.is_number
            by_condition = SmoothingSpline.fit(self.conditions, vectors, is_number)
            vectors = vectors - by_condition(self.conditions)
        return Field(self.smoother.fit(vectors).regression.trimmed(), by_condition)

    def expected(self, vectors: HostPoints) -> HostPoints:
        return self.coordinates.users(np.asarray(self.fit(vectors)(self.offsets, self.conditions)))


def _smooth_slopes(
    velocities: Float[np.ndarray, "legs 2 particles dim"],
    lengths: Float[np.ndarray, " legs"],
    units: np.ndarray,
) -> Float[np.ndarray, "snapshots particles dim"]:
    """The velocities at the snapshots that need the least acceleration, as a natural spline's do.

    Each leg's counts against its own speed. Otherwise a short, fast leg would throw the paths far
    out on a long, slow one.
    """
    squared_moves = np.mean((velocities / units) ** 2, axis=(1, 2, 3)) * lengths**2
    stiffness = lengths / (squared_moves + _LEAST_MOVE**2 * squared_moves.mean() + 1e-100)
    system = np.zeros((len(lengths) + 1,) * 2)
    pulls = np.zeros((len(lengths) + 1, *velocities.shape[2:]))
    for leg, ends in enumerate(velocities):
        block = stiffness[leg] / stiffness.max() * np.array([[2.0, 1.0], [1.0, 2.0]])
        system[leg : leg + 2, leg : leg + 2] += block
        pulls[leg : leg + 2] += np.tensordot(block, ends, 1)
    return np.linalg.solve(system, pulls.reshape(len(pulls), -1)).reshape(pulls.shape)


def fit_bends(
    states: list[State], times: Times, runs: list[Run], conditions: Encoded | None
) -> tuple[tuple[Bend, Bend], ...]:
    """Each leg's bend as a function of where a particle enters it, forward and backward."""
    lengths, units = np.diff(times), [state._plan.units.lengths for state in states]

    def predictors(leg: int) -> list[_Predictor]:
        return [_Predictor(states[leg]._plan, way, runs[leg], conditions) for way in DIRECTIONS]

    both = map_in_threads(predictors, range(len(states)))

    def foretold(leg: int) -> list[HostPoints]:
        """A particle's own noise would put kinks where the drift has none."""
        return [both[leg][0].expected(v) / lengths[leg] for v in runs[leg].velocities]

    velocities = np.array(map_in_threads(foretold, range(len(states))))
    slopes = _smooth_slopes(velocities, lengths, np.mean(units, axis=0))

    def bends(leg: int) -> tuple[Bend, Bend]:
        there, back = both[leg]
        early = lengths[leg] * (slopes[leg] - velocities[leg, 0])
        late = lengths[leg] * (velocities[leg, 1] - slopes[leg + 1])
        return Bend(there.fit(early), there.fit(late)), Bend(back.fit(late), back.fit(early))

    return tuple(map_in_threads(bends, range(len(states))))
