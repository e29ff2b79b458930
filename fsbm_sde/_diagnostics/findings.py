"""What can be wrong with a fit, as records: symptoms, grouped by their likeliest cause."""

import dataclasses
import enum
from collections.abc import Iterable, Mapping
from typing import Any

from .._arrays.types import Direction

_MOST_SYMPTOMS_SAID, _MOST_LEGS_NAMED = 3, 3


class Cause(enum.Enum):
    """Each value is the cause and its remedies, the likeliest first. Graver causes come first."""

    MISPLACED_KEYPOINTS = (
        "Check that the keypoints start in the source, and not in the target, and that they are "
        "in its units."
    )
    UNMATCHED_CONDITIONS = (
        "Where those rows go is a guess. Drop them; or pass None for a side that is the same "
        "under every condition."
    )
    OUTLIERS = (
        "A few rows lie so far out that they set a column's scale. If they are errors, or codes "
        "for missing values, drop or fill them. For a heavy tail, fit in a `latent.RankLatent`."
    )
    TOO_FEW_ROWS = "Bring more rows, or keep fewer columns."
    NOT_STEERED = (
        "Gaussian bridges may not follow this prior or these costs. Leave `exact_bridges` and "
        "`steps` out, or pass `exact_bridges=True`, so that the bridges can be steered."
    )
    SCALES_DIFFER = (
        "`sigma` drowns columns that are far narrower in the {end} than in the {start}: scale each "
        "side and any pairs by that side's own spreads, and scale the outputs back."
    )
    GIVEN_SIGMA_DROWNS = (
        "`sigma` drowns the narrowest columns: leave it to its default, pass a smaller one for "
        "each such column, or raise `solver_steps`."
    )
    DEFAULT_SIGMA_DROWNS = (
        "`sigma` drowns the narrowest columns: pass a smaller one for each such column, or raise "
        "`solver_steps`."
    )
    MISSING_CLUSTER = (
        "It may be a cluster that the {start} lacks, or that has no keypoint: add keypoints there, "
        'or with pairs pass `shares="target"`.'
    )
    ENDS_ON_MAP = (
        "Paths end where the keypoints lead, since the samples add more error than they mend. "
        'Pass `shares="target"` to meet the other side anyway, at a cost in pairing.'
    )
    SPARSE_PAIRS = (
        "The outputs follow the pairs' map, which too few pairs pin down. Pass "
        '`shares="target"` to meet the other side anyway, or add pairs at the edges of the data.'
    )
    UNDERTRAINED = "The drift is likely undertrained: raise `steps`, or pass a larger `network`."
    COARSE_STEPS = (
        "The drift is likely undertrained: raise `steps`, or pass a larger `network`. A strong "
        "prior, cost or guidance may need more `solver_steps` too."
    )
    UNSTABLE_BACKWARDS = (
        "Where the prior contracts, its flow backwards is unstable, and the control may be too "
        "coarse to hold paths on it. Raise `steps` and `bridges`, or add noise to more columns. "
        "The forward direction is judged apart."
    )
    NETWORK_SKIPPED = (
        "The network was skipped, since it did not help on validation rows: bring more rows or "
        "fewer columns, or raise `steps`."
    )
    MIXTURE_TOO_PLAIN = (
        "The drift is a mixture of Gaussian bridges, and may be too plain for these rows: bring "
        "more rows, or train a network for longer by passing `steps`."
    )
    OFF_THE_BRIDGE = (
        "Raise `steps` and `rounds`, and leave `coupling` to its default. A larger `sigma` makes "
        "any bridge easier to find."
    )
    LEGS_ADD_UP = "Raise `steps` or `sigma`, or pass a later `start`."
    REPEATED_VALUES = (
        "Outputs land exactly only on whole numbers and on a column's bounds: recode such values "
        "as whole numbers, round the outputs, or fit in a `latent.RankLatent`."
    )
    SHARES_DIFFER = (
        'Pass `shares="target"` to force those of the other side, or `shares="source"` if this is '
        "what you want."
    )
    GROWTH = (
        'If some clusters grow or die, pass `growth="learn"`. If samples do cross, or the '
        'snapshots were drawn unevenly, pass `shares="target"` or `weights`.'
    )
    OVERFITTED = (
        "The network has learned them by heart: leave `early_stopping` on, lower `steps`, or "
        "bring more rows."
    )
    USELESS_PAIRS = (
        "Check that both ends are in the same order, or bring more pairs, with several in each "
        "cluster."
    )
    ROUTES_UNLIKE_SAMPLES = (
        'Leave `sigma`, `coupling` and `shares` to their defaults, and try `drift="routed"`. '
        "Check too that the samples come from the same crowd as the routes."
    )
    NOT_CONVERGED = (
        "Raise `rounds`, or `sigma`, with which each round does more. Leave `coupling` to its "
        "default."
    )


class Sign(enum.Enum):
    """Each value words a symptom. The more telling ones come first."""

    FAR_FROM_KEYPOINTS = "{share:.0%} of the source lies far from every keypoint."
    BEYOND_CONDITIONS = (
        "{share:.0%} of the {start} has conditions beyond any of the {end}'s, such as {example}."
    )
    NO_ROWS_TO_CHECK = "With only {rows} rows on a side, the fit cannot be checked."
    FEW_ROWS = (
        "{rows[0]} and {rows[1]} rows are too few for {dim} columns that vary so independently: "
        "sampling error alone is likely to set the outputs apart from fresh samples."
    )
    PAIRS_LEFT_OUT = (
        "The pairs teach nothing: when one is left out, the others find its partner no better than "
        "chance. They were left out, and the model is the plain bridge; `trust_pairs=True` keeps "
        "them."
    )
    PAIRS_GUESS = (
        "The pairs teach nothing: when one is left out, the others find its partner no better than "
        "chance. Who goes where is therefore a guess."
    )
    OTHER_SHARES = (
        "The clusters' shares differ by {share:.0%} between the sides, and {direction} outputs "
        "keep the {start}'s, since the pairs say which cluster goes where."
    )
    LEAPS = (
        "The shares of separate clusters change, so {share:.0%} of one of them must leap to "
        "another."
    )
    LARGE_GAP = (
        "The {direction} SDE is {nats:.3g} nats from the true bridge, so its paths may be wrong "
        "on the way, even where they arrive."
    )
    OFF_SUPPORT = "{share:.0%} of {direction} outputs lie in empty space, far from the {end}."
    WRONG_SPREAD = (
        "In column {column}, {direction} outputs are too {fault}: they spread {ratio} times as far "
        "as the {end}{others}."
    )
    UNREACHED = "At least {share:.0%} of the {end} lies where no {direction} outputs arrive."
    WRONG_LAW = (
        "In column {column}, {direction} outputs do not follow the {end}'s law: {share:.0%} of "
        "them lie too high or too low{others}."
    )
    WRONG_UNDER_CONDITION = (
        "Under the condition {condition}, {direction} outputs do not follow the {end} in column "
        "{column}: they spread {ratio:.2f} times as far, and {share:.0%} lie too high or too low."
    )
    LACKS_REPEATS = (
        "In column {column}, {share:.0%} of the {end} has one exact value, which {direction} "
        "outputs only come near{others}."
    )
    MEMORISED = "{share:.0%} of {direction} outputs are all but copies of the {end}'s rows."
    SEPARABLE = (
        "A classifier tells {direction} outputs from the {end}, most by their {by}: its AUC is "
        "{auc:.2f}, where 0.5 is chance."
    )
    LONG_MOVES = (
        "From the routes' own starts, {direction} paths end {ratio:.3g} times as far away as the "
        "routes do."
    )
    WORSE_THAN_COPYING = (
        "The {direction} SDE predicts the held-out routes worse than a copy of a nearby route "
        "does: its path energy score is {ours:.3g}, against {copying:.3g}."
    )
    PAIRING_MOVES = (
        "The pairing has not settled in {rounds} rounds: one of the last two moved it by "
        "{share:.1%} of the variance."
    )
    ENERGY_FALLS = (
        "The pairing has not settled in {rounds} rounds: the control's energy is still falling, "
        "from {earlier:.3g} to {latest:.3g}."
    )
    DRIFTS_OVER_LEGS = (
        "Each leg arrives, but their errors add up: particles from the first snapshot miss that "
        "at time {time:.12g} in column {column}, where they spread {ratio:.2f} times as far and "
        "{share:.0%} lie too high or too low."
    )


def _span(first: enum.Enum, last: enum.Enum) -> set[Any]:
    members = list(type(first))
    return set(members[members.index(first) : members.index(last) + 1])


def _rank(member: enum.Enum) -> int:
    return list(type(member)).index(member)


# Any of these causes can make the outputs miss in any way, so one of them explains all misses.
_CAUSES_OF_MISSES = _span(Cause.MISPLACED_KEYPOINTS, Cause.OFF_THE_BRIDGE)
_IN_TRAINING = _span(Cause.UNDERTRAINED, Cause.MIXTURE_TOO_PLAIN)
_MISSES = {*_span(Sign.LARGE_GAP, Sign.WRONG_UNDER_CONDITION), Sign.SEPARABLE}
_FURTHER_REMEDIES = {
    Sign.OFF_SUPPORT: "Little noise also strands samples between modes: raise `sigma`.",
    Sign.WRONG_LAW: "For counts or bounded data, use `latent.RankLatent`.",
    Sign.WRONG_UNDER_CONDITION: "A condition unlike the others may need a fit of its own.",
}


@dataclasses.dataclass(frozen=True)
class Symptom:
    """One thing that was measured to be wrong.

    Attributes:
        cause: Its likeliest cause, were it the only symptom.
        values: The measurements that its sentence quotes.
        leg: The two times of its leg, in a series.
    """

    sign: Sign
    cause: Cause
    values: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    direction: Direction = "forward"
    leg: tuple[float, float] | None = None

    def worded(self, template: str) -> str:
        start, end = ("source", "target")[:: 1 if self.direction == "forward" else -1]
        return template.format(direction=self.direction, start=start, end=end, **self.values)

    def __str__(self) -> str:
        return self.worded(self.sign.value)


@dataclasses.dataclass(frozen=True)
class Finding:
    """A cause, and all the symptoms that it explains. Its text is one of `history.problems`."""

    cause: Cause
    symptoms: tuple[Symptom, ...]

    def _most_telling(self) -> list[Symptom]:
        """Those of the first leg and direction, and of those the first few."""
        first = self.symptoms[0]
        alike = [s for s in self.symptoms if (s.leg, s.direction) == (first.leg, first.direction)]
        others = [s for s in alike if s.sign is not Sign.SEPARABLE]
        return sorted(others or alike, key=lambda s: _rank(s.sign))[:_MOST_SYMPTOMS_SAID]

    def _elsewhere(self) -> list[str]:
        first, legs = self.symptoms[0], list(dict.fromkeys(s.leg for s in self.symptoms))
        if later := [f"{leg[0]:.12g}" for leg in legs[1:] if leg is not None]:
            listed = ", ".join(later[:_MOST_LEGS_NAMED]) + ", …" * (len(later) > _MOST_LEGS_NAMED)
            return [f"It shows in {len(later)} more of the legs, from time {listed}."]
        is_two_way = any(s.direction != first.direction for s in self.symptoms)
        return ["It shows in both directions."] * is_two_way

    def __str__(self) -> str:
        said, first = self._most_telling(), self.symptoms[0]
        remedies = [first.worded(self.cause.value)]
        if self.cause in _IN_TRAINING:
            remedies += [_FURTHER_REMEDIES[s.sign] for s in said if s.sign in _FURTHER_REMEDIES][:1]
        text = " ".join([*map(str, said), *self._elsewhere(), *remedies])
        return text if first.leg is None else f"{name_of_leg(*first.leg)}: {text}"


def name_of_leg(start: float, end: float) -> str:
    return f"From time {start:.12g} (source) to {end:.12g} (target)"


def _by_cause(symptoms: Iterable[tuple[Cause, Symptom]]) -> tuple[Finding, ...]:
    groups: dict[Cause, list[Symptom]] = {}
    for cause, symptom in symptoms:
        groups.setdefault(cause, []).append(symptom)
    return tuple(Finding(cause, tuple(groups[cause])) for cause in sorted(groups, key=_rank))


def diagnose(symptoms: Iterable[Symptom]) -> tuple[Finding, ...]:
    """One finding for each cause. The gravest cause of misses is taken to explain them all."""
    symptoms = sorted(symptoms, key=lambda symptom: _rank(symptom.cause))
    gravest = next((s.cause for s in symptoms if s.cause in _CAUSES_OF_MISSES), None)

    def cause_of(symptom: Symptom) -> Cause:
        is_explained = symptom.sign in _MISSES and symptom.cause in _CAUSES_OF_MISSES
        # A map that is wrong in places also sends the wrong shares there.
        is_explained |= symptom.sign is Sign.OTHER_SHARES and gravest is Cause.SPARSE_PAIRS
        return gravest if gravest and is_explained else symptom.cause

    return _by_cause((cause_of(symptom), symptom) for symptom in symptoms)


def over_legs(legs: Mapping[tuple[float, float], Iterable[Finding]]) -> tuple[Finding, ...]:
    """One finding for each cause in a series. Its legs' faults of training count as one."""
    found = [(leg, finding) for leg, findings in legs.items() for finding in findings]
    in_training = min(
        (f.cause for _, f in found if f.cause in _IN_TRAINING), key=_rank, default=None
    )
    return _by_cause(
        (
            in_training if in_training and finding.cause in _IN_TRAINING else finding.cause,
            dataclasses.replace(symptom, leg=leg),
        )
        for leg, finding in found
        for symptom in finding.symptoms
    )
