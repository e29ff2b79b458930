"""Says what is wrong with one direction's arrival, its likely cause, and what to try."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from .._comparison.classifier import BY_COLUMNS, BY_VALUES
from .._sde.drift import Drift
from .arrival import CHANCE, Geometry, Measured
from .turn import Turn

_MOST_AUC, _ERRORS = 0.66, 1.0
_MOST_ALONE, _MOST_COPIES = 0.015, 0.2
_DROWNING_SIGMA = 8.0  # In spreads of a column.
_GRID_SHARE = 0.01  # Rounded columns have a value that holds this much.
_MOST_NAMED = 3
_FOR_REPEATS = (
    "Outputs land exactly only on whole numbers and on a column's bounds: recode such values as "
    "whole numbers, round the outputs, or fit in a `latent.RankLatent`."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """Iterate over it for the sentences. `names` are those of the far side's columns."""

    turn: Turn
    measured: Measured
    names: Sequence[str]
    drift: Drift

    @property
    def _outputs(self) -> str:
        return f"{self.turn.direction} outputs"

    @property
    def _near(self) -> str:
        return ("source", "target")[:: self.turn.order][0]

    @property
    def _far(self) -> str:
        return ("source", "target")[:: self.turn.order][1]

    def __iter__(self) -> Iterator[str]:
        yield from self._shares()
        yield from self._spreads()
        yield from self._laws()
        yield from self._repeats()
        yield from self._conditions()
        if self.measured.geometry is not None:
            yield from self._places(self.measured.geometry)
            yield from self._copies(self.measured.geometry)
            yield from self._classifier(self.measured.geometry)

    def _worst(self, wrong: Bool[np.ndarray, " dim"]) -> tuple[int, str]:
        """The worst of these columns, and a clause that names some others."""
        worst, *others = (int(j) for j in self.measured.columns.worst_first() if wrong[j])
        named = ", ".join(self.names[j] for j in others[:_MOST_NAMED])
        more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
        return worst, f" (also off: {named}{more})" if others else ""

    def _for_drowning(self, drowned: Bool[np.ndarray, " dim"]) -> str:
        near, far = self.turn.leaving.samples.std(0), self.measured.goal.std(0)
        problem, is_default = self.turn.settings.problem, "sigma" in self.turn.settings.reasons
        # Routes, priors and costs need both sides in one space.
        may_rescale = is_default and problem.is_brownian and not problem.has_routes
        if may_rescale and np.any(drowned & (near > _DROWNING_SIGMA * far)):
            return (
                f"`sigma` drowns columns that are far narrower in the {self._far} than in the "
                f"{self._near}: scale each side and any pairs by that side's own spreads, and "
                "scale the outputs back."
            )
        default = "" if is_default else "leave it to its default, "
        return (
            f"`sigma` drowns the narrowest columns: {default}pass a smaller one for each such "
            "column, or raise `solver_steps`."
        )

    def _cause(self, also: str = "") -> str:
        """The likeliest cause of a miss, and its remedy. `also` is for a cause in the training."""
        settings, columns = self.turn.settings, self.measured.columns
        is_narrow = _DROWNING_SIGMA * self.measured.goal.std(0) < float(settings.problem.sigma)
        is_stepped = self.drift.closed_form is None or settings.always_steps
        drowned = is_stepped & is_narrow & columns.wrong_spread(CHANCE) & (columns.ratio > 1)
        if drowned.any():
            return self._for_drowning(drowned)
        if settings.ends_on_map:
            return (
                "Paths end on the pairs' map, as so few rows add more error than they mend. "
                'Pass `shares="target"` to meet the far side anyway, at a cost in pairing.'
            )
        if self.drift.closed_form is not None:
            return (
                "The drift is a mixture of Gaussian bridges, and may be too plain for these rows: "
                "bring more rows, or train a network for longer by passing `steps`."
            ) + also
        if not self.drift.uses_network:
            return (
                "The network was skipped, since it did not help on held-back rows: bring more rows "
                "or fewer columns, or raise `steps`."
            ) + also
        advice = "The drift is likely undertrained: raise `steps`, or pass a larger `network`."
        if not settings.problem.is_brownian:
            advice += " A strong prior, cost or guidance may need more `solver_steps` too."
        elif settings.drift.sees_start and settings.shares != "target":
            advice += " If the keypoints miss part of the data, add some there."
        return advice + also

    def _shares(self) -> Iterator[str]:
        if self.measured.moved_share and self.turn.settings.shares is None:
            yield (
                f"The clusters' shares differ by {self.measured.moved_share:.0%} between the "
                f"sides, and {self._outputs} keep the {self._near}'s, since the pairs say which "
                'cluster goes where. Pass `shares="target"` to force those of the far side, or '
                '`shares="source"` if this is what you want.'
            )

    def _spreads(self) -> Iterator[str]:
        columns = self.measured.columns
        if not (wrong := columns.wrong_spread(CHANCE)).any():
            return
        j, others = self._worst(wrong)
        ratio = columns.ratio[j]
        fault = "wide" if ratio > 1 else "narrow"
        size = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}" if ratio < 1000 else "over 1,000"
        yield (
            f"In column {self.names[j]}, {self._outputs} are too {fault}: "
            f"they spread {size} times as far as the {self._far}{others}. {self._cause()}"
        )

    def _laws(self) -> Iterator[str]:
        columns = self.measured.columns
        said = columns.wrong_spread(CHANCE) | columns.lacks_repeats(CHANCE)
        if (wrong := columns.wrong_law(CHANCE) & ~said).any():
            j, others = self._worst(wrong)
            yield (
                f"In column {self.names[j]}, {self._outputs} do not follow the {self._far}'s law: "
                f"{columns.misplaced[j]:.0%} of them lie too high or too low{others}. "
                + self._cause(" For counts or bounded data, use `latent.RankLatent`.")
            )

    def _repeats(self) -> Iterator[str]:
        columns = self.measured.columns
        if (wrong := columns.lacks_repeats(CHANCE)).any():
            j, others = self._worst(wrong)
            yield (
                f"In column {self.names[j]}, {columns.repeated[j]:.0%} of the {self._far} has one "
                f"exact value, which {self._outputs} only come near{others}. {_FOR_REPEATS}"
            )

    def _conditions(self) -> Iterator[str]:
        if self.measured.worst_condition is not None:
            condition, columns = self.measured.worst_condition
            j = columns.worst_first()[0]
            yield (
                f"Under the condition {condition}, {self._outputs} do not follow the {self._far} "
                f"in column {self.names[j]}: they spread {columns.ratio[j]:.2f} times as far, and "
                f"{columns.misplaced[j]:.0%} lie too high or too low. "
                + self._cause(" A condition unlike the others may need a fit of its own.")
            )

    def _places(self, geometry: Geometry) -> Iterator[str]:
        settings = self.turn.settings
        if geometry.strays.exceeds(_MOST_ALONE):
            yield (
                f"{geometry.strays.share:.0%} of {self._outputs} lie in empty space, far from "
                f"every row of the {self._far}. "
                + self._cause(" Little noise also strands samples between modes: raise `sigma`.")
            )
        if geometry.unreached.exceeds(_MOST_ALONE):
            cause = self._cause()
            if settings.drift.sees_start and settings.shares != "target":
                cause = (
                    f"It may be a cluster that the {self._near} lacks, or that has no keypoint: "
                    'add keypoints there, or with pairs pass `shares="target"`.'
                )
            yield (
                f"At least {geometry.unreached.share:.0%} of the {self._far} lies where no "
                f"{self._outputs} arrive. {cause}"
            )

    def _copies(self, geometry: Geometry) -> Iterator[str]:
        if geometry.copies is not None and geometry.copies.exceeds(_MOST_COPIES):
            yield (
                f"{geometry.copies.share:.0%} of {self._outputs} are all but copies of the "
                f"{self._far}'s rows. The network has learned them by heart: leave "
                "`early_stopping` on, lower `steps`, or bring more rows."
            )

    def _classifier(self, geometry: Geometry) -> Iterator[str]:
        # Few rows need a wider margin, since the best of several classifiers counts.
        told = max(geometry.separations, key=lambda s: s.auc - 3 * s.error)
        if told.auc < max(_MOST_AUC + _ERRORS * told.error, 0.5 + 2.5 * told.error):
            return
        columns = self.measured.columns
        if told.by in (BY_COLUMNS, BY_VALUES) and columns.lacks_repeats(CHANCE).any():
            return  # Said already.
        is_grid = told.by == BY_VALUES and columns.repeated.max() > _GRID_SHARE
        yield (
            f"A classifier tells {self._outputs} from the {self._far}, most by their {told.by}: "
            f"its AUC is {told.auc:.2f}, where 0.5 is chance. "
            f"{_FOR_REPEATS if is_grid else self._cause()}"
        )
