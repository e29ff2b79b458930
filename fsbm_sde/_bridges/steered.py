"""Steered bridges: each pair's control problem, solved by a feedback control."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import check_finite
from .._arrays.devices import block_rows, map_blocks
from .._arrays.types import HostPoints
from .._objective.lagrangian import ControlProblem
from .._reference.grids import step_grid
from .._reference.stiffness import steps_needed, strongest_drift
from .._sde.steering import Steering
from .kinds import Ends
from .steered_paths import KEPT, Course, steer, steer_block
from .steering_descent import train_steering

_BLOCK = 16
READINGS = 128  # Of the network, along a path.
MOST_NUMBERS = 2**26  # Of all the paths that are kept.


class SteeredPaths(NamedTuple):
    """Some paths of each pair, at the nodes of a `step_grid`.

    Attributes:
        increments: The Brownian ones that drive the prior along them, if a matching needs those.
    """

    positions: Float[np.ndarray, "pairs kept nodes dim"]
    increments: Float[np.ndarray, "pairs kept steps channels"] | None = None


def whole_readings(steps: int) -> int:
    """At least so many steps, and as many of them between any two readings."""
    return max(-(-steps // READINGS), 1) * READINGS


class SteeredBridges(eqx.Module):
    """Trains one control for all pairs, and then draws paths for the first of them.

    Attributes:
        count: The most pairs that get paths.
        steps: The most steps of training.
        solver_steps: The steps in time that the prior needs near the samples.
        width: That of the network.
    """

    control: ControlProblem
    count: int
    steps: int
    solver_steps: int
    width: int
    mesh: Mesh | None

    def __call__(
        self, ends: Ends, trained: Steering | None, key: PRNGKeyArray
    ) -> tuple[SteeredPaths, Steering]:
        """A control does not see the start, so one that was `trained` serves any later pairing."""
        keys = random.stream(key)
        control, samples = self.control, np.vstack([ends.x0, ends.x1])
        course = self._course(self.solver_steps, samples)
        if (steering := trained) is None:
            steering = Steering.untrained(samples, float(course.sigma), self.width, next(keys))
            sizes = (samples.shape[1], self.steps, self.mesh)
            steering = train_steering(steer, steering, course, ends[:2], *sizes, next(keys))
        # The prior may be stiffer on the way than at either end.
        way = self._draw(steering, course, ends, _BLOCK, next(keys)).positions.reshape(
            -1, samples.shape[1]
        )
        course = self._course(
            max(self.solver_steps, steps_needed(control.prior, way, control.sigma)), samples
        )
        count = min(self.count, MOST_NUMBERS // (KEPT * course.times.size * samples.shape[1]))
        return self._draw(steering, course, ends, count, next(keys)), steering

    def _course(self, steps: int, x: HostPoints) -> Course:
        grid, control = step_grid(whole_readings(steps)), self.control
        times, lengths = (a.reshape(READINGS, -1) for a in (grid[:-1], np.diff(grid)))
        strongest = strongest_drift(control.prior, x)
        return Course(control.prior, control.costs, control.sigma, strongest, times, lengths)

    def _draw(
        self, steering: Steering, course: Course, ends: Ends, count: int, key: PRNGKeyArray
    ) -> SteeredPaths:
        paths = map_blocks(
            lambda block, key: steer_block(steering, course, block[0], block[1], key, self.mesh),
            (ends.x0[:count], ends.x1[:count]),
            block_rows(_BLOCK, self.mesh),
            key,
            threads=self.mesh is None,
        )
        check_finite(paths, "The steered bridges", "Make the prior finite on their way.")
        return SteeredPaths(paths)
