"""Where a cell's descendants lie after several legs."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_count
from .._arrays.types import AnyArray, Data
from .fates import blurred
from .partners import Plans, plans_of_draws
from .starts import Starts
from .timeline import leg_key, legs_between

if TYPE_CHECKING:
    from .snapshots import SnapshotModel


def fate_plans(
    model: "SnapshotModel",
    starts: Starts,
    candidates: Data,
    draws: int,
    span: tuple[int, float],
    key: PRNGKeyArray,
) -> tuple[Plans, int]:
    """With the legs' clones, their noise and their growth; and the number of candidates."""
    (first, last), draws = span, as_count(draws, "draws")
    legs = list(legs_between(first, min(last, len(model.legs))))
    fates = [model.legs[leg]._fates(direction) for leg, _, direction in legs]
    whole = [each for each in legs if abs(last - each[1]) >= 1]

    def draw(starts: Starts, key: PRNGKeyArray) -> Float[AnyArray, "n draws dim"]:
        rows, count, reached = len(starts.x), draws, first
        for leg, origin, direction in whole:
            its_key, reached = leg_key(key, leg, direction), 2 * leg + 1 - origin
            ends = model.legs[leg]._fate_draws(count, direction, starts, its_key)
            ends = ends.reshape(rows, draws, -1)
            if model.growth and first < reached < min(last, len(model.legs)):
                logs = model.growth[reached](ends.reshape(rows * draws, -1)).reshape(rows, draws)
                weights = np.exp(min(last - reached, 1) * np.float64(logs))
                chosen = random.resampled(its_key, weights, draws)
                ends = np.take_along_axis(ends, chosen[:, :, None], axis=1)
            starts, count = starts.repeated(count)._replace(x=ends.reshape(rows * draws, -1)), 1
        return model._draws(starts, count, (reached, last), key, None).reshape(rows, draws, -1)

    transform, rows = model._candidates(candidates, span)
    return blurred(plans_of_draws(draw, starts, transform, rows, key), rows, fates), len(rows)
