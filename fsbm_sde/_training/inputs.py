"""Reads the user's samples and keypoints, and puts them in the units of training."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._arrays.checks import check_same_dim
from .._arrays.columns import Columns, column_names, matched_names
from .._arrays.convert import widened
from .._arrays.sides import read_sides
from .._arrays.types import Data, HostPoints, Sampler
from .._coupling.base import Rows
from .._coupling.known_pairs import locate
from .._defaults.pooling import borrowed_rows
from .._defaults.units import PerColumn, Units, choose_units, moves_freely
from .._defaults.widths import check_may_differ, own_scales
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
        scales: Where the sides differ in width, the lengths by which each one's are divided.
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
    scales: tuple[PerColumn, PerColumn] | None = None


def _matched(
    keypoints: Keypoints | None,
    name: str,
    sides: tuple[HostPoints, HostPoints],
    columns: tuple[Columns, Columns],
) -> Keypoints | None:
    if keypoints is None:
        return None
    keypoints = matched_to(keypoints, columns, name)
    check_same_dim(**{"source": sides[0], name: keypoints.source})
    check_same_dim(**{"target": sides[1], name: keypoints.target})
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


def _in_own_scales(
    sides: tuple[HostPoints, HostPoints], scales: tuple[PerColumn, PerColumn]
) -> tuple[HostPoints, HostPoints]:
    width = max(map(len, scales))
    return widened(sides[0] / scales[0], width), widened(sides[1] / scales[1], width)


def _uneven_layout(far: HostPoints, scales: PerColumn, width: int) -> Layout:
    landing, none = Landing.on(widened(far, width)), np.zeros(width, np.float32)
    return Layout(widened(scales, width, 1), landing, none > 0, none, none, starts_at_guess=True)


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
    x0, x1 = read_sides(source, target, _SAMPLER_DRAWS, rng, any_widths=True)
    widths, scales = [x0.shape[1], x1.shape[1]], None
    if widths[0] != widths[1]:
        check_may_differ(given, keypoints, widths)
    keypoints = _matched(keypoints, "keypoints", (x0, x1), columns)
    held_out = _matched(given.get("held_out"), "held_out", (x0, x1), columns)

    rows, i, j = len(x0), np.zeros(0, int), np.zeros(0, int)
    if keypoints is not None and not keypoints.are_routes:
        x0, i = locate(x0, np.asarray(keypoints.source))
        x1, j = locate(x1, np.asarray(keypoints.target))

    if widths[0] == widths[1]:
        units = choose_units(given, x0, x1, keypoints, columns[0], by_column=knows_tables)
        layouts = _layouts(x0, x1, units) if knows_tables else (None, None)
        x0, x1 = x0 / units.lengths, x1 / units.lengths
        keypoints, held_out = (k and scaled(k, units.lengths) for k in (keypoints, held_out))
    else:
        scales, width = (own_scales(x0), own_scales(x1)), max(widths)
        layouts = (_uneven_layout(x1, scales[1], width), _uneven_layout(x0, scales[0], width))
        x0, x1 = _in_own_scales((x0, x1), scales)
        units = choose_units(given, x0, x1, keypoints, None, False)._replace(are_shared=False)
        keypoints, held_out = (
            k and Keypoints.from_pairs(*_in_own_scales((k.source, k.target), scales))
            for k in (keypoints, held_out)
        )
        notes["widths"] = (
            f"{widths[0]} and {widths[1]}, so each path lies in the far side's columns"
        )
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
        (x0, x1),
        (i, j),
        borrowed,
        layouts,
        columns,
        units,
        keypoints,
        held_out,
        uncovered,
        notes,
        scales,
    )
