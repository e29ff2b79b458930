"""The front door for several snapshots. Each leg is trained and checked as `fit` does it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Literal, Unpack

from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_key, as_switch
from .._arrays.devices import training_settings
from .._arrays.storage import FilePath
from .._arrays.types import Data, Sampler
from .._data.keypoints import Keypoints
from .._defaults.options import Choice, Options, Request
from .._diagnostics.findings import diagnose
from .._diagnostics.history import History
from .._fit.checkpoint import Checkpoint
from .._fit.fingerprints import digest
from .._fit.fit import keeping_finished_rounds, run_rounds, warn_of_problems
from .._fit.rounds import check
from .._model.snapshots import SnapshotModel
from .bending import fit_bends, run_all_legs
from .growth import LearnedGrowth, leaps, read_growth, with_growth
from .inputs import Series
from .legs import Legs, first_legs
from .lineages import at_snapshots, read_lineages
from .own_times import taught_by
from .report import errors_that_add_up, joined_history


def fit_snapshots(
    snapshots: Sequence[Data | Sampler] | Data,
    times: Data,
    keypoints: Keypoints | Mapping[tuple[float, float], Keypoints] | Data = None,
    *,
    key: PRNGKeyArray,
    growth: LearnedGrowth | Literal["learn"] | None = None,
    smooth: bool | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> tuple[SnapshotModel, History]:
    """Learns one SDE that passes through every snapshot, and one that runs back.

    Args:
        snapshots: Two or more sets of samples, each as (n, dim). Their lengths may differ.
        times: Their increasing times, as numbers in any unit and at any spacing.
        keypoints: Tracks, as an array (tracks, len(times), dim) with NaN where one was not seen,
            or from `Keypoints.from_table` or `from_paths`, whose sightings may lie at any time. Or
            pairs between any two snapshots, as `{(t0, t1): Keypoints.from_pairs(x0, x1)}`; bare
            pairs join the first to the last. Or `Keypoints.from_clones`.
        key: Seeds everything.
        growth: "learn" lets parts of the population grow or die, where otherwise samples would have
            to leap between them. A `LearnedGrowth` adds known sizes or rates.
        smooth: Whether paths bend so that their velocity does not jump at the snapshots. False
            gives straight legs, or the prior's own. By default True, unless costs shape the paths,
            or a noise that is not constant in every direction.
        checkpoint: A file that is saved after each round, and resumed if it exists.
        progress: Whether to show a progress bar.
        **options: Those of `Options`, but for `guidance`, `objective` and `held_out`. `sigma`,
            `prior` and `costs` are in the units of `times`. `conditions` and `weights` hold one
            entry for each snapshot; `weights` may instead hold a pair for each leg. Sizes such as
            `steps` are those of one leg.

    Returns:
        The model, and a record of the fit. Its `legs` hold each leg's own.

    Warns:
        FitWarning: Once for each of `history.problems`.

    Raises:
        ValueError: For bad input, before any training.
        DivergenceError: If the fit diverges.
        FitInterrupted: On Ctrl-C. It holds the last finished round.
        CheckpointError: If a round cannot be saved. It holds that round.
    """
    keys = random.stream(as_key(key))
    series = Series.read(snapshots, times, Request.of(options), next(keys), keypoints)
    seen = read_lineages(keypoints, series.times, series.dim, series.names)
    tracks, has_own_times = at_snapshots(seen, series.times)
    growth, join = read_growth(growth, series), functools.partial(SnapshotModel, times=series.times)
    file = Checkpoint(checkpoint, join)
    series = taught_by(seen, series, next(keys)) if has_own_times else series
    series = series._replace(request=file.with_saved_subspace(series.request))
    series, label, growth_key = series.reduced(has_tracks=len(tracks) > 0), None, next(keys)
    if growth is not None:
        label = digest(series.weights, growth._log_ratios(series), growth._known_logs(series))
        series = with_growth(growth, series, tracks, growth_key)
    legs = first_legs(series, tracks, file, label, next(keys))
    model, history = _fit_legs(series, legs, as_switch(smooth, "smooth"), file, progress)
    warn_of_problems(history)
    return model, history


def _smoothness(asked: bool | None, is_shaped: bool) -> Choice:
    """Whether paths bend. A bend knows nothing of costs, and would lead through obstacles."""
    if asked and is_shaped:
        raise ValueError(
            "`smooth=True` would bend the paths off the way that the costs, the noise, or the "
            "hold on a population chose for them. Leave it out."
        )
    if asked is not None:
        return Choice(asked, "")
    if is_shaped:
        return Choice(False, "the costs, the noise or a hold shape the paths")
    return Choice(True, "an unseen time is then predicted from more than its two neighbours")


def _fit_legs(
    series: Series, legs: Legs, smooth: bool | None, file: Checkpoint, progress: bool
) -> tuple[SnapshotModel, History]:
    join = functools.partial(SnapshotModel, times=series.times, growth=series.growth)
    states = legs.states
    is_smooth, reason = _smoothness(smooth, any(state._plan.shapes_paths for state in states))

    def so_far() -> tuple[SnapshotModel, History]:
        history = joined_history(series, legs, [state.history for state in states])
        return join(tuple(state.model for state in states)), history

    write = functools.partial(file.save, states, growth=series.growth)
    with keeping_finished_rounds(write, so_far) as save:
        run_rounds(states, save, progress)
        history, bends = joined_history(series, legs, list(map(check, states))), None
        if len(states) > 1:
            with training_settings():
                runs, conditions = run_all_legs(
                    states, random.fold_in(states[0]._plan.key, "bends")
                )
            bends = fit_bends(states, series.times, runs, conditions) if is_smooth else None
            findings = history.findings or diagnose(errors_that_add_up(series, states, runs))
            history = history._with_findings(findings)
        history = history._with_findings(history.findings + diagnose(leaps(series, states)))
        history.settings["smooth"] = is_smooth
        history.reasons.update({"smooth": reason} if reason else {})
        save(bends=bends)
    return join(tuple(state.model for state in states), bends=bends), history
