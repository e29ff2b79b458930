"""The rows that a map is learned on, and the pairs that each fold of the learning leaves out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays.types import HostPoints
from .._stats.paired import is_clearly_above
from .._stats.regression import Regression

_FOLDS, _MOST_TESTED, _ENOUGH_TESTED = 5, 128, 160
_MOST_STRETCH, _FAR_MISS = 3.0, 2.0
_LEAST_SPARE = 8

Predictions = Float[np.ndarray, "folds _rows dim"]


class Candidate(NamedTuple):
    """A map from one side to the other, learned once in each fold.

    Attributes:
        parts: Their sum is the map of the last fold, which leaves no pair out.
        predictions: Each fold's outputs for the side's rows, as far as possible each without its
            row.
    """

    parts: tuple[Regression, ...]
    predictions: Predictions


def usual(residuals: HostPoints) -> HostPoints:
    """With the far ones drawn in. They are other modes or gaps, and say little about the rest."""
    sizes = np.linalg.norm(residuals.astype(np.float64), axis=1, keepdims=True) + 1e-100
    return residuals * np.minimum(1, _FAR_MISS * np.median(sizes) / sizes)


class Stretch(NamedTuple):
    """Means vary less than partners do, by the variance of the residuals. This makes that up."""

    centre: Float[np.ndarray, " dim"]
    factors: Float[np.ndarray, " dim"]

    @classmethod
    def of(cls, means: HostPoints, residuals: HostPoints) -> "Stretch":
        rest = np.mean(usual(residuals) ** 2, axis=0)
        explained = means.var(0, dtype=np.float64) + 1e-100
        # A column that is mostly missed gets no more than the whole, or its noise would grow.
        ratios = np.minimum(rest / explained, max(rest.sum() / explained.sum(), 1))
        return cls(means.mean(0), np.minimum(np.sqrt(1 + ratios), _MOST_STRETCH))

    def __call__(self, means: HostPoints) -> HostPoints:
        return self.centre + self.factors * (means - self.centre)


class Folds(NamedTuple):
    """Each side holds its ends of the pairs, and then some unpaired rows.

    Attributes:
        trained: The pairs that each fold learns from.
        testing: For each pair, the fold that leaves it out; or the last, if none does.
    """

    sides: tuple[HostPoints, HostPoints]
    trained: Bool[np.ndarray, "folds pairs"]
    testing: Int[np.ndarray, " pairs"]

    @classmethod
    def of(
        cls, sides: tuple[HostPoints, HostPoints], trusted: Bool[np.ndarray, " pairs"]
    ) -> "Folds":
        """The pairs must come in random order. Many need fewer folds to judge a map."""
        count, place = int(trusted.sum()), np.cumsum(trusted) - 1
        folds = count if count <= 2 * _FOLDS else _FOLDS
        size = min(count / folds, _MOST_TESTED)
        last = min(max(int(np.ceil(_ENOUGH_TESTED / size)), 2), folds)
        testing = np.where(trusted, np.minimum((place / size).astype(int), last), last)
        trained = np.array([*(trusted & (testing != fold) for fold in range(last)), trusted])
        return cls(sides, trained, testing)

    @property
    def pairs(self) -> int:
        return len(self.testing)

    @property
    def has_spare_rows(self) -> bool:
        return min(map(len, self.sides)) >= self.pairs + _LEAST_SPARE

    @staticmethod
    def rivals(side: HostPoints, pairs: int) -> HostPoints:
        """The rows among which to find a partner: the unpaired, unless they are the fewer."""
        return side[pairs:] if len(side) >= 2 * pairs else side[::-1]

    @property
    def tested(self) -> Bool[np.ndarray, " pairs"]:
        return self.testing < len(self.trained) - 1

    def left_out(self, predictions: Predictions) -> HostPoints:
        """The prediction for each pair, from the fold that did not see it."""
        return predictions[self.testing, np.arange(self.pairs)]

    def residuals(self, predictions: Predictions, direction: int) -> HostPoints:
        """Each partner's offset from that prediction. `direction` is 0 forward, and 1 backward."""
        return self.sides[1 - direction][: self.pairs] - self.left_out(predictions)

    def error(self, predictions: Predictions, direction: int, power: int = 1) -> float:
        sizes = np.linalg.norm(self.residuals(predictions, direction)[self.tested], axis=1)
        return float(np.mean(sizes**power) ** (1 / power))

    def clearly_beats(self, predictions: Predictions, others: Predictions, direction: int) -> bool:
        """Whether they miss left-out pairs by less, beyond the sampling error of that gain."""
        ours, theirs = (
            np.linalg.norm(self.residuals(g, direction), axis=1) for g in (predictions, others)
        )
        return is_clearly_above(theirs[self.tested], ours[self.tested])

    def mean_error(self, maps: list[Candidate], power: int = 1) -> float:
        """Over both ways. It is the geometric mean, since the sides may be in different units."""
        there, back = (
            self.error(one.predictions, direction, power) for direction, one in enumerate(maps)
        )
        return float(np.sqrt(there * back))
