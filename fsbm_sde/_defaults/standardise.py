"""Puts the user's data in standard coordinates, and sorts its rows into groups."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_sigma, warn
from .._arrays.convert import widened
from .._arrays.types import HostPoints, Indices
from .._coupling.known_pairs import locate
from .._data.coverage import uncovered_share
from .._data.encoding import Encoded, Encoding
from .._data.groups import clusters_by_label, group_rows, label_rows, matched_clusters
from .._data.keypoints import Keypoints, mapped
from .._data.marginal import Marginal
from .._data.periods import emptiest, unwrapped
from .._data.tracks import resample
from .._diagnostics.findings import Symptom, diagnose
from .._diagnostics.symptoms import misplaced_keypoints
from .._reference.coordinates import Rescaling, wrapped
from .._reference.noise import noise_on_leg
from .._reference.priors import as_prior
from .._reference.transform import SupportProjection, Transform, on_leg
from .._sde.anchoring import Conditioning
from .._sde.drift import ConstantColumns
from .._stats.classifier import separate
from .._stats.columns import compare_columns
from .._stats.smoothing_spline import SmoothingSpline
from .conditions import (
    describe_conditions,
    unmatched_conditions,
    with_one_label,
    with_partners_conditions,
)
from .dataset import Dataset
from .options import Choice, Choices, Request
from .reference import standard_reference
from .setting import Setting
from .units import PerColumn, Standardisation, choose_units, moves_freely, own_scales

_LEAST_ROWS, _MOST_ROWS_A_COLUMN, _MOST_ROWS = 8, 4, 256  # Of sides that may borrow rows.
_CHANCE, _ERRORS = 0.02, 2.5
_TIMES_ON_A_WAY = 33


class Inputs(NamedTuple):
    """Each pair of fields is the source's and the target's.

    Attributes:
        centred: The rows, less their conditions' means. Pairs among the `keypoints` are so too.
        transforms: That of the direction that leaves each; None if it would change nothing.
        scales: Where the sides differ in width, the lengths by which each one's are divided.
        notes: What was done to the input, by name.
        conditioning: That of the forward direction.
    """

    sides: tuple[Marginal, Marginal]
    centred: tuple[HostPoints, HostPoints]
    transforms: tuple[Transform | None, Transform | None]
    units: Standardisation
    scales: tuple[PerColumn, PerColumn] | None
    keypoints: Keypoints | None
    held_out: Keypoints | None
    notes: dict[str, str]
    uncovered: float | None = None
    conditioning: Conditioning | None = None
    symptoms: tuple[Symptom, ...] = ()

    def with_sides(self, **fields: Sequence[Any]) -> "Inputs":
        """With these fields of the two marginals replaced."""
        source, target = (
            dataclasses.replace(side, **{name: both[k] for name, both in fields.items()})
            for k, side in enumerate(self.sides)
        )
        return self._replace(sides=(source, target))

    @property
    def constants(self) -> ConstantColumns | None:
        is_constant = self.units.is_constant
        first, last = (np.where(is_constant, side.own_rows[0], 0) for side in self.sides)
        return ConstantColumns(is_constant, first, last) if is_constant.any() else None


def _marginals(data: Dataset, key: PRNGKeyArray) -> tuple[Marginal, Marginal]:
    """In the user's units still."""
    samples, known, sets = list(data.samples), [np.zeros(0, int)] * 2, [None, None]
    if (pairs := data.keypoints) is not None and not pairs.are_routes:
        for side, ends in enumerate((pairs.source, pairs.target)):
            samples[side], known[side] = locate(samples[side], np.asarray(ends))
    if data.conditions is not None:
        samples, known, sets = with_partners_conditions(data.conditions, samples, known)
    source, target = map(Marginal.of, samples, known, data.weights, sets, random.stream(key))
    return source, target


def _transform(scaling: Transform, ends: HostPoints) -> Transform | None:
    """With any projection that these `ends` need; None if it would change nothing."""
    ends = scaling.terminal.in_range(ends)
    projection = SupportProjection.on(np.asarray(widened(ends, max(scaling.widths))))
    if projection.is_needed:
        return dataclasses.replace(scaling, projection=projection)
    is_identity = len(set(scaling.widths)) == 1 and scaling.initial.is_identity
    return None if is_identity and scaling.clock is None else scaling


def _setting(
    data: Dataset, request: Request, x0: HostPoints, x1: HostPoints, key: PRNGKeyArray
) -> Setting:
    prior, known, angles = as_prior(request.prior), data.keypoints, data.angles
    prior = prior if request.duration is None else on_leg(prior, 0, request.duration)
    cuts = np.zeros(x0.shape[1], np.float32)
    if angles is not None:
        ways = []
        if known is not None:  # No cut should lie on a known way.
            paths, ts = unwrapped(np.asarray(known.paths), angles.periods), np.asarray(known.ts)
            ways = list(resample(paths, ts, np.linspace(0, 1, _TIMES_ON_A_WAY)))
        cuts = emptiest(np.vstack([x0, x1, *ways]), angles.periods)
        opened = functools.partial(wrapped, periods=angles.periods, lows=cuts)
        x0, x1, known = opened(x0), opened(x1), known and mapped(known, opened)
    return Setting(request, prior, x0, x1, known, data.columns[0], angles, cuts, key)


def _units(setting: Setting, choices: Choices, is_leg: bool) -> Standardisation:
    """For sides of one width."""
    request, duration = setting.request, setting.request.duration
    given = choose_units(
        request,
        setting.source,
        setting.target,
        setting.keypoints,
        setting.names,
        random.fold_in(setting.key, "units"),
    )
    if isinstance(given, Standardisation):
        lengths, is_constant = choices.kept.get("units", given[:2])
        given = given._replace(lengths=lengths, is_constant=is_constant)
        if duration is not None and request.sigma is not None:
            given = given._replace(sigma=cast(float, given.sigma) * duration**0.5)
    elif duration is not None:
        given = noise_on_leg(given, 0, duration)
    # Steering would have no use for a bend, for a network of the usual size, or for older rounds.
    is_fresh = not choices.kept or "steered" in choices.kept
    setting = setting._replace(kept=choices.kept.get("measures"))
    return standard_reference(setting, given, is_fresh and not is_leg and request.network is None)


def _rescaled(data: Dataset, choices: Choices, is_leg: bool) -> Inputs:
    sides, request = _marginals(data, random.fold_in(choices.key, "marginals")), choices.request
    x0, x1, scales = sides[0].unweighted(), sides[1].unweighted(), None
    if x0.shape[1] == x1.shape[1]:
        units = _units(
            _setting(data, request, x0, x1, random.fold_in(choices.key, "setting")), choices, is_leg
        )
        initial = terminal = units.coordinates
        if data.angles is not None:
            initial = dataclasses.replace(terminal, lows=data.angles.lows[0])
        there = Transform(initial, terminal, clock=units.clock)
    else:
        scales = choices.kept.get("scales", (own_scales(x0), own_scales(x1)))
        there, width = Transform(Rescaling(scales[0]), Rescaling(scales[1])), max(map(len, scales))
        sigma = None if request.sigma is None else float(as_sigma(request.sigma, width))
        sigma = sigma and sigma * (request.duration or 1) ** 0.5
        units = Standardisation(np.ones(width, np.float32), np.zeros(width, bool), sigma)
    back = there.reversed()

    def inward(keypoints: Keypoints | None) -> Keypoints | None:
        if keypoints is None:
            return None
        if scales is not None:
            ends = there.inward(keypoints.source), back.inward(keypoints.target)
            return Keypoints.from_pairs(*ends)
        paths, ts = there.inward(np.asarray(keypoints.paths)), np.asarray(keypoints.ts)
        if units.space is not None and keypoints.are_routes:
            paths = units.space.unwrapped(paths)
        return dataclasses.replace(keypoints, paths=paths, ts=there.standard_times(ts, "forward"))

    rows = there.inward(sides[0].rows), back.inward(sides[1].rows)
    transforms = _transform(there, sides[1].rows), _transform(back, sides[0].rows)
    keypoints, held_out = inward(data.keypoints), inward(data.held_out)
    inputs = Inputs(
        sides, rows, transforms, units, scales, keypoints, held_out, _notes(data, sides, units)
    )
    return inputs.with_sides(rows=rows)


def _notes(
    data: Dataset, sides: tuple[Marginal, Marginal], units: Standardisation
) -> dict[str, str]:
    notes = {"noise": units.note} if units.note else {}
    initial, terminal = (x.shape[1] for x in data.samples)
    if data.is_reordered:
        notes["columns"] = "the target's are matched by name, and outputs have the source's order"
    if any(side.weights is not None for side in sides):
        notes["weights"] = (
            f"the rows are worth {len(sides[0].own)} and {len(sides[1].own)} of equal weight"
        )
    if initial != terminal:
        notes["widths"] = (
            f"{initial} and {terminal}, so each path lies in the terminal side's columns"
        )
    return notes


def borrowed_rows(source: HostPoints, target: HostPoints, key: PRNGKeyArray) -> Choice:
    """Each side's further rows: the other's, moved onto its mean. None if the sides differ more.

    Otherwise the bridge would carry every chance difference between their spreads to new samples.
    """
    fewer, more = sorted([len(source), len(target)])
    if fewer < _LEAST_ROWS or more > min(_MOST_ROWS_A_COLUMN * source.shape[1], _MOST_ROWS):
        return Choice(None, "")
    shift = np.float32(target.mean(0, dtype=np.float64) - source.mean(0, dtype=np.float64))
    moved, keys = source + shift, random.stream(key)
    told = separate(*(random.subset(next(keys), x, fewer) for x in (moved, target)))
    if compare_columns(moved, target).differ(_CHANCE) or told.auc > 0.5 + _ERRORS * told.error:
        return Choice(None, "")
    reason = "these few rows show no difference but a shift, so each side borrows the other's"
    return Choice((target - shift, moved), reason)


def _conditioned(inputs: Inputs, encoding: Encoding) -> Inputs:
    """With each side's mean given the condition, and the pairs as offsets from those."""
    source, target = inputs.sides
    initial, terminal = cast(Encoded, source.conditions), cast(Encoded, target.conditions)
    means = [
        SmoothingSpline.fit(conditions, side.rows, encoding.is_number, side.weights)
        for conditions, side in ((initial, source), (terminal, target))
    ]
    x0, x1 = source.rows - means[0](initial), target.rows - means[1](terminal)
    rows, known = (source.rows, target.rows), (source.known, target.known)
    i, j = with_one_label(encoding, rows, (initial, terminal), known)
    return inputs.with_sides(known=(i, j))._replace(
        centred=(x0, x1),
        conditioning=Conditioning(encoding, *means),
        keypoints=inputs.keypoints and Keypoints.from_pairs(x0[i], x1[j]),
        symptoms=unmatched_conditions(encoding, initial, terminal),
    )


def _cluster_shares(clusters: tuple[Indices, Indices], sides: tuple[Marginal, Marginal]) -> str:
    if not clusters[0].any():
        return "each condition holds one cluster, and keeps its share"
    before, after = (
        ", ".join(f"{share:.0%}" for share in np.bincount(ours, side.weights) / len(side.rows))
        for ours, side in zip(clusters, sides, strict=True)
    )
    return f"the clusters found hold {before} of the source, and {after} of the target"


def _grouped(inputs: Inputs, keeps_clusters: bool) -> Inputs:
    """With the groups that rows keep on their way: those of like conditions, and any clusters."""
    conditioning, notes = inputs.conditioning, dict(inputs.notes)
    initial, terminal = (cast(Encoded, side.conditions) for side in inputs.sides)
    typical = [None if side.weights is None else side.own for side in inputs.sides]
    if conditioning is None:
        if not keeps_clusters:
            return inputs
        groups = clusters = matched_clusters(inputs.centred, typical)
    else:
        encoding = conditioning.encoding
        labels = clusters = label_rows(encoding, initial, terminal)
        if keeps_clusters:
            clusters = clusters_by_label(inputs.centred, typical, labels)
            count = clusters[0].max() + 1
            labels = (labels[0] * count + clusters[0], labels[1] * count + clusters[1])
        groups = group_rows(encoding, (initial, terminal), labels)
        notes["conditions"] = describe_conditions(encoding, int(groups[0].max()) + 1)
    if keeps_clusters:
        notes["shares"] = _cluster_shares(clusters, inputs.sides)
    return inputs.with_sides(groups=groups)._replace(notes=notes)


def standardise(data: Dataset, choices: Choices, is_leg: bool) -> Inputs:
    inputs, request = _rescaled(data, choices, is_leg), choices.request
    (source, target), keypoints = inputs.sides, inputs.keypoints
    if keypoints is not None:
        rows = source.rows[: len(data.samples[0])] if source.weights is None else source.own_rows
        inputs = inputs._replace(uncovered=uncovered_share(rows, keypoints))
    if symptom := misplaced_keypoints(inputs.uncovered):  # Said now, so that the user may stop.
        warn(str(diagnose([symptom])[0]))
    keeps_clusters = keypoints is None and str(request.shares) == "source"
    is_weighted = source.weights is not None or target.weights is not None
    are_plain = not (is_leg or is_weighted or data.conditions or keypoints or keeps_clusters)
    if are_plain and moves_freely(request, keypoints):
        more, reason = borrowed_rows(source.rows, target.rows, random.fold_in(choices.key, "rows"))
        if more is not None:
            rows = np.vstack([source.rows, more[0]]), np.vstack([target.rows, more[1]])
            inputs = inputs.with_sides(rows=rows)._replace(
                centred=rows, notes=inputs.notes | {"rows": reason}
            )
    if data.conditions is not None:
        inputs = _conditioned(inputs, data.conditions.encoding)
    return _grouped(inputs, keeps_clusters)
