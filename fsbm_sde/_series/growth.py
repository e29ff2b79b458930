"""Learns how each leg's population grows, and reports a series that needs this and lacks it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.sparse.csgraph import connected_components

from .._arrays import random
from .._arrays.convert import as_numbers
from .._arrays.threads import map_in_threads
from .._arrays.types import Data, HostPaths, HostPoints, as_float32, scalar
from .._coupling.unbalanced import Leg, fit_growth
from .._data.groups import clusters_of
from .._defaults.options import Request
from .._defaults.prior_trial import space_of
from .._defaults.units import Standardisation, choose_units
from .._diagnostics.findings import Cause, Sign, Symptom
from .._fit.rounds import State
from .._model.growth import GrowthField
from .._reference.priors import Brownian, as_prior
from .._reference.space import StateSpace
from .._reference.subspace import reduced
from .._sde.uncontrolled import simulate
from .._stats.distances import squared_distances
from .inputs import Series
from .lineages import Tracks

_KNOTS = np.linspace(0, 1, 9)
_LEAST_ROWS, _MOST_CLUSTERED = 8, 1024
_MOST_LOG = 30.0
_ERRORS = 3.0


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedGrowth:
    """The `growth` of `fit_snapshots`, with what you know of it. `"learn"` is this with nothing.

    Attributes:
        sizes: The population's size at each snapshot, in any unit; or "rows" if the numbers of
            rows are in proportion to those. Without them, the whole grows as `rates` say, or else
            not at all, and the learned rates are relative to that.
        rates: Where learning begins: for each snapshot, a rate of growth for each of its rows, per
            unit of `times`. The last snapshot's are not used, and may be left out.
    """

    sizes: Data | Literal["rows"] = None
    rates: Sequence[Data] | None = None

    def _log_ratios(self, series: Series) -> Any:
        if self.sizes is None:
            return None
        are_rows = isinstance(self.sizes, str) and self.sizes == "rows"
        sizes = as_numbers(list(map(len, series.samples)) if are_rows else self.sizes, "sizes")
        if sizes.shape != (len(series.times),) or sizes.min() <= 0:
            raise ValueError(
                f'`sizes` must be "rows", or hold a number above zero for each of the '
                f"{len(series.times)} snapshots."
            )
        return np.diff(np.log(sizes))

    def _known_logs(self, series: Series) -> list[np.ndarray]:
        lengths = np.diff(series.times)
        if self.rates is None:
            return [np.zeros(len(x)) for x in series.samples[:-1]]
        if not hasattr(self.rates, "__len__") or len(self.rates) - len(lengths) not in (0, 1):
            raise ValueError(
                f"`rates` must hold one array for each of the {len(series.times)} snapshots."
            )
        logs = [
            length * as_numbers(self.rates[k], f"rates[{k}]") for k, length in enumerate(lengths)
        ]
        for k, (each, x) in enumerate(zip(logs, series.samples, strict=False)):
            if each.shape != (len(x),) or np.abs(each).max() > _MOST_LOG:
                raise ValueError(
                    f"`rates[{k}]` has shape {each.shape}, and reaches a growth of "
                    f"exp({np.abs(each).max():.3g}) in one leg. Pass a rate for each of the "
                    f"{len(x)} rows, per unit of `times`."
                )
        return logs

    @property
    def _reason(self) -> str:
        scale = "relative to the whole population's, since no sizes were given"
        if self.sizes is not None or self.rates is not None:
            scale = f"scaled to your {'rates' if self.sizes is None else 'sizes'}"
        return f"learned where smooth motion cannot explain a change, and {scale}"


def read_growth(growth: Any, series: Series) -> LearnedGrowth | None:
    if growth is None:
        return None
    growth = LearnedGrowth() if isinstance(growth, str) and growth == "learn" else growth
    if not isinstance(growth, LearnedGrowth):
        raise ValueError(
            '`growth` must be "learn" or a `LearnedGrowth`. Pass known rates as '
            "`LearnedGrowth(rates=[r0, r1, …])`."
        )
    weights = series.request.weights
    faults = {
        "`conditions`; fit each condition on its own": series.conditions is not None,
        "`shares`, since growth is what changes them": series.request.shares is not None,
        "a pair of `weights` for each leg; pass known growth as `LearnedGrowth(rates=…)`": (
            weights is not None and len(weights) < len(series.times)
        ),
        f"a snapshot of under {_LEAST_ROWS} rows": min(map(len, series.samples)) < _LEAST_ROWS,
    }
    for fault in filter(faults.get, faults):
        raise ValueError(f"`growth` cannot be learned with {fault}.")
    return growth


def _flow(request: Request, x: HostPoints, key: PRNGKeyArray) -> HostPaths:
    """The prior's paths, with next to no noise."""
    if type(as_prior(request.prior)) is Brownian:
        return x[:, None].repeat(len(_KNOTS), axis=1)
    periods = request.periods and [period or None for period in request.periods.periods.tolist()]  # pyright: ignore[reportAttributeAccessIssue]
    sigma = 1e-3 * (float(x.std(0).max()) or 1.0)
    return np.asarray(simulate(request.prior, x, _KNOTS, sigma=sigma, periods=periods, key=key))


def _field(
    series: Series, leg: int, tracks: Tracks, known: np.ndarray, key: PRNGKeyArray
) -> GrowthField:
    """Up to a constant."""
    request = series.request_of(leg)
    sets = (*series.samples[leg : leg + 2], tracks[:, leg : leg + 2])
    x, y, pairs = (as_float32(reduced(series.subspace, each)) for each in sets)
    pairs = pairs[np.isfinite(pairs).all((1, 2))]
    usual = choose_units(Request(), x, y, None, None, key)
    assert isinstance(usual, Standardisation)
    radius = np.sqrt(np.mean([np.var(each / usual.lengths, axis=0).sum() for each in (x, y)]))
    units = as_float32(usual.lengths * (radius or 1.0))
    space = StateSpace.of(space_of(request.periods, len(units)).periods / units, 0 * units)

    def seen(x: np.ndarray) -> np.ndarray:
        return space.embedded(x / units).astype(np.float64)

    paths, known_paths = np.split(seen(_flow(request, np.vstack([x, pairs[:, 0]]), key)), [len(x)])
    ends = (known_paths[:, 0], known_paths[:, -1], seen(pairs[:, 1])) if len(pairs) else None
    weights: Any = series.weights[leg]
    basis, found = fit_growth(Leg(paths[:, 0], paths[:, -1], seen(y), known, weights, ends), key)
    members = basis(paths[:, 0])
    carried = np.einsum("nc,ntf->tcf", members / (members.sum(0) + 1e-30), paths - paths[:, :1])
    centres = basis.centres + carried + _KNOTS[:, None, None] * found.moves
    return GrowthField(
        space, units, as_float32(centres), scalar(basis.variance), as_float32(found.logs)
    )


def with_growth(growth: LearnedGrowth, series: Series, tracks: Tracks, key: PRNGKeyArray) -> Series:
    """Each leg then begins from its snapshot as that will have grown."""
    ratios, known = growth._log_ratios(series), growth._known_logs(series)
    fields, weights = [], []
    found = map_in_threads(
        lambda k: _field(series, k, tracks, known[k], random.fold_in(key, k)), range(len(known))
    )
    for leg, (field, (before, after)) in enumerate(zip(found, series.weights, strict=True)):
        logs = np.asarray(field(as_float32(reduced(series.subspace, series.samples[leg]))), float)
        masses = np.ones(len(logs)) if before is None else before
        ours, theirs = (
            np.log(np.average(np.exp(each), weights=masses)) for each in (logs, known[leg])
        )
        shift = (theirs if ratios is None else ratios[leg]) - ours
        fields.append(dataclasses.replace(field, logs=as_float32(field.logs + shift)))
        weights.append((masses * np.exp(logs - ours), after))
    reasons = {**series.reasons, "growth": growth._reason}
    return series._replace(weights=weights, growth=tuple(fields), reasons=reasons)


def _leaping_share(x: HostPoints, y: HostPoints) -> float:
    """Clusters are kin if one is the other's nearest. Zero if their shares differ by chance."""
    x, y = (random.spread_out(rows, _MOST_CLUSTERED) for rows in (x, y))
    first, last = clusters_of(x, None), clusters_of(y, None)
    means = (
        np.array([z[its == k].mean(0) for k in range(its.max() + 1)])
        for z, its in ((x, first), (y, last))
    )
    squares = squared_distances(*means)
    are_kin = (squares == squares.min(0)) | (squares == squares.min(1, keepdims=True))
    count, families = connected_components(are_kin @ are_kin.T)
    before = np.bincount(families[first], minlength=count) / len(x)
    after = np.bincount(families[are_kin.argmax(0)][last], minlength=count) / len(y)
    pooled = (before + after) / 2
    errors = np.sqrt(pooled * (1 - pooled) * (1 / len(x) + 1 / len(y)))
    return float(np.max(1 - after / before) * np.any(np.abs(before - after) > _ERRORS * errors))


def leaps(series: Series, states: list[State]) -> Iterator[Symptom]:
    """A prior, keypoints or groups may say that samples do cross, or keep them from it."""
    for leg, plan in enumerate(state._plan for state in states):
        problem = plan.problem
        if (
            series.growth
            or series.request.shares
            or plan.keeps_shares
            or not problem.control.is_brownian
        ):
            continue
        if share := _leaping_share(problem.initial.own_rows, problem.terminal.own_rows):
            times = (series.times[leg], series.times[leg + 1])
            yield Symptom(Sign.LEAPS, Cause.GROWTH, {"share": share}, leg=times)
