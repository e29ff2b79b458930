"""What the known pairs say before any training, and whether to learn from all, some or none."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints
from .._data.keypoints import Keypoints, mapped
from .._diagnostics.findings import Cause, Sign, Symptom
from .._mixture.lightsb import LightSB
from .._pairing.paired_regression import DirectedRegression, PairedRegression, learn
from .._stats.distances import BLOCK
from .._stats.regression import fit_regression
from .options import Choice, Choices, Request
from .standardise import Inputs

_MOST_PAIRS, _DRAWS, _COMPONENTS = 1024, 32, 32
_LEAST_TO_DROP = 16  # Fewer pairs may well be right, and yet not predict each other.
_FITTED_MOMENTS = 8  # Meeting a side costs about this many times the error of its mean.
_NEED_PAIRS = ("coupling", "drift", "shares")


@dataclasses.dataclass(frozen=True, eq=False)
class PairTrial:
    """The samples, some of the known pairs, and how well regression predicts those.

    Attributes:
        error: The root mean square, per coordinate, of the leave-one-out residuals. None below
            three distinct pairs.
        residuals: Those residuals, or None.
        complete: Whether every sample is paired.
        paired: What they teach; None if they are too few.
    """

    source: HostPoints
    target: HostPoints
    x0: HostPoints
    x1: HostPoints
    error: float | None
    residuals: HostPoints | None
    complete: bool
    key: PRNGKeyArray
    paired: PairedRegression | None = None

    @classmethod
    def of(
        cls,
        source: HostPoints,
        target: HostPoints,
        paired: PairedRegression,
        complete: bool,
        key: PRNGKeyArray,
    ) -> "PairTrial":
        law = paired.directions[0].law
        x0, residuals = law.affinity.starts, law.affinity.residuals
        # Rounded, so that another processor finds the same sigma for a checkpoint.
        error = float(f"{np.sqrt(np.mean(residuals**2)):.2g}")
        return cls(source, target, x0, law.rows[: len(x0)], error, residuals, complete, key, paired)

    @classmethod
    def make(
        cls,
        source: HostPoints,
        target: HostPoints,
        pairs: Keypoints,
        complete: bool,
        key: PRNGKeyArray,
    ) -> "PairTrial":
        keys = random.stream(key)
        order = random.permutation(next(keys), len(pairs))[:_MOST_PAIRS]
        x0, x1 = np.asarray(pairs.source)[order], np.asarray(pairs.target)[order]
        _, residuals = fit_regression(x0, x1)
        error = None if residuals is None else float(np.sqrt(np.mean(residuals**2)))
        return cls(
            source,
            target,
            x0,
            x1,
            error,
            residuals,
            complete,
            next(keys),
        )

    def bridge_error(self, sigma: float) -> float:
        """How far the partners lie from the mean of a quick Schrödinger bridge without pairs."""
        keys = random.stream(random.fold_in(self.key, 1))
        components = min(_COMPONENTS, len(self.target))
        bridge = LightSB.fit(
            self.source,
            self.target,
            key=next(keys),
            sigma=sigma,
            components=components,
            steps=500,
        )
        draws = np.array([bridge.transport(self.x0, key=next(keys)) for _ in range(_DRAWS)])
        squares = (draws.mean(0) - self.x1) ** 2 - draws.var(0, ddof=1) / _DRAWS
        return float(np.sqrt(max(squares.mean(), 0)))


def teaches_nothing(paired: PairedRegression | None) -> bool:
    """Whether left-out partners are found no better than those of shuffled pairs would be."""
    return paired is not None and paired.evidence < 0.5 + 0.35 * paired.tested**0.5


def drops_all(paired: PairedRegression | None, request: Request, needs_pairs: bool) -> bool:
    """`needs_pairs` says that every sample is paired, or that the sides differ in width."""
    if paired is None or needs_pairs or request.trust_pairs:
        return False
    asks_for_pairs = any(name in request.given for name in _NEED_PAIRS)
    return teaches_nothing(paired) and paired.tested >= _LEAST_TO_DROP and not asks_for_pairs


def kind_of_map(paired: PairedRegression) -> Choice:
    if paired.kind == "shift":
        return Choice(paired.kind, "no other map predicts left-out pairs clearly better")
    refits = {0: "no refit", 1: "one refit"}.get(paired.refits, f"{paired.refits} refits")
    return Choice(paired.kind, f"it predicts left-out pairs best; {refits} on matches helped")


def _samples_add_nothing(
    way: DirectedRegression, initial: HostPoints, terminal: HostPoints
) -> bool:
    if min(len(initial), len(terminal)) > terminal.shape[1]:
        return False
    noise = terminal[:BLOCK].var(0, dtype=np.float64).sum() * (1 / len(initial) + 1 / len(terminal))
    return bool(np.mean(np.sum(way.residuals**2, axis=1)) < _FITTED_MOMENTS * noise)


def map_suffices(paired: PairedRegression, source: HostPoints, target: HostPoints) -> Choice:
    """Whether the map is finer than samples with fewer rows than columns, which only add noise."""
    there, back = paired.directions
    if _samples_add_nothing(there, source, target) and _samples_add_nothing(back, target, source):
        return Choice(
            True, "the map misses by less than the samples' own noise, so paths end on it"
        )
    return Choice(False, "")


class Known(NamedTuple):
    """The inputs without their wrong pairs, and what the pairs showed.

    Attributes:
        are_dropped: Whether the fit should start again, with no pairs.
    """

    inputs: Inputs
    trial: PairTrial | None = None
    suspects: tuple[int, ...] = ()
    are_dropped: bool = False
    symptoms: tuple[Symptom, ...] = ()


def study_pairs(inputs: Inputs, choices: Choices, key: PRNGKeyArray) -> Known:
    keys = random.stream(key)
    samples, pairs, request = inputs.centred, inputs.keypoints, choices.request
    known, own = (inputs.sides[0].known, inputs.sides[1].known), [s.own for s in inputs.sides]
    if pairs is None or pairs.are_routes:
        if request.trust_pairs is not None:
            raise ValueError("`trust_pairs` needs pairs. Pass some, or leave it out.")
        return Known(inputs)
    seen = pairs
    if (space := inputs.units.space) is not None:
        samples = space.embedded(samples[0]), space.embedded(samples[1])
        seen = mapped(pairs, space.embedded)
    complete = [len(np.unique(rows)) for rows in known] == list(map(len, samples))
    trusts_all = bool(request.trust_pairs)
    paired = learn(samples, known, own, trusts_all, next(keys))
    if paired is None:
        if inputs.scales is not None:
            raise ValueError(
                "Sides of different width are joined by their pairs alone, and these are too few. "
                "Pass at least 4 pairs that differ at both ends."
            )
        return Known(inputs, PairTrial.make(*samples, seen, complete, next(keys)))
    needs_pairs = complete or inputs.scales is not None
    if drops_all(paired, request, needs_pairs or choices.kept.get("drift", "markov") != "markov"):
        return Known(
            inputs, are_dropped=True, symptoms=(Symptom(Sign.PAIRS_LEFT_OUT, Cause.USELESS_PAIRS),)
        )
    if not trusts_all:
        paths, i, j = (np.delete(a, paired.suspects, axis=0) for a in (pairs.paths, *known))
        pairs = dataclasses.replace(pairs, paths=paths)
        inputs = inputs.with_sides(known=(i, j))._replace(keypoints=pairs)
    trial = PairTrial.of(*samples, paired, complete, next(keys))
    symptoms = (Symptom(Sign.PAIRS_GUESS, Cause.USELESS_PAIRS),) * teaches_nothing(paired)
    return Known(inputs, trial, tuple(paired.suspects.tolist()), symptoms=symptoms)
