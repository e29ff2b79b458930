"""Whether angles can serve as plain numbers, once each circle is cut open."""

import numpy as np
from scipy.special import expit

from .._arrays import random
from .._data.periods import unwrapped
from .._reference.coordinates import wrapped
from .._reference.population import depends_on_population
from .._reference.priors import Brownian
from .._reference.stiffness import drifts_at
from .setting import Setting
from .units import PerColumn

_PAIRS, _TIMES = 512, (np.arange(16, dtype=np.float32) + 0.5) / 16
_MOST_WINDING = 0.002  # The share of the paths that may go the other way round.
_LEAST_ARC = 1 / 16  # Of a turn, on either side of a cut.


def _keypoints_keep_off(setting: Setting, paths: np.ndarray) -> bool:
    periods, cuts = setting.periods, setting.cuts
    distances = np.abs(wrapped(setting.rows, periods, cuts - periods / 2) - cuts)
    is_empty = np.quantile(distances, _MOST_WINDING, axis=0) > _LEAST_ARC * periods
    return bool(is_empty[periods > 0].all()) and np.array_equal(unwrapped(paths, periods), paths)


def _bridges_keep_off(setting: Setting, sizes: PerColumn) -> bool:
    periods = setting.periods
    cuts = setting.cuts
    keys = random.stream(random.fold_in(setting.key, "cuts"))
    x0, x1 = (
        x[random.integers(next(keys), len(x), _PAIRS)] for x in (setting.source, setting.target)
    )
    moves, drifts = x1 - x0, np.zeros((1, 1, len(sizes)))
    if type(setting.prior) is not Brownian and not depends_on_population(setting.prior):
        lines = x0[:, None] + _TIMES[:, None] * moves[:, None]
        drifts = np.asarray(drifts_at(setting.prior, _TIMES, lines))
    # The direct way costs no more than a straight line; the other, no less than with all its help.
    direct = np.mean((moves[:, None] - drifts) ** 2, axis=1)
    other = np.maximum(periods - np.abs(moves) - np.abs(drifts).max((0, 1)), 0) ** 2
    # A path may also reach the cut and turn back.
    first, last = (np.minimum(x - cuts, cuts + periods - x) for x in (x0, x1))
    chances = expit((direct - other) / (2 * sizes**2)) + np.exp(-2 * first * last / sizes**2)
    return bool(np.all(chances.mean(0)[periods > 0] < _MOST_WINDING))


def may_cut(setting: Setting, sizes: PerColumn) -> bool:
    """Whether next to no path would cross a cut, under a noise of these sizes."""
    request, known = setting.request, setting.keypoints
    if known is None:  # A cost may block the direct way.
        return not (request.costs or request.objective) and _bridges_keep_off(setting, sizes)
    shows_the_way = known.are_routes or type(setting.prior) is Brownian
    return _keypoints_keep_off(setting, np.asarray(known.paths)) and (
        shows_the_way or _bridges_keep_off(setting, sizes)
    )
