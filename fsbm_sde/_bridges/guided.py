"""Steered bridges under a prior whose noise is missing in places, varies, or turns angles."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import check_finite
from .._arrays.devices import block_rows, map_blocks, to_host
from .._arrays.types import HostPaths, HostPoints, Scalar, as_float32, scalar
from .._data.keypoints import Keypoints
from .._data.tracks import resample
from .._objective.costs import AbstractStateCost
from .._reference.diffusion import Diffusion, free_paths
from .._reference.grids import step_grid
from .._reference.stiffness import steps_needed
from .._sde.steering import Steering, first_layers
from .._stats.distances import nearest
from .guide import Goal, Guide, guides_for
from .guided_paths import GuidedCourse, evidence_of, guided_block, steer_guided
from .kinds import Ends
from .steered import MOST_NUMBERS, READINGS, SteeredPaths, whole_readings
from .steered_paths import KEPT, SIBLINGS
from .steering_descent import train_steering
from .windings import draw_windings

_BLOCK = 32  # Guides that are found, and then followed, at once.
_TRAINING_PAIRS, _TRIAL_PAIRS = 512, 96
_EXAMPLES = 4096


class _Examples(NamedTuple):
    """Free paths. Among them are the prior's rare ways, which no local search would find."""

    paths: HostPaths
    increments: Float[np.ndarray, "_rows _steps channels"]

    def like(self, x0: HostPoints, x1: HostPoints) -> tuple[np.ndarray, np.ndarray]:
        """For each pair, the one whose two ends are nearest."""
        ends = np.nan_to_num(self.paths[:, [0, -1]].reshape(len(self.paths), -1), nan=1e15)
        rows = nearest(np.hstack([x0, x1]), ends)[0]
        return self.paths[rows], self.increments[rows]


class GuidedBridges(eqx.Module):
    """Trains one control for all pairs, and then draws paths for the first of them.

    Attributes:
        routes: Those that the bridges keep beside; or None.
        steps: The most steps of training.
        solver_steps: The steps in time that the prior needs near the samples.
        width: That of the network.
    """

    diffusion: Diffusion
    costs: tuple[AbstractStateCost, ...]
    goal: Goal
    routes: Keypoints | None
    steps: int
    solver_steps: int
    width: int
    mesh: Mesh | None

    def __call__(
        self, ends: Ends, trained: Steering | None, key: PRNGKeyArray
    ) -> tuple[SteeredPaths, Steering]:
        """A control does not see the start, so one that was `trained` serves any later pairing."""
        keys = random.stream(key)
        diffusion, steps = self.diffusion, whole_readings(self.solver_steps)
        windings, log_chances = self._windings(ends, next(keys))
        steering = trained or self._train(ends.x0, windings[:, 0], steps, next(keys))

        def draw(count: int, steps: int) -> SteeredPaths:
            some = (ends.x0[:count], windings[:count], log_chances[:count])
            return self._draw(steering, *some, steps, next(keys))

        # The prior may be stiffer on the way than at either end.
        way = draw(_BLOCK, steps).positions.reshape(-1, ends.x0.shape[1])
        steps = whole_readings(max(steps, steps_needed(diffusion.prior, way, diffusion.sigma)))
        numbers = 2 * KEPT * steps * (way.shape[1] + len(diffusion.channels))
        return draw(MOST_NUMBERS // numbers, steps), steering

    def _windings(
        self, ends: Ends, key: PRNGKeyArray
    ) -> tuple[Float[np.ndarray, "pairs windings dim"], Float[np.ndarray, "pairs windings"]]:
        """Each end with some whole turns added to its angles, and the chance of drawing those."""
        space, x1 = self.diffusion.space, ends.x1
        if space.angles and self.routes is None:
            return draw_windings(self.diffusion, ends.x0, x1, self.solver_steps, key)
        if space.angles:  # The routes show the way round.
            routes = self._nearest_routes(ends.x0, x1)
            turned = ends.x0 + routes[:, -1] - routes[:, 0]
            x1 = as_float32(turned + space.shortest(x1 - turned))
        return x1[:, None], np.zeros((len(x1), 1), np.float32)

    def _nearest_routes(self, x0: HostPoints, x1: HostPoints) -> HostPaths:
        assert self.routes is not None
        paths, embedded = np.asarray(self.routes.paths), self.diffusion.space.embedded
        ours, theirs = (
            np.hstack([embedded(a), embedded(b)])
            for a, b in [(x0, x1), (paths[:, 0], paths[:, -1])]
        )
        return paths[nearest(ours, theirs)[0]]

    def _examples(self, x0: HostPoints, steps: int, key: PRNGKeyArray) -> _Examples:
        keys = random.stream(key)
        count = min(_EXAMPLES, MOST_NUMBERS // (8 * steps * x0.shape[1]))
        starts = x0[random.integers(next(keys), len(x0), count)]
        return _Examples(*to_host(free_paths(self.diffusion, starts, step_grid(steps), next(keys))))

    def _guides(
        self, x0: HostPoints, x1: HostPoints, cancelled: Scalar, examples: _Examples
    ) -> Guide:
        grid, routes = step_grid(examples.increments.shape[1]), None
        if self.routes is not None:  # Each pair's nearest, shifted onto its own two ends.
            paths, t = self._nearest_routes(x0, x1), grid[1:, None]
            shifts = (1 - t) * (x0 - paths[:, 0])[:, None] + t * (x1 - paths[:, -1])[:, None]
            routes = as_float32(resample(paths, np.asarray(self.routes.ts), grid[1:]) + shifts)
        alike = examples.like(x0, x1)
        return guides_for(self.diffusion, self.goal, cancelled, grid, x0, x1, alike, routes)

    def _course(self, steps: int) -> GuidedCourse:
        grid = step_grid(steps)
        times, lengths = (a.reshape(READINGS, -1) for a in (grid[:-1], np.diff(grid)))
        return GuidedCourse(self.diffusion, self.costs, self.goal, times, lengths)

    def _draw(
        self,
        steering: Steering,
        x0: HostPoints,
        windings: Float[np.ndarray, "pairs windings dim"],
        log_chances: Float[np.ndarray, "pairs windings"],
        steps: int,
        key: PRNGKeyArray,
    ) -> SteeredPaths:
        keys = random.stream(key)
        course, (count, dim) = self._course(steps), windings.shape[1:]
        examples = self._examples(x0, steps, next(keys))

        def run(block: tuple[np.ndarray, ...], key: PRNGKeyArray) -> object:
            starts, ends = block[0].repeat(count, axis=0), block[1].reshape(-1, dim)
            guides = to_host(self._guides(starts, ends, steering.cancelled, examples))
            siblings = SIBLINGS if count == 1 else 2 * SIBLINGS // count
            return guided_block(steering, course, guides, ends, block[2], siblings, key, self.mesh)

        size = block_rows(_BLOCK // count, self.mesh)
        paths = map_blocks(
            run, (x0, windings, log_chances), size, next(keys), threads=self.mesh is None
        )
        check_finite(paths, "The steered bridges", "Make the prior finite on their way.")
        starts = np.broadcast_to(x0[:, None, None], (len(x0), KEPT, 1, dim))
        return SteeredPaths(np.concatenate([starts, paths[..., :dim]], axis=2), paths[..., dim:])

    def _train(self, x0: HostPoints, x1: HostPoints, steps: int, key: PRNGKeyArray) -> Steering:
        """A guide may follow the prior, or cancel it. The one whose paths are likelier serves."""
        keys = random.stream(key)
        course, channels = self._course(steps), len(self.diffusion.channels)
        places = self.diffusion.space.embedded(np.vstack([x0, x1]))
        layers = first_layers(
            2 * places.shape[1] + x0.shape[1] + channels, self.width, channels, next(keys)
        )
        scale = as_float32(np.sqrt(places.var(0) + self.diffusion.sigma**2 / 4) / 2)

        examples = self._examples(x0, steps, next(keys))

        def with_guides(steering: Steering, count: int) -> tuple[Guide, HostPoints]:
            def find(block: tuple[HostPoints, HostPoints], _: None) -> Guide:
                return self._guides(*block, steering.cancelled, examples)

            ends, size = (x0[:count], x1[:count]), block_rows(_BLOCK, self.mesh)
            return map_blocks(find, ends, size, None, threads=True), ends[1]

        def evidence(steering: Steering) -> float:
            found = evidence_of(steering, course, *with_guides(steering, _TRIAL_PAIRS), trial_key)
            return float(np.mean(np.maximum(np.asarray(found), -1e9)))

        rivals = [Steering(layers, places.mean(0), scale, scalar(share)) for share in (0, 1)]
        trial_key = next(keys)
        untrained = max(rivals, key=evidence)
        pairs, sizes = with_guides(untrained, _TRAINING_PAIRS), (channels, self.steps, self.mesh)
        return train_steering(steer_guided, untrained, course, pairs, *sizes, next(keys))
