"""What the known pairs teach: which to trust, a map each way, and the law of a partner."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import expit

from .._arrays import random
from .._arrays.threads import map_in_threads
from .._arrays.types import HostPoints, Indices, scalar
from .._stats.distances import squared_distances
from .._stats.regression import MOST_ROWS, Regression
from .affinity import Predicted
from .folds import Candidate, Folds, Stretch
from .isometry import Isometries
from .law import EXPERTS, PartnerLaw
from .maps import mean_maps, predict, regress, shift
from .screening import Mask, believed, screen
from .stacking import stacked, twins
from .tuning import KEPT_PAIRS, MOST_TUNED, Tuned, tune

LEAST_PAIRS = 4  # A regression needs three, and one is left out.
_SPARE_ROWS = 1024
_POLISHED_ROWS, _POLISHES = 8192, 3
_PARTS = 3
_AS_GOOD = 1.04


class DirectedRegression(NamedTuple):
    """One direction's share of a paired regression.

    Attributes:
        sharp: Their sum is a prediction that is as spread out as partners are.
        rows: The rows of the initial side that it was learned on.
        predictions: Its prediction for each, made without that row.
        residuals: The trusted partners' offsets from their means, each left out in turn.
    """

    law: PartnerLaw
    sharp: tuple[Regression, ...]
    rows: Indices
    predictions: HostPoints
    residuals: HostPoints

    def predictions_for(self, side: HostPoints, rows: Indices) -> HostPoints:
        """As poor as new samples get, or a drift trained on them would spread too little."""
        used, which = np.unique(rows, return_inverse=True)
        predictions = predict(self.sharp, side[used])
        (_, ours, theirs) = np.intersect1d(used, self.rows, return_indices=True)
        predictions[ours] = self.predictions[theirs]
        return predictions[which]


class PairedRegression(NamedTuple):
    """All that is learned from the pairs before any training.

    Attributes:
        kind: The kind of map that found left-out partners best.
        refits: How often it was refitted on matches.
        suspects: The pairs that look wrong, by their place among all.
        evidence: How much likelier than chance the map makes left-out partners, in nats.
        tested: The number of pairs that gave it.
    """

    directions: tuple[DirectedRegression, DirectedRegression]
    kind: str
    refits: int
    suspects: Indices
    evidence: float
    tested: int


class _Judged(NamedTuple):
    """A candidate for the sharp prediction of one way."""

    base: Candidate
    stretch: Stretch
    predicted: Predicted
    tuned: Tuned

    @classmethod
    def of(cls, folds: Folds, direction: int, mean: Candidate, base: Candidate) -> "_Judged":
        (initial, terminal), trusted = folds.sides[:: 1 - 2 * direction], folds.trained[-1]
        stretch = Stretch.of(
            base.predictions[-1], folds.residuals(base.predictions, direction)[trusted]
        )
        sharp = stretch(folds.left_out(base.predictions))
        predicted = Predicted(initial[: folds.pairs], folds.left_out(mean.predictions), sharp)
        tuned = tune(
            predicted, terminal[: folds.pairs], trusted, Folds.rivals(terminal, folds.pairs)
        )
        return cls(base, stretch, predicted, tuned)


def _evidence(ways: list[_Judged]) -> float:
    return float(np.mean([direction.tuned.evidence for direction in ways]))


def _boldness(folds: Folds, direction: int, judged: _Judged) -> float:
    """Stretching a prediction adds error, but ranks the partner higher. This weighs both alike."""
    terminal, used = folds.sides[1 - direction], np.flatnonzero(folds.trained[-1])[:MOST_TUNED]
    plain, (centre, factors) = folds.left_out(judged.base.predictions)[used], judged.stretch
    softness = 0.1 * np.median(np.sum((plain - terminal[used]) ** 2, axis=1)) + 1e-30

    def error(power: float) -> float:
        predictions = Stretch(centre, factors**power)(plain)
        own = np.sum((predictions - terminal[used]) ** 2, axis=1, keepdims=True)
        others = squared_distances(predictions, Folds.rivals(terminal, folds.pairs))
        # A soft count, since a precise map leaves too few nearer rows to count.
        return float(expit((own - others) / softness).mean() * np.sqrt(own.mean()))

    return min((0.0, 0.25, 0.5, 0.75, 1.0), key=error)


def _directed(
    folds: Folds,
    direction: int,
    mean: Candidate,
    judged: _Judged,
    rows: Indices,
    key: PRNGKeyArray,
) -> DirectedRegression:
    terminal = folds.sides[1 - direction]
    trusted = folds.trained[-1]
    (centre, factors) = judged.stretch
    whole, kept = judged.tuned.affinity, slice(KEPT_PAIRS)
    by_pair = ("starts", "residuals", "ends", "follows")
    affinity = dataclasses.replace(whole, **{name: getattr(whole, name)[kept] for name in by_pair})
    partners = np.vstack([terminal[: folds.pairs][trusted][kept], terminal[folds.pairs :]]).astype(
        np.float32
    )
    law = PartnerLaw(
        mean=tuple(part.trimmed() for part in mean.parts),
        isometry=None if judged.base is mean else judged.base.parts[0].trimmed(),
        centre=centre.astype(np.float32),
        stretch=factors.astype(np.float32),
        boldness=scalar(_boldness(folds, direction, judged)),
        affinity=affinity,
        rows=partners,
        row_twins=twins(partners),
        residual_twins=twins(affinity.residuals),
        weights=np.zeros(EXPERTS, np.float32),
    )
    law = stacked(law, judged.predicted.rows(trusted), key)

    # Always as many parts, so that fits share their compilation. The first gives the inputs' scale.
    factors, first = law.stretch, mean.parts[0]
    parts = [part.times(factors) for part in judged.base.parts]
    shift = Regression.affine(0 * centre, np.zeros_like(first.linear), (1 - factors) * centre)
    parts[0] = first.times(0 * factors).plus(parts[0]).plus(shift)
    parts += [first.times(0 * factors)] * (_PARTS - len(parts))
    predictions = judged.stretch(judged.base.predictions[-1])
    predictions[: folds.pairs] = judged.predicted.sharp
    return DirectedRegression(
        law, tuple(parts), rows, predictions.astype(np.float32), whole.residuals
    )


def _distinct(x: HostPoints) -> tuple[Indices, Indices]:
    """The first of each distinct row, and each row's place among those."""
    _, first, which = np.unique(x, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[which.ravel()]


def _spare(side: HostPoints, known: Indices, typical: Indices, key: PRNGKeyArray) -> Indices:
    rows = random.permutation(key, np.setdiff1d(typical, known))[:_POLISHED_ROWS]
    return rows[_distinct(side[rows])[0]]


class _Maps(NamedTuple):
    """What is learned from one choice of pairs to trust."""

    folds: Folds
    means: list[Candidate]
    judged: list[_Judged]
    isometries: Isometries
    kind: str
    refits: int

    @classmethod
    def of(cls, folds: Folds) -> "_Maps":
        regressed = map_in_threads(lambda direction: regress(folds, direction), [0, 1])
        isometries = Isometries(folds)
        turned = [isometries.candidate(direction) for direction in (0, 1)]
        means, refits = mean_maps(folds, [one.candidate for one in regressed], turned)
        shifts = [shift(folds, direction) for direction in (0, 1)]
        is_bent = [
            folds.clearly_beats(means[w].predictions, shifts[w].predictions, w) for w in (0, 1)
        ]
        kind = "correction to the identity" if regressed[0].copies else "kernel regression"
        if not all(is_bent):
            means = [
                means[direction] if is_bent[direction] else shifts[direction]
                for direction in (0, 1)
            ]
            judged = map_in_threads(lambda w: _Judged.of(folds, w, means[w], means[w]), [0, 1])
            return cls(folds, means, judged, isometries, kind if is_bent[0] else "shift", refits)
        jobs = [
            (folds, direction, means[direction], bases[direction])
            for bases in (means, turned)
            for direction in (0, 1)
        ]
        judged = map_in_threads(lambda job: _Judged.of(*job), jobs)
        smooth, rigid = judged[:2], judged[2:]
        # A mean blurs the fine detail by which an isometry tells near rows apart.
        gain = np.mean(
            [a.tuned.sharpness - b.tuned.sharpness for a, b in zip(rigid, smooth, strict=True)]
        )
        if _AS_GOOD * np.exp(gain) * folds.mean_error(means) ** 2 >= folds.mean_error(turned) ** 2:
            return cls(folds, means, rigid, isometries, "isometry", isometries.refits)
        return cls(folds, means, smooth, isometries, kind, refits)

    def believed(self) -> Mask:
        return believed([direction.tuned.ranks for direction in self.judged], self.folds.sides[0])

    def polished(self, source: HostPoints, target: HostPoints) -> list[_Judged]:
        if (
            self.kind != "isometry"
            or not self.refits
            or max(len(source), len(target)) <= _SPARE_ROWS
        ):
            return self.judged
        both = zip(self.judged, self.isometries.polished(source, target, _POLISHES), strict=True)
        return [
            direction._replace(base=direction.base._replace(parts=(new,)))
            for direction, new in both
        ]


def learn(
    samples: tuple[HostPoints, HostPoints],
    known: tuple[Indices, Indices],
    typical: Sequence[Indices],
    trusts_all: bool,
    key: PRNGKeyArray,
) -> PairedRegression | None:
    """None if the pairs are too few, or too alike, for any to be left out.

    Of the unpaired rows it sees the `typical` ones, which stand for each side with equal weight.
    """
    keys = random.stream(key)
    (source, target), order = samples, random.permutation(next(keys), len(known[0]))
    # A repeated pair would vouch for itself.
    first, which = _distinct(np.hstack([source[known[0][order]], target[known[1][order]]]))
    i, j = (rows[order[first[:MOST_ROWS]]] for rows in known)
    if len(i) < LEAST_PAIRS or not (
        np.ptp(source[i], axis=0).any() and np.ptp(target[j], axis=0).any()
    ):
        return None
    spare = [_spare(*side, next(keys)) for side in zip(samples, known, typical, strict=True)]
    rows = (np.r_[i, spare[0][:_SPARE_ROWS]], np.r_[j, spare[1][:_SPARE_ROWS]])
    sides = (source[rows[0]].astype(np.float64), target[rows[1]].astype(np.float64))

    learned_from = np.ones(len(i), bool) if trusts_all else screen(sides, len(i))
    maps = _Maps.of(Folds.of(sides, learned_from))
    trusted = maps.believed()  # The finished maps are better judges than the first regression.
    if not trusts_all and not np.array_equal(trusted, learned_from):
        maps = _Maps.of(Folds.of(sides, trusted))
    suspects = np.sort(order[np.isin(which, np.flatnonzero(~trusted))])
    judged = maps.polished(source[spare[0]], target[spare[1]])
    there, back = (
        _directed(maps.folds, w, maps.means[w], judged[w], rows[w], next(keys)) for w in (0, 1)
    )
    tested = min(len(there.residuals), MOST_TUNED)
    return PairedRegression(
        (there, back), maps.kind, maps.refits, suspects, _evidence(judged), tested
    )
