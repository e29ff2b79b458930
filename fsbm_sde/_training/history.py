"""What a fit reports."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._arrays.storage import storable
from .._arrays.types import Direction
from .settling import sign_of_movement

_ROWS_TO_BE_SURE = 100
_MOST_LISTED = 12


@storable
@dataclasses.dataclass(frozen=True, eq=False)
class Round:
    """One round's record.

    Attributes:
        index: Counts from 0.
        direction: The SDE that the round trained.
        steps: The matching steps taken. Fewer than allowed means that the round converged.
        uses_network: False where the network could not beat the Gaussian baseline on held-back
            rows, so that the drift is the baseline alone; and where it is a closed form.
        losses: The matching loss at even intervals. The Gaussian baseline alone scores about 1.
        validation_losses: The same on held-back rows.
        lagrangian: The bridges' mean objective; None where they needed no fitting.
        distance: The energy distance from transported samples to the side they should reach.
        pair_error: The root mean squared distance from transported held-out samples to their
            partners; None without `held_out`.
        seconds: Time by phase, compilation included. Two rounds may run side by side.
        path_score: The path energy score on the `held_out` routes, where lower is better. It takes
            16 draws at 21 times, for up to 512 routes. None without such routes.
        copying_score: The same for a copy of one of the 8 known routes that start nearest, shifted
            onto the start by a shift that fades to zero. None without both kinds of route.
        score_error: The standard error of the difference between those two scores.
        energy: The control's energy E ∫ ½|u|² dt. None in a checkpoint's rounds of format 1 to 3.
        pairing_change: How far the round moved the mean end of a given start: the mean square,
            over the far side's total variance. None unless a prior or a cost decides the pairing.
        uses_closed_form: Whether the drift is a mixture of Gaussian bridges. Where that sufficed,
            `steps` is 0, and both losses are its own on its own bridges.
        is_settled: For the plain bridge, whether another round would leave the pairing as it is.
            None where that was not measured.
    """

    index: int
    direction: Direction
    steps: int
    uses_network: bool
    losses: Float[np.ndarray, " checks"]
    validation_losses: Float[np.ndarray, " checks"]
    lagrangian: float | None
    distance: float
    pair_error: float | None
    seconds: dict[str, float]
    path_score: float | None = None
    copying_score: float | None = None
    score_error: float | None = None
    energy: float | None = None
    pairing_change: float | None = None
    uses_closed_form: bool | None = None
    is_settled: bool | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Arrival:
    """What the check saw of one direction.

    Attributes:
        direction: The SDE that was checked.
        columns: The names of up to 8 columns in which it is furthest off, worst first.
        outputs: Its outputs in those columns.
        goal: The rows that they were compared with.
        rows: The fewer of those two numbers of rows.
        auc: How well a classifier tells the two apart: 0.5 is chance. None below 6 rows.
        time: That of the snapshot that it reaches; None outside a series.
    """

    direction: Direction
    columns: tuple[str, ...]
    outputs: Float[np.ndarray, "_outputs columns"]
    goal: Float[np.ndarray, "_goal columns"]
    rows: int
    auc: float | None
    time: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A fit's record. Print it to see whether the fit worked.

    Attributes:
        settings: The sizes, and the kinds of drift, coupling and objective: yours or the default's.
        rounds: One record for each round.
        initial_distance: The energy distance between source and target.
        distance_floor: A round's `distance` below this is within sampling noise of zero.
        leave_one_out_error: The root mean squared error of the map that the known pairs teach, on
            pairs left out in turn; None without three distinct pairs.
        uncovered: The share of the source far from every keypoint; None without keypoints.
        setup_seconds: The time that `init` took, most of it for closed forms or the coupling.
        route_trial: The path energy scores that chose the drift: of "routed", "markov" and
            "copying", on known routes left out in turn. They come from closed-form stand-ins, and
            not from the trained model. None where there was no such choice to make.
        reasons: For each default that `fit` chose, why.
        problems: What the check of the finished fit found, each with its likely cause and a
            remedy. Empty when the fit worked, and in a `State`, which has had no `check`.
        arrivals: What that check saw, forward and backward.
        check_seconds: The time that it took.
        suspect_pairs: The row numbers, from 0, of known pairs that the others contradict. Their
            ends count as unpaired samples, unless you pass `trust_pairs=True`. In a series they
            are the numbers of tracks.
        legs: For `fit_snapshots`, each leg's own record by its two times. The fields above then
            hold all legs' rounds, problems and arrivals, and the settings that the legs share.
    """

    settings: dict[str, Any]
    rounds: tuple[Round, ...]
    initial_distance: float
    distance_floor: float
    leave_one_out_error: float | None
    uncovered: float | None
    setup_seconds: float
    route_trial: dict[str, float] | None = None
    reasons: dict[str, str] = dataclasses.field(default_factory=dict)
    problems: tuple[str, ...] = ()
    arrivals: tuple[Arrival, ...] = ()
    check_seconds: float = 0.0
    suspect_pairs: list[int] = dataclasses.field(default_factory=list)
    legs: dict[tuple[float, float], "History"] = dataclasses.field(default_factory=dict)

    @property
    def unsettled(self) -> str | None:
        """A sentence that says why the pairing needs more rounds; None if nothing shows that."""
        if self.legs:
            return next(filter(None, (leg.unsettled for leg in self.legs.values())), None)
        changes, energies = [r.pairing_change for r in self.rounds], [r.energy for r in self.rounds]
        sign = sign_of_movement(changes, energies, self.settings.get("sigma", 0.0))
        return sign and (
            f"The pairing has not settled in {len(self.rounds)} rounds: {sign}. Raise `rounds`, or "
            "`sigma`, with which each round does more. Leave `coupling` to its default."
        )

    def __str__(self) -> str:
        lines = self._choices({}, {})
        for (start, end), leg in self.legs.items():
            lines.append(f"From time {start:.12g} to {end:.12g}, in a time of its own from 0 to 1:")
            lines += [*leg._choices(self.settings, self.reasons), *leg._progress()]
        lines += [] if self.legs else self._progress()
        lines += [_suspects(self.suspect_pairs)] if self.suspect_pairs else []
        return "\n".join([*lines, *self._verdict()])

    def _choices(self, said: dict[str, Any], explained: dict[str, str]) -> list[str]:
        settings = (
            item for item in self.settings.items() if item[0] not in said or item[0] == "sigma"
        )
        reasons = (item for item in self.reasons.items() if item[0] not in explained)
        return [
            ", ".join(f"{name}={_show(value)}" for name, value in settings),
            *(f"  {self._setting(name)}: {reason}" for name, reason in reasons),
        ]

    def _progress(self) -> list[str]:
        lines = [
            "round direction  steps network     loss validation   distance pair error "
            "    energy  change seconds",
        ]
        lines += [
            f"{r.index:5} {r.direction:9} {r.steps:6} {_network(r):>7} "
            f"{r.losses[-1]:8.4f} "
            f"{r.validation_losses.min():10.4f} {r.distance:10.3g} {_show(r.pair_error):>10} "
            f"{_show(r.energy):>10} {_share(r.pairing_change):>7} "
            f"{sum(r.seconds.values()):7.1f}"
            for r in self.rounds
        ]
        lines.append(
            f"The distance began at {self.initial_distance:.3g}; "
            f"sampling noise reaches {self.distance_floor:.2g}."
        )
        if self.unsettled and not self.arrivals:
            lines.append(self.unsettled)
        if self.route_trial is not None:
            lines.append(_trial(self.route_trial))
        lines += [_path_scores(r) for r in self.rounds[-2:] if r.path_score is not None]
        if self.leave_one_out_error is not None:
            lines.append(f"Regression misses held-out pairs by {self.leave_one_out_error:.3g}.")
        if self.uncovered is not None:
            lines.append(f"{self.uncovered:.0%} of the source lies far from every keypoint.")
        return lines

    def _verdict(self) -> list[str]:
        if not self.arrivals:
            return ["Verdict: none yet. `check(state)` gives one."]
        scored = [(a.auc, a.direction) for a in self.arrivals if a.auc is not None]
        worst = {way: max(auc for auc, its in scored if its == way) for _, way in scored}
        aucs = " and ".join(f"{auc:.2f} {way}" for way, auc in worst.items())
        aucs = f"at most {aucs}" if aucs and self.legs else aucs
        lines = [f"A classifier's AUC on the outputs is {aucs}; 0.5 is chance."] * bool(aucs)
        lines += [f"Problem: {problem}" for problem in self.problems]
        if count := len(self.problems):
            return [
                *lines,
                f"Verdict: the fit has {count} problem{'s' * (count > 1)}, listed above.",
            ]
        rows = min(arrival.rows for arrival in self.arrivals)
        doubt = f", though {rows} rows would show only a gross one" * (1 < rows < _ROWS_TO_BE_SURE)
        return [*lines, f"Verdict: the fit worked. The check found no problem{doubt}."]

    def _setting(self, name: str) -> str:
        return f"{name}={_show(self.settings[name])}" if name in self.settings else name


def _network(record: Round) -> str:
    if record.uses_closed_form:
        return "beaten" if record.steps else "none"
    return "used" if record.uses_network else "skipped"


def _trial(scores: dict[str, float]) -> str:
    listed = ", ".join(f"{name} {score:.3g}" for name, score in scores.items())
    return f"Before training, left-out routes gave these path energy scores: {listed}."


def _suspects(rows: list[int]) -> str:
    listed = ", ".join(map(str, rows[:_MOST_LISTED])) + ", …" * (len(rows) > _MOST_LISTED)
    return (
        f"The other pairs contradict {len(rows)}: {listed}. See `history.suspect_pairs`. They are "
        "learned from only with `trust_pairs=True`."
    )


def _path_scores(record: Round) -> str:
    rival = "" if record.copying_score is None else f"; copying scores {record.copying_score:.3g}"
    return (
        f"The {record.direction} path energy score on held-out routes is "
        f"{record.path_score:.3g}{rival}."
    )


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.2%}"


def _show(value: Any) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
