"""Made-up crowds whose true paths are known, as (n, 21, 2)."""

import numpy as np

TIMES = np.linspace(0, 1, 21)
_T = TIMES[:, None]


def crossing(n, seed=0):
    """Two streams that meet at the origin at half time."""
    rng = np.random.default_rng(seed)
    heading = np.c_[np.full(n, 10), np.resize([6, -6], n)]
    return (_T - 0.5) * heading[:, None] + 0.4 * rng.standard_normal((n, 1, 2))


def forking(n, seed=0):
    """From one door to two, on ways that swing out to |y| = 3 at half time and cross nothing."""
    rng = np.random.default_rng(seed)
    side = np.resize([1, -1], n)[:, None]
    way = np.stack(
        np.broadcast_arrays(10 * TIMES, side * (2 * TIMES + 2 * np.sin(np.pi * TIMES))), 2
    )
    first, last = 0.3 * rng.standard_normal((2, n, 1, 2))
    return way + (1 - _T) * first + _T * last


def diffusing(n, seed=0, sigma=0.5, dim=2):
    """Brownian motion with a constant drift, which is Markov."""
    rng = np.random.default_rng(seed)
    steps = sigma * rng.standard_normal((n, 20, dim)) / np.sqrt(20) + 3 / 20
    return np.concatenate([rng.standard_normal((n, 1, dim)), steps], axis=1).cumsum(1)
