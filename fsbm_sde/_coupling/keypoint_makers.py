"""Makes keypoints from unpaired samples: optimal-transport pairs, and routes under a cost."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays.checks import as_count, as_key, as_positive, check_finite
from .._arrays.distances import BLOCK, spread, squared_distances
from .._arrays.random import host_rng, next_key
from .._arrays.sides import read_sides
from .._arrays.types import Data, Sampler, Scalar
from .._objective.lagrangian import Lagrangian
from .._objective.spline_fit import PathProblem, check_problem, fit_splines
from .._paths.keypoints import Keypoints
from .._paths.spline import spline_values
from .._sde.priors import Brownian
from .sinkhorn import log_plan

_ROUTE_TIMES = 49


def transport_pairs(
    source: Data | Sampler, target: Data | Sampler, count: int, *, key: PRNGKeyArray
) -> Keypoints:
    """Pairs `count` random source samples with their likeliest partners under optimal transport.

    The plan is entropic and sharp, between up to 2,048 rows of each side. Call `.as_routes()` on
    the result to join the pairs by straight lines.
    """
    rng, count = host_rng(as_key(key)), as_count(count, "count")
    rows = min(max(4 * count, 256), BLOCK)
    source, target = read_sides(source, target, max(rows, count), rng)
    if count > len(source):
        raise ValueError(f"`count` is {count}, but `source` has {len(source)} rows. Ask for fewer.")
    x0, x1 = source[rng.permutation(len(source))[: max(rows, count)]], []
    for start in range(0, count, rows):
        x = np.take(x0, np.arange(start, start + min(rows, len(x0))), axis=0, mode="wrap")
        y = target[rng.permutation(len(target))[:rows]]
        # Centring changes no balanced plan, and leaves a cost whose spread sets ε.
        cost = squared_distances(x - x.mean(0), y - y.mean(0))
        log = log_plan(cost, 0.03 * float(cost.std()) or 1.0, 0.0, 5000)
        x1.append(y[log.argmax(1)])
    return Keypoints.from_pairs(x0[:count], np.vstack(x1)[:count])


def plan_routes(
    pairs: Keypoints,
    costs: Sequence[Callable[..., Scalar]] | Callable[..., Scalar],
    *,
    key: PRNGKeyArray,
    sigma: float | None = None,
    steps: int = 400,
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
    rng = host_rng(as_key(key))
    x0, x1 = np.asarray(pairs.source), np.asarray(pairs.target)
    if sigma is None:
        sigma = 0.5 * spread(x0, x1) or 0.05 * spread(np.vstack([x0, x1])) or 1.0
    noise = np.asarray(as_positive(sigma, "sigma"), np.float32)
    problem = PathProblem(Lagrangian(costs=costs), Brownian(), None, noise)
    check_problem(problem, x0.shape[1])
    bridges, _ = fit_splines(
        problem, x0, x1, anchor_time=0, steps=as_count(steps, "steps"), key=next_key(rng), times=64
    )
    check_finite(bridges.bend, "The routes", "Make the costs and their gradients finite.")
    ts = np.linspace(0, 1, _ROUTE_TIMES)
    line = x0[:, None] + ts[:, None] * (x1 - x0)[:, None]
    return Keypoints.from_paths(line + spline_values(ts, bridges.bend.shape[1]) @ bridges.bend)
