"""Reads the conditions: which are labels, on what scale numbers lie, and how they fit the pairs."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.columns import shown
from .._arrays.labels import Column, Label, Table, in_columns_of, label_key, read_table
from .._arrays.types import Direction, HostPoints, Indices
from .._data.encoding import AS_FLOATS, BEYOND, Encoded, Encoding, Labels, Numbers
from .._diagnostics.findings import Cause, Sign, Symptom

Numeric = Float[np.ndarray, " _rows"]

_MOST_LABELS, _MOST_LISTED, _BINS = 1024, 4, 12
_CLEAR_GAIN = 0.5
_MOST_UNMATCHED = 0.05


def _distinct(column: Column) -> dict[Hashable, Label]:
    """One spelling of each label, by its key."""
    return {label_key(label): label for label in dict.fromkeys(column.tolist())}


def _labels(columns: dict[str, Column]) -> Labels:
    found = {name: _distinct(column) for name, column in columns.items()}
    (first, labels), *others = found.items()
    for other, theirs in others:
        for has, lacks in ((first, other), (other, first)):
            if alone := [label for key, label in found[has].items() if key not in found[lacks]]:
                are_whole = all(type(label) is int for label in (labels | theirs).values())
                raise ValueError(
                    f"`{has}` holds {shown(alone)}, which `{lacks}` lacks. Samples keep their "
                    "condition, so those rows have nowhere to go: drop them, or merge the labels. "
                    f"{AS_FLOATS * are_whole}".strip()
                )
    if len(labels) > _MOST_LABELS:
        raise ValueError(
            f"`{first}` holds {len(labels)} labels, and at most {_MOST_LABELS} can be learned. "
            "Merge them, or describe each by a vector of floats."
        )
    return Labels(tuple(sorted(labels.values(), key=lambda label: (isinstance(label, str), label))))


def _interpolation_error(values: Numeric, x: HostPoints, knee: float | None) -> float:
    """How far the mean of each bin of values lies from the line between its neighbours' means."""
    distinct, which = np.unique(values, return_inverse=True)
    bins = which * min(_BINS, len(distinct)) // len(distinct)
    warped = values if knee is None else np.arcsinh(values / knee)
    places, means = (
        np.array([a[bins == k].mean(0) for k in range(bins.max() + 1)]) for a in (warped, x)
    )
    shares = ((places[1:-1] - places[:-2]) / (places[2:] - places[:-2]))[:, None]
    return float(np.sum((means[:-2] + shares * (means[2:] - means[:-2]) - means[1:-1]) ** 2))


def _numbers(columns: list[Numeric], samples: list[HostPoints]) -> Numbers:
    """Doses often act by their logarithm. Values left out in turn say whether these do."""
    values = np.concatenate(columns)
    sizes = np.abs(values[values != 0])
    knees = [None, *map(float, np.quantile(sizes, [0.02, 0.25]) if len(sizes) else ())]
    errors = np.array(
        [
            sum(_interpolation_error(*side, k) for side in zip(columns, samples, strict=True))
            for k in knees
        ]
    )
    knee = knees[errors.argmin()] if errors.min() < _CLEAR_GAIN * errors[0] else None
    warped = values if knee is None else np.arcsinh(values / knee)
    seen = (values.min(), values.max())
    scale = float(warped.std()) if np.ptp(warped) else 1.0
    return Numbers(knee, float(warped.mean()), scale, (float(seen[0]), float(seen[1])))


def choose_encoding(tables: dict[str, Table], samples: list[HostPoints]) -> Encoding:
    """`tables` holds the conditions of each set of `samples`, by the name that errors give it."""
    first = next((name for name, table in tables.items() if table.names), next(iter(tables)))
    names, count, parts = tables[first].names, len(tables[first].columns), []
    ordered = {n: in_columns_of(t, names, count, n, f"`{first}`") for n, t in tables.items()}
    standardised = [x / np.where(np.ptp(x, axis=0) > 0, x.std(0), 1) for x in samples]
    for place in range(count):
        columns = {name: each[place] for name, each in ordered.items()}
        labelled = [column for column in columns.values() if column.dtype == object]
        has_text = any(isinstance(label, str) for column in labelled for label in column)
        if has_text or len(labelled) == len(columns):
            parts.append(_labels(columns))
        else:
            numbers = [column.astype(np.float64) for column in columns.values()]
            parts.append(_numbers(numbers, standardised))
    return Encoding(tuple(parts), names)


def describe_conditions(encoding: Encoding, groups: int) -> str:
    """How the conditions were read, for the report."""
    kinds = [
        f"{part.width} labels"
        if isinstance(part, Labels)
        else f"numbers from {part.seen[0]:g} to {part.seen[1]:g}"
        + ", by their logarithm" * (part.knee is not None)
        for part in encoding.parts
    ]
    listed = "; ".join(kinds) if len(kinds) <= _MOST_LISTED else f"{len(kinds)} columns"
    return f"{listed}; rows are coupled within {groups} groups"


class Conditions(NamedTuple):
    """The conditions of each set of samples: encoded, and as the user gave them, if they did."""

    encoding: Encoding
    sets: list[Encoded]
    tables: list[Table | None]

    @classmethod
    def read(cls, given: Any, samples: dict[str, HostPoints], key: PRNGKeyArray) -> "Conditions":
        """A set with None is the same under every condition, and draws the others' at random."""
        tables: dict[str, Table] = {}
        labelled = [x for data, x in zip(given, samples.values(), strict=True) if data is not None]
        for place, (data, (of, x)) in enumerate(zip(given, samples.items(), strict=True)):
            if data is None:
                continue
            name = f"conditions[{place}]"
            tables[name] = table = read_table(data, name)
            if lengths := {len(column) for column in table.columns} - {len(x)}:
                raise ValueError(
                    f"`{name}` has {lengths.pop()} rows, but `{of}` has {len(x)}. Pass a label or "
                    "a vector for each row."
                )
        encoding, keys = choose_encoding(tables, labelled), random.stream(key)
        sets: list[Any] = [
            None if data is None else encoding(data, len(x))
            for data, x in zip(given, samples.values(), strict=True)
        ]
        pool = np.vstack([known for known in sets if known is not None])
        pool = pool[np.lexsort(pool.T)]  # So that even steps through it keep every label's share.
        for place, x in enumerate(samples.values()):
            if sets[place] is None:
                sets[place] = pool[
                    (2 * random.permutation(next(keys), len(x)) + 1) * len(pool) // (2 * len(x))
                ]
        return cls(encoding, sets, [tables.get(f"conditions[{k}]") for k in range(len(sets))])

    def of_leg(self, leg: int) -> "Conditions":
        return Conditions(self.encoding, self.sets[leg : leg + 2], self.tables[leg : leg + 2])


def unmatched_conditions(
    encoding: Encoding, initial: Encoded, terminal: Encoded
) -> tuple[Symptom, ...]:
    """One for each side whose numbers reach well beyond those of the other."""
    symptoms, is_number = [], encoding.is_number
    ways: dict[Direction, tuple[Encoded, Encoded]] = {
        "forward": (initial, terminal),
        "backward": (terminal, initial),
    }
    for direction, (ours, theirs) in ways.items():
        low, high = theirs.min(0), theirs.max(0)
        excess = np.maximum(low - ours, ours - high) - BEYOND * (high - low)
        excess = excess[:, is_number].max(1, initial=0)
        if (share := np.mean(excess > 1e-6)) > _MOST_UNMATCHED:
            values = {"share": share, "example": encoding.describe(ours[excess.argmax()])}
            symptoms.append(
                Symptom(Sign.BEYOND_CONDITIONS, Cause.UNMATCHED_CONDITIONS, values, direction)
            )
    return tuple(symptoms)


def with_partners_conditions(
    conditions: Conditions, samples: list[HostPoints], known: list[Indices]
) -> tuple[list[HostPoints], list[Indices], list[Encoded]]:
    """The samples, the pairs' rows and the conditions, once every paired row has its own.

    On a side that was given none, that is its partner's. A row with partners under several
    conditions, such as a control for several doses, then stands once for each.
    """
    samples, known, sets = list(samples), list(known), list(conditions.sets)
    follower = 0 if conditions.tables[0] is None and conditions.tables[1] is not None else 1
    for side in (1 - follower, follower):
        rows, count = known[side], len(sets[side])
        if side == follower and conditions.tables[side] is None:
            theirs = sets[1 - side][known[1 - side]]
            _, first, which = np.unique(
                np.c_[rows, theirs], axis=0, return_index=True, return_inverse=True
            )
            places = rows[first]
            repeats = np.flatnonzero(np.diff(places, prepend=-1) == 0)
            places[repeats] = len(samples[side]) + np.arange(len(repeats))
            samples[side] = np.vstack([samples[side], samples[side][rows[first][repeats]]])
            sets[side] = np.pad(sets[side], [(0, len(samples[side]) - count), (0, 0)])
            sets[side][places], known[side] = theirs[first], places[which.ravel()]
        elif count < len(samples[side]):
            raise ValueError(
                f"Pair {np.argmax(rows >= count)} is not among the samples, so its condition is "
                "unknown. Add it to them, or use `Keypoints.from_indices`."
            )
    return samples, known, sets


def with_one_label(
    encoding: Encoding,
    samples: tuple[HostPoints, HostPoints],
    conditions: tuple[Encoded, Encoded],
    known: tuple[Indices, Indices],
) -> tuple[Indices, Indices]:
    """The pairs' rows, such that both ends have one label. Equal rows may differ in theirs."""
    labels, rows = [side[:, ~encoding.is_number] for side in conditions], np.array(known)
    for pair in np.flatnonzero(np.any(labels[0][known[0]] != labels[1][known[1]], axis=1)):
        initial, terminal = (
            {
                labels[k][row].tobytes(): row
                for row in np.flatnonzero((x == x[rows[k, pair]]).all(1))
            }
            for k, x in enumerate(samples)
        )
        if (shared := next((label for label in initial if label in terminal), None)) is None:
            before, after = (encoding.describe(conditions[k][rows[k, pair]]) for k in (0, 1))
            raise ValueError(
                f"Pair {pair} leads from the condition {before} to {after}, but samples keep "
                "theirs. Drop it, or mend its labels."
            )
        rows[:, pair] = initial[shared], terminal[shared]
    return rows[0], rows[1]
