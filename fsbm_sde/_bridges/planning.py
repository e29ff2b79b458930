"""Plans routes between pairs, under state costs."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_count, as_key, as_positive, check_finite
from .._arrays.types import HostPaths, HostPoints, Scalar, scalar
from .._data.keypoints import Keypoints, check_keypoints, named, names_of
from .._objective.costs import ObstacleCost
from .._objective.lagrangian import ControlProblem, Lagrangian, current_problem
from .._objective.obstacles import SignedDistance, signed_distances
from .._reference.bridge import KNOTS, spline_values
from .._reference.priors import Brownian
from .._stats.distances import BLOCK, spread, squared_distances
from .splines import SplineRates, fit_splines, random_detours

_ROUTE_TIMES = 49


def _best_bends(
    problem: ControlProblem, x0: HostPoints, x1: HostPoints, steps: int, key: PRNGKeyArray
) -> Float[np.ndarray, "n knots dim"]:
    """Descent can wedge a route inside an obstacle, so each pair gets several tries."""
    keys = random.stream(key)

    def descend(first_bend: np.ndarray, pace: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        bridges, costs = fit_splines(
            problem,
            x0,
            x1,
            anchor_time=0,
            steps=steps,
            rates=SplineRates(),
            key=next(keys),
            times=48,
            pace=pace,
            first_bend=first_bend,
        )
        for values in (bridges.bend, costs):
            check_finite(values, "The routes", "Make the costs and their gradients finite.")
        return bridges.bend, np.asarray(costs)

    detours = random_detours(x0, x1, next(keys))
    bend, costs = descend(np.zeros_like(detours))
    for first_bend in (detours, None):
        if first_bend is None:  # Last, each starts from the best route among its neighbours'.
            ends, tried = np.hstack([x0, x1]), random.permutation(next(keys), len(x0))[:BLOCK]
            near = tried[squared_distances(ends, ends[tried]).argsort(1)[:, :8]]
            excess = costs - np.sum((x1 - x0) ** 2, axis=1) / 2
            first_bend = bend[near[np.arange(len(near)), excess[near].argmin(1)]]
        new_bend, new_costs = descend(first_bend)
        bend = np.where((new_costs < costs)[:, None, None], new_bend, bend)
        costs = np.minimum(costs, new_costs)
    # Long steps leave each route's timing jittered, which would string its followers out.
    return descend(bend, pace=0.15)[0]


def plan_routes(
    pairs: Keypoints,
    costs: Sequence[Callable[..., Scalar]] | Callable[..., Scalar],
    *,
    key: PRNGKeyArray,
    sigma: float | None = None,
    steps: int = 200,
) -> Keypoints:
    """Joins pairs by the mean paths of bridges fitted under state costs.

    Followers scatter about their route, so give an `ObstacleCost` some `clearance`.

    Args:
        pairs: The routes' ends.
        costs: As for `Lagrangian`.
        key: Seeds the fit.
        sigma: The bridges' diffusion. By default half the spread of the pairs' ends.
        steps: Adam steps.
    """
    check_keypoints(pairs, "pairs")
    keys = random.stream(as_key(key))
    x0, x1 = np.asarray(pairs.source), np.asarray(pairs.target)
    if sigma is None:
        sigma = 0.5 * spread(x0, x1) or 0.05 * spread(np.vstack([x0, x1])) or 1.0
    noise = scalar(as_positive(sigma, "sigma"))
    objective = Lagrangian(costs=costs)
    if not objective.costs:
        raise ValueError("`costs` is empty. For straight routes, call `pairs.as_routes()`.")
    problem = current_problem(ControlProblem(objective, Brownian(), None, noise), x0.shape[1])
    bend = _best_bends(problem, x0, x1, as_count(steps, "steps"), next(keys))
    ts = np.linspace(0, 1, _ROUTE_TIMES)
    line = x0[:, None] + ts[:, None] * (x1 - x0)[:, None]
    routes = Keypoints.from_paths(line + spline_values(ts, KNOTS) @ bend, allow_jumps=True)
    for cost in objective.costs:
        if isinstance(cost, ObstacleCost) and (hits := _hits(cost.obstacle, routes.paths)):
            warnings.warn(
                f"{hits} of {len(routes)} routes pass through an obstacle. Raise the cost's "
                "`weight` or `steps`, or draw the routes and pass them to `Keypoints.from_paths`.",
                stacklevel=2,
            )
    return named(routes, names_of(pairs))


def _hits(obstacle: SignedDistance, paths: HostPaths) -> int:
    distances = signed_distances(obstacle, paths.reshape(-1, paths.shape[2]))
    return int(np.sum(distances.reshape(len(paths), -1).min(1) < 0))
