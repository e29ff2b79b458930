"""Sides of different width. Each gets units of its own, and the narrower is filled with zeros."""

from typing import Any

import numpy as np

from .._arrays.types import HostPoints
from .._paths.keypoints import Keypoints
from .units import PerColumn, choose_units, moves_freely


def check_may_differ(given: dict[str, Any], keypoints: Keypoints | None, widths: list[int]) -> None:
    """Refuses what needs both sides in one space."""
    differ = f"`source` has dimension {widths[0]} but `target` has dimension {widths[1]}"
    reduce = "bring both to one dimension with `fsbm_sde.latent.LinearLatent.fit(data, dim)`"
    if not isinstance(keypoints, Keypoints) or keypoints.are_routes:
        raise ValueError(f"{differ}. Pass pairs, as `Keypoints.from_pairs(x0, x1)`; or {reduce}.")
    faults = {
        "a prior, costs or guidance": not moves_freely(given, keypoints),
        "a `coupling`": "coupling" in given,
        '`drift="markov"`': given.get("drift") == "markov",
        "a `sigma` for each column": np.ndim(given.get("sigma", 0)) > 0,
    }
    for fault in filter(faults.get, faults):
        raise ValueError(
            f"{differ}, so they share no space for {fault}. Leave it out, or {reduce}."
        )


def own_scales(x: HostPoints) -> PerColumn:
    """The lengths by which to divide one side's columns, to give it a spread of one."""
    lengths = choose_units({}, x, x, None, None, by_column=True).lengths
    size = np.sqrt(np.mean(x.var(0, dtype=np.float64) / lengths**2))
    return (lengths * (size or 1.0)).astype(np.float32)
