"""What a fit reports, and whether its rounds have converged."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._arrays.storage import storable
from .._arrays.types import Direction
from .findings import Cause, Finding, Sign, Symptom, diagnose
from .report import details, summary

CONVERGED, _MOST_WOBBLE = 0.005, 0.02  # Shares of the terminal side's variance.
_SAVING = 0.1  # Of the energy, and of σ²: less than this may be the networks' noise.


def sign_of_movement(
    changes: Sequence[float | None], energies: Sequence[float | None], sigma: float
) -> Symptom | None:
    """What shows that the pairing still moves, from each round's record; None if nothing does."""
    last = [change for change in changes[-2:] if change is not None]
    if not last:
        return None
    # A change that has stopped shrinking is the networks' own error, which no round removes.
    wobbles = len(changes) > 2 and last[0] <= last[-1] <= _MOST_WOBBLE
    if max(last) > CONVERGED and not wobbles:
        return Symptom(
            Sign.PAIRING_MOVES, Cause.NOT_CONVERGED, {"rounds": len(changes), "share": max(last)}
        )
    # With little noise a wrong pairing creeps, and shows only in the energy that each round saves.
    earlier, latest = energies[-3] if len(energies) > 2 else None, energies[-1]
    if earlier is None or latest is None or earlier - latest <= _SAVING * max(earlier, sigma**2):
        return None
    values = {"rounds": len(changes), "earlier": earlier, "latest": latest}
    return Symptom(Sign.ENERGY_FALLS, Cause.NOT_CONVERGED, values)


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
        validation_losses: The same on validation rows.
        lagrangian: The bridges' mean objective; None where they needed no fitting.
        distance: The energy distance from transported samples to the side they should reach.
        pair_error: The root mean squared distance from transported held-out samples to their
            partners; None without `held_out`.
        seconds: Time by phase, compilation included. Two rounds may run side by side.
        path_score: The path energy score on the `held_out` routes, where lower is better. It takes
            16 draws at 21 times, for up to 512 routes. None without such routes.
        copying_score: The same for a copy of one of the 8 known routes that start nearest, shifted
            onto the start. The shift fades to zero, or stays if that scores better. None without
            both kinds of route.
        score_error: The standard error of the difference between those two scores.
        energy: The forward control's energy E ∫ ½|u|² dt, on this round's bridges. It is σ² times
            the divergence from the prior. None in a checkpoint's rounds of format 1.
        pairing_change: How far the round moved the mean end of a given start: the mean square,
            over the terminal side's total variance. None unless a prior or a cost decides the
            pairing.
        uses_closed_form: Whether the drift is a mixture of Gaussian bridges. Where that sufficed,
            `steps` is 0, and both losses are its own on its own bridges.
        is_settled: For the plain bridge, whether another round would leave the pairing as it is.
            None where that was not measured.
        is_steered: Whether the drift was learned from steered bridges, and holds the prior itself.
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
    is_steered: bool | None = None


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
        gap: This direction's, as in `History.gap`.
    """

    direction: Direction
    columns: tuple[str, ...]
    outputs: Float[np.ndarray, "_outputs columns"]
    goal: Float[np.ndarray, "_goal columns"]
    rows: int
    auc: float | None
    time: float | None = None
    gap: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A fit's record. Print it to see whether the fit worked; `details()` says the rest.

    Attributes:
        settings: The sizes, and the kinds of drift, coupling and objective: yours or the default's.
        rounds: One record for each round.
        initial_distance: The energy distance between source and target.
        distance_floor: A round's `distance` below this is within sampling noise of zero.
        leave_one_out_error: The root mean squared error of the map that the known pairs teach, on
            pairs left out in turn; None without three distinct pairs.
        uncovered: The share of the source far from every keypoint; None without keypoints.
        setup_seconds: The time that `init` took, most of it for closed forms or the coupling.
        route_trial: The path energy scores, on known routes left out in turn, that chose the drift:
            of "routed", "markov" and "copying". If a prior won, they also hold those of "learned
            prior", "prior alone" and "prior and feedback", where these were tried. They come from
            quick stand-ins, and not from the trained model. None where there was no such choice.
        reasons: For each default that `fit` chose, why.
        problems: What the check of the finished fit found: a paragraph for each cause, with its
            likeliest remedy first. Empty when the fit worked, and in a `State`, which has had no
            `check`.
        arrivals: What that check saw, forward and backward.
        check_seconds: The time that it took.
        suspect_pairs: The row numbers, from 0, of known pairs that the others contradict. Their
            ends count as unpaired samples, unless you pass `trust_pairs=True`. In a series they
            are the numbers of tracks.
        legs: For `fit_snapshots`, each leg's own record by its two times. The fields above then
            hold all legs' rounds, problems and arrivals, and the settings that the legs share.
        findings: The same problems as records, each with a `cause` and all of its `symptoms`.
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
    findings: tuple[Finding, ...] = ()

    @property
    def gap(self) -> float | None:
        """How far the SDE is from the true bridge between its two ends, in nats.

        It estimates the Kullback–Leibler divergence of the paths, in the worse direction and the
        worst leg. None before the check, and where the fit is not meant to be that bridge: with
        keypoints, a drift that sees its start, or particles that interact.
        """
        return max((a.gap for a in self.arrivals if a.gap is not None), default=None)

    @property
    def unsettled(self) -> str | None:
        """A sentence that says why the pairing needs more rounds; None if nothing shows that."""
        return self._movement and str(diagnose([self._movement])[0])

    @property
    def _movement(self) -> Symptom | None:
        if self.legs:
            return next(filter(None, (leg._movement for leg in self.legs.values())), None)
        changes, energies = [r.pairing_change for r in self.rounds], [r.energy for r in self.rounds]
        return sign_of_movement(changes, energies, self.settings.get("sigma", 0.0))

    def _with_findings(self, findings: tuple[Finding, ...]) -> "History":
        return dataclasses.replace(self, findings=findings, problems=tuple(map(str, findings)))

    def details(self) -> str:
        """The whole report: every setting and its reason, every round, and every symptom."""
        return details(self)

    def __str__(self) -> str:
        return summary(self)
