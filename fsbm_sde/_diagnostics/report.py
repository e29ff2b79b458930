"""A history in words: a summary that fits a screen, and the details."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from .findings import name_of_leg

if TYPE_CHECKING:
    from .history import History, Round

_ROWS_TO_BE_SURE = 100
_MOST_LISTED = 12
_HEADLINE = (
    "sigma",
    "sigma by column",
    "duration",
    "drift",
    "prior",
    "guidance",
    "costs",
    "shares",
    "smooth",
)
# What was done to the user's data, which they should hear of without asking.
_NOTES = ("noise", "columns", "components", "widths", "weights", "conditions", "shares", "rows")
_NOTES += ("keypoints", "tracks", "ends", "growth", "fates", "unused")


def summary(history: History) -> str:
    lines = [_headline(history), _rounds(history)]
    lines += [f"  {name}: {history.reasons[name]}" for name in _NOTES if name in history.reasons]
    lines += _scores(history) + _suspects(history.suspect_pairs)
    lines.append("`print(history.details())` gives every setting, its reason, and each round.")
    return "\n".join([*lines, *_verdict(history)])


def details(history: History) -> str:
    lines = _choices(history)
    for (start, end), leg in history.legs.items():
        lines.append(f"From time {start:.12g} to {end:.12g}, in a time of its own from 0 to 1:")
        lines += [
            *_choices(leg, history.settings.keys() - {"sigma"}, history.reasons),
            *_table(leg),
        ]
    lines += [] if history.legs else _table(history)
    for symptom in (s for finding in history.findings for s in finding.symptoms):
        leg = "" if symptom.leg is None else f"{name_of_leg(*symptom.leg)}: "
        lines.append(f"Symptom: {leg}{symptom}")
    return "\n".join([*lines, *_suspects(history.suspect_pairs), *_verdict(history)])


def _headline(history: History) -> str:
    settings = {name: history.settings.get(name) for name in _HEADLINE}
    listed = ", ".join(f"{name}={_show(v)}" for name, v in settings.items() if v is not None)
    if not history.legs:
        return f"A bridge with {listed}."
    times = [time for leg in history.legs for time in leg]
    span = f"{len(history.legs) + 1} snapshots, from time {times[0]:.12g} to {times[-1]:.12g}"
    return f"A bridge through {span}, with {listed}."


def _rounds(history: History) -> str:
    legs = list(history.legs.values()) or [history]
    last = [record for leg in legs for record in leg.rounds[-2:]]
    if not last:
        return "No round has run yet."
    count, worst = len(history.rounds), max(record.distance for record in last)
    return (
        f"In {count} round{'s' * (count > 1)}, the energy distance to the terminal side went from "
        f"{history.initial_distance:.3g} to {max(worst, 0):.2g}; sampling noise reaches "
        f"{history.distance_floor:.2g}."
    )


def _scores(history: History) -> list[str]:
    """On keypoints that were left out."""
    lines = [history.unsettled] if history.unsettled and not history.arrivals else []
    if history.leave_one_out_error is not None:
        lines.append(f"The regression's leave-one-out error is {history.leave_one_out_error:.3g}.")
    for record in () if history.legs else history.rounds[-2:]:
        if record.path_score is not None:
            rival = record.copying_score
            copying = "" if rival is None else f"; copying scores {rival:.3g}"
            score = f"path energy score on held-out routes is {record.path_score:.3g}{copying}"
            lines.append(f"The {record.direction} {score}.")
        elif record.pair_error is not None:
            lines.append(
                f"The {record.direction} SDE misses held-out pairs by {record.pair_error:.3g}."
            )
    return lines


def _choices(
    history: History, said: Collection[str] = (), explained: Collection[str] = ()
) -> list[str]:
    def setting(name: str) -> str:
        return f"{name}={_show(history.settings[name])}" if name in history.settings else name

    reasons = {name: why for name, why in history.reasons.items() if name not in explained}
    return [
        ", ".join(setting(name) for name in history.settings if name not in said),
        *(f"  {setting(name)}: {reason}" for name, reason in reasons.items()),
    ]


def _table(history: History) -> list[str]:
    lines = [
        "round direction  steps network     loss validation   distance pair error "
        "    energy  change seconds",
    ]
    lines += [
        f"{r.index:5} {r.direction:9} {r.steps:6} {_network(r):>7} {r.losses[-1]:8.4f} "
        f"{r.validation_losses.min():10.4f} {r.distance:10.3g} {_show(r.pair_error):>10} "
        f"{_show(r.energy):>10} {_share(r.pairing_change):>7} {sum(r.seconds.values()):7.1f}"
        for r in history.rounds
    ]
    lines.append(_rounds(history))
    if history.route_trial is not None:
        listed = ", ".join(f"{name} {score:.3g}" for name, score in history.route_trial.items())
        lines.append(f"Before training, left-out routes gave these path energy scores: {listed}.")
    if history.uncovered is not None:
        lines.append(f"{history.uncovered:.0%} of the source lies far from every keypoint.")
    return lines + _scores(history)


def _verdict(history: History) -> list[str]:
    if not history.arrivals:
        return ["Verdict: none yet. `check(state)` gives one."]
    scored = [(a.auc, a.direction) for a in history.arrivals if a.auc is not None]
    worst = {way: max(auc for auc, its in scored if its == way) for _, way in scored}
    aucs = " and ".join(f"{auc:.2f} {way}" for way, auc in worst.items())
    aucs = f"at most {aucs}" if aucs and history.legs else aucs
    lines = [f"A classifier's AUC on the outputs is {aucs}; 0.5 is chance."] * bool(aucs)
    if history.gap is not None:
        steered = ", with steered bridges" * any(r.is_steered for r in history.rounds[-2:])
        lines.append(f"The gap to the true bridge is {history.gap:.2g} nats{steered}.")
    lines += [f"Problem: {problem}" for problem in history.problems]
    if count := len(history.problems):
        return [*lines, f"Verdict: the fit has {count} problem{'s' * (count > 1)}, listed above."]
    rows = min(arrival.rows for arrival in history.arrivals)
    doubt = f", though {rows} rows would show only a gross one" * (1 < rows < _ROWS_TO_BE_SURE)
    return [*lines, f"Verdict: the fit worked. The check found no problem{doubt}."]


def _network(record: Round) -> str:
    if record.uses_closed_form:
        return "beaten" if record.steps else "none"
    if record.is_steered:
        return "steered"
    return "used" if record.uses_network else "skipped"


def _suspects(rows: list[int]) -> list[str]:
    listed = ", ".join(map(str, rows[:_MOST_LISTED])) + ", …" * (len(rows) > _MOST_LISTED)
    return [
        f"The other pairs contradict {len(rows)}: {listed}. See `history.suspect_pairs`. They are "
        "learned from only with `trust_pairs=True`."
    ] * bool(rows)


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.2%}"


def _show(value: Any) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
