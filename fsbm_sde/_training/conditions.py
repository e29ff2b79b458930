"""Reads the samples' conditions, and checks them against each other and the pairs."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays.labels import Table, read_table
from .._arrays.types import HostPoints
from .._coupling.base import Rows
from .._defaults.conditions import choose_encoding
from .._paths.keypoints import Keypoints
from .._sde.encoding import BEYOND, Encoded, Encoding
from .census import SIDES, one_for_each

_MOST_UNMATCHED = 0.05


class Conditions(NamedTuple):
    """The encoded conditions of each set of samples."""

    encoding: Encoding
    sets: list[Encoded]

    @classmethod
    def read(cls, given: Any, samples: dict[str, HostPoints]) -> "Conditions":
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
        encoding, rng = choose_encoding(tables, labelled), np.random.default_rng(0)
        sets: list[Any] = [
            None if data is None else encoding(data, len(x))
            for data, x in zip(given, samples.values(), strict=True)
        ]
        pool = np.vstack([known for known in sets if known is not None])
        pool = pool[np.lexsort(pool.T)]  # So that even steps through it keep every label's share.
        for place, x in enumerate(samples.values()):
            if sets[place] is None:
                sets[place] = pool[(2 * rng.permutation(len(x)) + 1) * len(pool) // (2 * len(x))]
        return cls(encoding, sets)


def side_conditions(
    given: dict[str, Any], samples: tuple[HostPoints, HostPoints]
) -> Conditions | None:
    if isinstance(conditions := given.get("conditions"), Conditions):
        return conditions
    entries = one_for_each(conditions, "conditions", 2, "(source_labels, target_labels)")
    if all(entry is None for entry in entries):
        return None
    return Conditions.read(entries, dict(zip(SIDES, samples, strict=True)))


def unmatched_conditions(encoding: Encoding, near: Encoded, far: Encoded) -> tuple[str, ...]:
    """A sentence for each side whose numbers reach well beyond those of the other."""
    problems, is_number = [], encoding.is_number
    for (ours, theirs), names in zip([(near, far), (far, near)], [SIDES, SIDES[::-1]], strict=True):
        low, high = theirs.min(0), theirs.max(0)
        excess = np.maximum(low - ours, ours - high) - BEYOND * (high - low)
        excess = excess[:, is_number].max(1, initial=0)
        if (share := np.mean(excess > 1e-6)) > _MOST_UNMATCHED:
            problems.append(
                f"{share:.0%} of the {names[0]} has conditions beyond any of the {names[1]}'s, "
                f"such as {encoding.describe(ours[excess.argmax()])}, so where those rows go is a "
                "guess. Drop them; or pass None for a side that is the same under every condition."
            )
    return tuple(problems)


def check_may_have_conditions(given: dict[str, Any], keypoints: Keypoints | None) -> None:
    if "held_out" in given or (keypoints is not None and keypoints.are_routes):
        raise ValueError(
            "Routes and `held_out` have no conditions, and so cannot join `conditions`. Leave "
            "them out, or fit each condition on its own."
        )


def with_one_label(
    encoding: Encoding,
    samples: tuple[HostPoints, HostPoints],
    conditions: tuple[Encoded, Encoded],
    known: tuple[Rows, Rows],
) -> tuple[Rows, Rows]:
    """The pairs' rows, such that both ends have one label. Equal rows may differ in theirs."""
    labels, rows = [side[:, ~encoding.is_number] for side in conditions], np.array(known)
    for pair in np.flatnonzero(np.any(labels[0][known[0]] != labels[1][known[1]], axis=1)):
        near, far = (
            {
                labels[k][row].tobytes(): row
                for row in np.flatnonzero((x == x[rows[k, pair]]).all(1))
            }
            for k, x in enumerate(samples)
        )
        if (shared := next((label for label in near if label in far), None)) is None:
            before, after = (encoding.describe(conditions[k][rows[k, pair]]) for k in (0, 1))
            raise ValueError(
                f"Pair {pair} leads from the condition {before} to {after}, but samples keep "
                "theirs. Drop it, or mend its labels."
            )
        rows[:, pair] = near[shared], far[shared]
    return rows[0], rows[1]
