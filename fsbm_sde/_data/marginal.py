"""One end of a bridge: its samples, and what they stand for."""

import dataclasses

import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints, Indices
from .._arrays.weights import Weights, effective_rows, without_negligible
from .encoding import Encoded


@dataclasses.dataclass(frozen=True, eq=False)
class Marginal:
    """The source or the target, in standard coordinates.

    Attributes:
        rows: The user's, then any ends of known pairs that those lack, then any borrowed ones.
        own: Rows that stand for it with equal weight: none borrowed, and as many as the weights
            are worth.
        known: The row of each known pair.
        is_validation: The rows on which no network is trained to arrive.
        groups: A row is coupled and compared only with those of its group.
    """

    rows: HostPoints
    own: Indices
    known: Indices
    is_validation: Bool[np.ndarray, " _rows"]
    weights: Weights | None = None
    conditions: Encoded | None = None
    groups: Indices | None = None

    @classmethod
    def of(
        cls,
        rows: HostPoints,
        known: Indices,
        weights: Weights | None,
        conditions: Encoded | None,
        key: PRNGKeyArray,
    ) -> "Marginal":
        """Rows of no weight are dropped, unless they are known. Added ones weigh the mean."""
        if weights is None:
            return cls(
                rows, np.arange(len(rows)), known, np.zeros(len(rows), bool), None, conditions
            )
        masses = np.r_[without_negligible(weights), np.ones(len(rows) - len(weights))]
        masses[known] = masses[known].clip(1e-9)
        kept = np.flatnonzero(masses)
        masses, conditions = masses[kept], None if conditions is None else conditions[kept]
        own = random.weighted_draws(key, len(kept), effective_rows(masses), masses)
        none = np.zeros(len(kept), bool)
        return cls(
            rows[kept], own, kept.searchsorted(known), none, masses / masses.mean(), conditions
        )

    @property
    def own_rows(self) -> HostPoints:
        return self.rows[self.own]

    def draw(self, key: PRNGKeyArray, count: int) -> Indices:
        return random.weighted_draws(key, len(self.rows), count, self.weights)

    def unweighted(self, values: HostPoints | None = None) -> HostPoints:
        """Of the rows, or of values for them, some that need no weights."""
        values = self.rows if values is None else values
        return values if self.weights is None else values[self.own]

    def conditions_of(self, rows: Indices) -> Encoded | None:
        return None if self.conditions is None else self.conditions[rows]

    def beside_conditions(self, x: HostPoints, rows: Indices) -> HostPoints:
        """Values for these rows, with any conditions as further columns."""
        return x if self.conditions is None else np.hstack([x, self.conditions[rows]])
