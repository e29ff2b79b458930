"""What a side's rows stand for: their weights, and their conditions."""

import dataclasses
from typing import Any

import numpy as np

from .._arrays.types import Data, HostPoints
from .._arrays.weights import Weights, as_weights, effective_rows, weighted_draws
from .._coupling.base import Rows
from .._sde.encoding import Encoded

SIDES = ("source", "target")


@dataclasses.dataclass(frozen=True, eq=False)
class Census:
    """Each array but `own` has an entry for each of the side's `rows`.

    Attributes:
        own: Rows that stand for the side with equal weight: none borrowed, and as many as the
            weights are worth.
        groups: Rows are coupled and compared only with those of their group.
    """

    rows: int
    own: Rows
    weights: Weights | None = None
    conditions: Encoded | None = None
    groups: Rows | None = None

    @classmethod
    def of(cls, rows: int, weights: Weights | None, conditions: Encoded | None) -> "Census":
        if weights is None:
            return cls(rows, np.arange(rows), None, conditions)
        own = weighted_draws(np.random.default_rng(0), rows, effective_rows(weights), weights)
        return cls(rows, own, weights / weights.mean(), conditions)

    def draw(self, rng: np.random.Generator, count: int) -> Rows:
        return weighted_draws(rng, self.rows, count, self.weights)

    def typical(self, x: HostPoints) -> HostPoints:
        """Of values for all the rows, some that need no weights."""
        return x if self.weights is None else x[self.own]

    def conditions_of(self, rows: Rows) -> Encoded | None:
        return None if self.conditions is None else self.conditions[rows]

    def beside_conditions(self, x: HostPoints, rows: Rows) -> HostPoints:
        """Values for these rows, with any conditions as further columns."""
        return x if self.conditions is None else np.hstack([x, self.conditions[rows]])


def one_for_each(given: Any, name: str, count: int, example: str) -> list[Data]:
    """An option that holds one entry for each set of samples. Any entry may be None."""
    if given is None:
        return [None] * count
    is_listed = isinstance(given, tuple | list) or getattr(given, "ndim", 0) > 1
    if not is_listed or len(given) != count:
        raise ValueError(f"`{name}` must hold {count} entries, as in `{name}={example}`.")
    return list(given)


def check_have_rows(given: dict[str, Any], sides: tuple[Data, Data]) -> None:
    for name in ("weights", "conditions"):
        entries = given.get(name)
        for side, entry in enumerate(entries[:2] if type(entries) in (tuple, list) else ()):  # pyright: ignore[reportOptionalSubscript]
            if entry is not None and callable(sides[side]):
                raise ValueError(
                    f"`{SIDES[side]}` is a sampler, which has no rows for `{name}[{side}]`. "
                    "Draw from it, and pass the samples."
                )


def side_weights(
    given: dict[str, Any], samples: tuple[HostPoints, HostPoints]
) -> list[Weights | None]:
    entries = one_for_each(given.get("weights"), "weights", 2, "(source_weights, None)")
    return [
        as_weights(entries[side], f"weights[{side}]", len(samples[side]), SIDES[side])
        for side in (0, 1)
    ]
