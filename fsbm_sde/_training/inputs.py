"""Reads the user's samples and keypoints, and puts them in the units of training."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._arrays.checks import check_same_dim
from .._arrays.columns import Columns, column_names, matched_names
from .._arrays.sides import read_sides
from .._arrays.types import Data, HostPoints, Sampler
from .._coupling.base import Rows
from .._coupling.known_pairs import locate
from .._defaults.pooling import borrowed_rows
from .._defaults.units import Units, choose_units, moves_freely
from .._paths.coverage import uncovered_share
from .._paths.keypoints import Keypoints, matched_to, scaled
from .._sde.landing import Landing
from .._sde.layout import Layout

_SAMPLER_DRAWS = 32768
_NEARLY_ALL = 0.95


class Inputs(NamedTuple):
    """Each pair of fields is the source's and the target's.

    Attributes:
        samples: The rows: the user's, then any known pairs that those lack, then the borrowed.
        known: The row of each known pair.
        borrowed: How many rows are the other side's, shifted.
        notes: What was done to the input, by name.
    """

    samples: tuple[HostPoints, HostPoints]
    known: tuple[Rows, Rows]
    borrowed: tuple[int, int]
    layouts: tuple[Layout | None, Layout | None]
    columns: tuple[Columns, Columns]
    units: Units
    keypoints: Keypoints | None
    held_out: Keypoints | None
    uncovered: float | None
    notes: dict[str, str]


def _matched(
    keypoints: Keypoints | None, name: str, source: HostPoints, columns: tuple[Columns, Columns]
) -> Keypoints | None:
    if keypoints is None:
        return None
    keypoints = matched_to(keypoints, columns, name)
    check_same_dim(**{"source": source, name: keypoints.source})
    return keypoints


def _layouts(
    source: HostPoints, target: HostPoints, units: Units
) -> tuple[Layout | None, Layout | None]:
    """One for each direction, or none at all, so that both share their compilation."""
    first, last = Landing.on(source), Landing.on(target)
    if np.all(units.lengths == 1) and not (first.is_needed or last.is_needed):
        return None, None
    before, after = (np.where(units.still, x[0], 0) for x in (source, target))
    return (
        Layout(units.lengths, last, units.still, before, after),
        Layout(units.lengths, first, units.still, after, before),
    )


def misplaced_keypoints(uncovered: float | None) -> str | None:
    """A sentence, if next to nothing of the source lies near a keypoint."""
    if uncovered is None or uncovered <= _NEARLY_ALL:
        return None
    return (
        f"{uncovered:.0%} of the source lies far from every keypoint. Check that the keypoints "
        "start in the source, and not in the target, and that they are in its units."
    )


def read_inputs(
    source: Data | Sampler,
    target: Data | Sampler,
    keypoints: Keypoints | None,
    given: dict[str, Any],
    defaults: int,
    rng: np.random.Generator,
) -> Inputs:
    """`given` holds the user's options, and `defaults` is a version of the file format."""
    columns, notes, knows_tables = matched_names(source, target), {}, defaults >= 5
    if columns[1] != column_names(target):
        notes["columns"] = "the target's are matched by name, and outputs have the source's order"
    x0, x1 = read_sides(source, target, _SAMPLER_DRAWS, rng)
    keypoints = _matched(keypoints, "keypoints", x0, columns)
    held_out = _matched(given.get("held_out"), "held_out", x0, columns)

    rows, i, j = len(x0), np.zeros(0, int), np.zeros(0, int)
    if keypoints is not None and not keypoints.are_routes:
        x0, i = locate(x0, np.asarray(keypoints.source))
        x1, j = locate(x1, np.asarray(keypoints.target))

    units = choose_units(given, x0, x1, keypoints, columns[0], by_column=knows_tables)
    layouts = _layouts(x0, x1, units) if knows_tables else (None, None)
    x0, x1 = x0 / units.lengths, x1 / units.lengths
    keypoints, held_out = (k and scaled(k, units.lengths) for k in (keypoints, held_out))
    uncovered = None if keypoints is None else uncovered_share(x0[:rows], keypoints)
    if sentence := misplaced_keypoints(uncovered):  # Said now, so that the user may stop the fit.
        warnings.warn(sentence, stacklevel=4)

    borrowed = (0, 0)
    if knows_tables and keypoints is None and moves_freely(given, keypoints):
        more, reason = borrowed_rows(x0, x1)
        if more is not None:
            notes["rows"], borrowed = reason, (len(x1), len(x0))
            x0, x1 = np.vstack([x0, more[0]]), np.vstack([x1, more[1]])
    return Inputs(
        (x0, x1), (i, j), borrowed, layouts, columns, units, keypoints, held_out, uncovered, notes
    )
