"""Reads the user's samples and keypoints, and puts them in the units of training."""

import dataclasses
import warnings
from typing import Any, NamedTuple, cast

import numpy as np

from .._arrays.checks import check_same_dim
from .._arrays.columns import Columns, column_names, matched_names
from .._arrays.convert import widened
from .._arrays.sides import SAMPLER_DRAWS, read_sides
from .._arrays.types import Data, HostPoints, Sampler
from .._arrays.weights import Weights
from .._coupling.base import Rows
from .._coupling.clusters import matched_clusters
from .._coupling.groups import group_rows
from .._coupling.known_pairs import locate
from .._defaults.conditions import summary
from .._defaults.pooling import borrowed_rows
from .._defaults.units import PerColumn, Units, choose_units, moves_freely
from .._defaults.widths import check_may_differ, own_scales
from .._paths.coverage import uncovered_share
from .._paths.keypoints import Keypoints, matched_to, scaled
from .._regression.smooth_map import SmoothMap
from .._sde.conditioning import Conditioning
from .._sde.encoding import Encoded, Encoding
from .._sde.layout import Layout
from .census import Census, check_have_rows, side_weights
from .conditions import (
    check_may_have_conditions,
    side_conditions,
    unmatched_conditions,
    with_one_label,
)
from .layouts import even_layouts, uneven_layout

_NEARLY_ALL = 0.95


class Inputs(NamedTuple):
    """Each pair of fields is the source's and the target's.

    Attributes:
        samples: The rows: the user's, then any known pairs that those lack, then the borrowed.
        centred: Those, less their conditions' means. Pairs among the `keypoints` are so too.
        known: The row of each known pair.
        conditioning: That of the forward direction.
        scales: Where the sides differ in width, the lengths by which each one's are divided.
        notes: What was done to the input, by name.
    """

    samples: tuple[HostPoints, HostPoints]
    centred: tuple[HostPoints, HostPoints]
    known: tuple[Rows, Rows]
    census: tuple[Census, Census]
    layouts: tuple[Layout | None, Layout | None]
    columns: tuple[Columns, Columns]
    units: Units
    keypoints: Keypoints | None
    held_out: Keypoints | None
    uncovered: float | None
    notes: dict[str, str]
    scales: tuple[PerColumn, PerColumn] | None = None
    conditioning: Conditioning | None = None
    problems: tuple[str, ...] = ()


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


def _in_own_scales(
    sides: tuple[HostPoints, HostPoints], scales: tuple[PerColumn, PerColumn]
) -> tuple[HostPoints, HostPoints]:
    width = max(map(len, scales))
    return widened(sides[0] / scales[0], width), widened(sides[1] / scales[1], width)


def misplaced_keypoints(uncovered: float | None) -> str | None:
    """A sentence, if next to nothing of the source lies near a keypoint."""
    if uncovered is None or uncovered <= _NEARLY_ALL:
        return None
    return (
        f"{uncovered:.0%} of the source lies far from every keypoint. Check that the keypoints "
        "start in the source, and not in the target, and that they are in its units."
    )


def _census(
    x: HostPoints, known: Rows, weights: Weights | None, conditions: Encoded | None
) -> tuple[HostPoints, Rows, Census]:
    """Rows of no weight are dropped, unless they are known. Added pairs have the mean weight."""
    if conditions is not None and len(conditions) < len(x):
        raise ValueError(
            f"Pair {np.argmax(known >= len(conditions))} is not among the samples, so its "
            "condition is unknown. Add it to them, or use `Keypoints.from_indices`."
        )
    if weights is None:
        return x, known, Census.of(len(x), None, conditions)
    masses = np.concatenate([weights, np.ones(len(x) - len(weights))])
    masses[known] = masses[known].clip(1e-9)
    kept = np.flatnonzero(masses)
    conditions = None if conditions is None else conditions[kept]
    return x[kept], kept.searchsorted(known), Census.of(len(kept), masses[kept], conditions)


def _conditioned(inputs: Inputs, encoding: Encoding) -> Inputs:
    """With each side's mean given the condition, and the pairs as offsets from those."""
    near, far = both = [cast(Encoded, census.conditions) for census in inputs.census]
    means = [
        SmoothMap.fit(both[k], inputs.samples[k], encoding.is_number, inputs.census[k].weights)
        for k in (0, 1)
    ]
    x0, x1 = (inputs.samples[k] - means[k](both[k]) for k in (0, 1))
    groups = group_rows(encoding, near, far)
    first, last = (dataclasses.replace(inputs.census[k], groups=groups[k]) for k in (0, 1))
    i, j = with_one_label(encoding, inputs.samples, (near, far), inputs.known)
    return inputs._replace(
        centred=(x0, x1),
        known=(i, j),
        census=(first, last),
        conditioning=Conditioning(encoding, *means),
        keypoints=inputs.keypoints and Keypoints.from_pairs(x0[i], x1[j]),
        notes=inputs.notes | {"conditions": summary(encoding, int(groups[0].max()) + 1)},
        problems=unmatched_conditions(encoding, near, far),
    )


def _clustered(inputs: Inputs) -> Inputs:
    groups = matched_clusters(*inputs.samples)
    first, last = (dataclasses.replace(inputs.census[k], groups=groups[k]) for k in (0, 1))
    before, after = (
        ", ".join(f"{share:.0%}" for share in np.bincount(groups[k], census.weights) / census.rows)
        for k, census in enumerate(inputs.census)
    )
    note = f"the clusters found hold {before} of the source, and {after} of the target"
    return inputs._replace(census=(first, last), notes=inputs.notes | {"shares": note})


def read_inputs(
    source: Data | Sampler,
    target: Data | Sampler,
    keypoints: Keypoints | None,
    given: dict[str, Any],
    defaults: int,
    rng: np.random.Generator,
    is_leg: bool = False,
) -> Inputs:
    """`given` holds the user's options, and `defaults` is a version of the file format."""
    columns, notes, knows_tables = matched_names(source, target), {}, defaults >= 5
    if columns[1] != column_names(target):
        notes["columns"] = "the target's are matched by name, and outputs have the source's order"
    check_have_rows(given, (source, target))
    x0, x1 = read_sides(source, target, SAMPLER_DRAWS, rng, any_widths=True)
    widths, scales = [x0.shape[1], x1.shape[1]], None
    if widths[0] != widths[1]:
        check_may_differ(given, keypoints, widths)
    keypoints = _matched(keypoints, "keypoints", (x0, x1), columns)
    held_out = _matched(given.get("held_out"), "held_out", (x0, x1), columns)
    weights, conditions = side_weights(given, (x0, x1)), side_conditions(given, (x0, x1))
    if conditions is not None:
        check_may_have_conditions(given, keypoints)

    rows = len(x0) if weights[0] is None else np.count_nonzero(weights[0])
    i, j = np.zeros(0, int), np.zeros(0, int)
    if keypoints is not None and not keypoints.are_routes:
        x0, i = locate(x0, np.asarray(keypoints.source))
        x1, j = locate(x1, np.asarray(keypoints.target))
    x0, i, first = _census(x0, i, weights[0], conditions and conditions.sets[0])
    x1, j, last = _census(x1, j, weights[1], conditions and conditions.sets[1])
    is_weighted = first.weights is not None or last.weights is not None
    if is_weighted:
        notes["weights"] = (
            f"the rows are worth {len(first.own)} and {len(last.own)} of equal weight"
        )

    if widths[0] == widths[1]:
        units = choose_units(given, x0, x1, keypoints, columns[0], by_column=knows_tables)
        units = units._replace(by_column=is_leg)
        layouts = even_layouts(x0, x1, units) if knows_tables else (None, None)
        x0, x1 = x0 / units.lengths, x1 / units.lengths
        keypoints, held_out = (k and scaled(k, units.lengths) for k in (keypoints, held_out))
    else:
        scales, width = (own_scales(x0), own_scales(x1)), max(widths)
        layouts = (uneven_layout(x1, scales[1], width), uneven_layout(x0, scales[0], width))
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

    keeps_clusters = keypoints is None and str(given.get("shares")) == "source"
    are_plain = not (is_leg or is_weighted or conditions or keypoints or keeps_clusters)
    if knows_tables and are_plain and moves_freely(given, keypoints):
        more, reason = borrowed_rows(x0, x1)
        if more is not None:
            notes["rows"], x0, x1 = reason, np.vstack([x0, more[0]]), np.vstack([x1, more[1]])
            first, last = Census(len(x0), first.own), Census(len(x1), last.own)
    inputs = Inputs(
        samples=(x0, x1),
        centred=(x0, x1),
        known=(i, j),
        census=(first, last),
        layouts=layouts,
        columns=columns,
        units=units,
        keypoints=keypoints,
        held_out=held_out,
        uncovered=uncovered,
        notes=notes,
        scales=scales,
    )
    if conditions is not None:
        return _conditioned(inputs, conditions.encoding)
    return _clustered(inputs) if keeps_clusters else inputs
