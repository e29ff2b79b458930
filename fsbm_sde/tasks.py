"""The paper's crowd-navigation and opinion tasks, and simulated cells, ready to fit."""

import dataclasses
from typing import Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from ._arrays import random
from ._arrays.checks import as_count, as_key, check_choice
from ._arrays.convert import as_model_input, as_numbers
from ._arrays.types import Data, HostPaths, HostPoints, Sampler
from ._bridges.planning import plan_routes
from ._coupling.entropic import transport_pairs
from ._data.keypoints import Keypoints
from ._objective.costs import AbstractStateCost, CongestionCost, EntropyCost, ObstacleCost
from ._objective.obstacles import AbstractObstacle, Ellipse, VNeck
from ._reference.population import Polarize

__all__ = ["CrowdTask", "OpinionTask", "branching_cells", "crowd", "opinions"]


def _gaussian(mean: np.ndarray, variance: np.ndarray | float) -> Sampler:
    def sample(key: PRNGKeyArray, n: int) -> HostPoints:
        noise = random.normal(as_key(key), (n, len(mean)))
        return (mean + np.sqrt(variance) * noise).astype(np.float32)

    return sample


@dataclasses.dataclass(frozen=True)
class CrowdTask:
    """A crowd that crosses the plane between obstacles.

    Attributes:
        source: The start to train on, as a sampler `(key, n) -> (n, 2)`.
        target: The goal, as a sampler.
        starts: The starts to test from: "usual", "shifted", "wide" and "uniform".
        obstacle: The signed distance to the obstacles.
        costs: GSBM's state costs: the obstacles', then congestion or entropy.
        sigma: The diffusion.
        keypoint_count: How many routes `routes` plans by default.
    """

    source: Sampler
    target: Sampler
    starts: dict[str, Sampler]
    obstacle: AbstractObstacle
    costs: tuple[ObstacleCost, AbstractStateCost]
    sigma: float
    keypoint_count: int

    def routes(
        self, count: int | None = None, *, key: PRNGKeyArray, clearance: float = 0.7
    ) -> Keypoints:
        """Optimal-transport pairs, joined by routes that keep clear of the obstacles."""
        keys, count = random.stream(as_key(key)), self.keypoint_count if count is None else count
        pairs = transport_pairs(self.source, self.target, count, key=next(keys))
        cost = ObstacleCost(self.obstacle, clearance=clearance)
        return plan_routes(pairs, cost, sigma=0.1 * self.sigma, key=next(keys))


def crowd(name: Literal["s-tunnel", "v-neck"] = "s-tunnel") -> CrowdTask:
    """The S-tunnel or the V-neck."""
    check_choice(name, "name", ("s-tunnel", "v-neck"))
    if name == "s-tunnel":
        mean, variance, count, radii = np.array([-11.0, -1.0]), 0.5, 100, (4.5**0.5, 90**0.5)
        obstacle = Ellipse((5.0, 6.0), radii) | Ellipse((-5.0, -6.0), radii)
        costs = (ObstacleCost(obstacle, 1500.0), CongestionCost(50.0))
    else:
        mean, variance, count, obstacle = np.array([-7.0, 0.0]), 0.2, 20, VNeck()
        costs = (ObstacleCost(obstacle, 3000.0), EntropyCost(8.0))

    def uniform(key: PRNGKeyArray, n: int) -> HostPoints:
        return (mean + 6 * random.uniform(as_key(key), (n, 2)) - 3).astype(np.float32)

    starts = {
        "usual": _gaussian(mean, variance),
        "shifted": _gaussian(mean - np.array([0, 3]), variance),
        "wide": _gaussian(mean, 3.0),
        "uniform": uniform,
    }
    return CrowdTask(
        starts["usual"], _gaussian(-mean, variance), starts, obstacle, costs, 1.0, count
    )


@dataclasses.dataclass(frozen=True)
class OpinionTask:
    """A population whose opinions would split in two, to be steered to one broad Gaussian.

    Attributes:
        source: The first opinions, as a sampler `(key, n) -> (n, dim)`.
        target: The goal N(0, `target_variance` I), as a sampler.
        target_variance: The goal's variance in each coordinate.
        prior: The polarizing drift.
        sigma: The diffusion.
    """

    source: Sampler
    target: Sampler
    target_variance: float
    prior: Polarize
    sigma: float


def opinions(dim: int = 100, *, key: PRNGKeyArray | None = None) -> OpinionTask:
    """Opinion depolarization. `key` seeds the topic; two dimensions have GSBM's milder setting."""
    first, goal, strength = (
        (0.5, 3.0, 3.0) if as_count(dim, "dim", least=2) == 2 else (4.0, 4.0, 6.0)
    )
    source = _gaussian(np.zeros(dim), np.r_[first, np.full(dim - 1, 0.25)])
    prior = Polarize(dim, strength, key=key)
    return OpinionTask(source, _gaussian(np.zeros(dim), goal), goal, prior, 0.5)


def branching_cells(cells: int | Data, times: Data, *, key: PRNGKeyArray) -> HostPaths:
    """Simulated cells that mature and take one of two fates, as (n, len(times), 4).

    Column 0 is maturity. Column 1 parts the fates, which are its two signs from about time 3 on.
    Column 2 is an early marker that biases the fate and then fades, so that snapshots alone hardly
    show its effect. Column 3 is noise.

    Args:
        cells: How many to draw; or the cells at time 0, as (n, 4).
        times: Increasing times from 0 on.
        key: Seeds the cells and their noise.
    """
    keys, times = random.stream(as_key(key)), np.atleast_1d(as_numbers(times, "times"))
    if times.ndim != 1 or (np.diff(times, prepend=0) < 0).any():
        raise ValueError(f"`times` is {times}. Pass increasing times from 0 on.")
    if np.ndim(cells) == 0:
        x = random.normal(next(keys), (as_count(cells, "cells"), 4)) * [0.3, 0.3, 0.6, 0.3]
    else:
        x = np.array(as_model_input(cells, "cells", 4), np.float64)
    path = []
    for length in np.diff(times, prepend=0):
        steps = int(np.ceil(50 * length))
        for _ in range(steps):
            maturity, fate, marker, noise = x.T
            parting = np.tanh(maturity - 1) * fate - 0.25 * fate**3 + 0.6 * marker
            drift = np.c_[np.ones(len(x)), parting, -0.7 * marker, -0.2 * noise]
            step = length / steps
            x = x + step * drift + 0.2 * step**0.5 * random.normal(next(keys), x.shape)
        path.append(x)
    return np.stack(path, axis=1).astype(np.float32)
