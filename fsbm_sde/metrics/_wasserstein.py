"""The exact squared 2-Wasserstein distance between two sets of samples."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays.distances import BLOCK, spread, squared_distances
from .._arrays.types import Data, HostPoints
from ._inputs import as_sets

_MAX_ASSIGNMENT_ROWS = 2 * BLOCK
_EDGES_PER_POINT = 6  # How many candidate edges each point adds to the linear programme at once.
_TOLERANCE = 1e-6  # On reduced costs, which are of order one; the solver's own is 1e-7.

_Plan = tuple[Int[np.ndarray, " edges"], Int[np.ndarray, " edges"], Float[np.ndarray, " edges"]]


def wasserstein2_squared(x: Data, y: Data) -> float:
    """The exact squared 2-Wasserstein distance between two sets of equally weighted samples.

    Two samples of one distribution do not score zero: compare the result with that floor.

    The solver holds the whole cost matrix, so each set may have at most 4,096 rows, or 2,048
    when neither size divides the other. Such sizes need a linear programme, which is slower.

    Args:
        x: Samples, (n, dim).
        y: Samples, (m, dim).

    Returns:
        The least mean of |x − y|² over all couplings, in the data's units squared.

    Raises:
        ValueError: If a set has too many rows.
    """
    x, y = as_sets(x=x, y=y)
    is_assignment = math.lcm(len(x), len(y)) <= _MAX_ASSIGNMENT_ROWS
    if not is_assignment and max(len(x), len(y)) > BLOCK:
        raise ValueError(
            f"`x` has {len(x):,} rows and `y` has {len(y):,}, but the exact distance takes at most "
            f"{_MAX_ASSIGNMENT_ROWS:,} each, or {BLOCK:,} when neither size divides the other. "
            "Average it over random subsets of 1,000 rows, or use `sinkhorn_divergence` or "
            "`energy_distance`, which take any size."
        )
    # Shifting or scaling either set leaves the best plan as it is, and sets that overlap solve
    # several times faster.
    solve = _solve_assignment if is_assignment else _solve_linear_programme
    rows, columns, mass = solve(_standardise(x), _standardise(y))
    return float(mass @ ((x[rows] - y[columns]) ** 2).sum(1))


def _standardise(x: HostPoints) -> HostPoints:
    return (x - x.mean(0)) / (spread(x) * math.sqrt(x.shape[1]) or 1.0)


def _solve_assignment(x: HostPoints, y: HostPoints) -> _Plan:
    """Repeats both sets to a common size, at which some best plan is a permutation."""
    from scipy.optimize import linear_sum_assignment

    size = math.lcm(len(x), len(y))
    rows, columns = np.arange(size) % len(x), np.arange(size) % len(y)
    _, order = linear_sum_assignment(squared_distances(x[rows], y[columns]))
    return rows, columns[order], np.full(size, 1 / size)


def _solve_linear_programme(x: HostPoints, y: HostPoints) -> _Plan:
    """Column generation: solves on a few edges, and adds more until the duals prove it optimal."""
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    n, m = len(x), len(y)
    cost = _subtract_entropic_potentials(squared_distances(x, y))
    allowed = _cheapest_edges(cost)
    allowed[_sorted_plan_edges(x, y)] = True  # These alone are feasible.
    marginals = np.concatenate([np.full(n, m), np.full(m, n)])
    while True:
        rows, columns = np.nonzero(allowed)
        ends = (np.concatenate([rows, n + columns]), np.tile(np.arange(len(rows)), 2))
        incidence = coo_array((np.ones(2 * len(rows)), ends))
        result = linprog(cost[rows, columns], A_eq=incidence, b_eq=marginals, method="highs-ds")
        if not result.success:
            raise RuntimeError(
                f"The transport solver failed ({result.message}). Pass sets of equal size."
            )
        duals = result.eqlin.marginals
        reduced = np.where(allowed, 0.0, cost - duals[:n, None] - duals[n:])
        if reduced.min() >= -_TOLERANCE:
            used = result.x > 0
            return rows[used], columns[used], result.x[used] / (n * m)
        allowed |= _cheapest_edges(reduced) & (reduced < 0)


def _subtract_entropic_potentials(cost: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n m"]:
    """An equivalent cost under which the best plan's edges are among each point's cheapest."""
    n, m = cost.shape
    for epsilon in np.geomspace(0.3, 3e-4, 7):
        cost = cost - cost.min(1, keepdims=True)
        cost -= cost.min(0)
        # The cap keeps the kernel clear of subnormal numbers, which are slow.
        kernel = np.exp(-np.minimum(cost / epsilon, 100))
        u, v = np.ones(n), np.ones(m)
        for _ in range(60):
            u = 1 / (n * (kernel @ v))
            v = 1 / (m * (u @ kernel))
        cost -= epsilon * (np.log(u)[:, None] + np.log(v))
    return cost - cost.min(1, keepdims=True)


def _cheapest_edges(cost: Float[np.ndarray, "n m"]) -> Bool[np.ndarray, "n m"]:
    chosen = np.zeros(cost.shape, bool)
    for axis, size in enumerate(cost.shape):
        count = min(_EDGES_PER_POINT, size)
        cheapest = np.argpartition(cost, count - 1, axis).take(np.arange(count), axis)
        np.put_along_axis(chosen, cheapest, True, axis)
    return chosen


def _sorted_plan_edges(
    x: HostPoints, y: HostPoints
) -> tuple[Int[np.ndarray, " edges"], Int[np.ndarray, " edges"]]:
    """The edges of the monotone plan along the widest coordinate."""
    n, m = len(x), len(y)
    widest = np.argmax(x.var(0) + y.var(0))
    quantiles = np.union1d(np.arange(n) * m, np.arange(m) * n)
    return np.argsort(x[:, widest])[quantiles // m], np.argsort(y[:, widest])[quantiles // n]
