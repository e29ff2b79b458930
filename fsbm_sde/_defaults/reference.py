"""Whether the quick methods can serve the user's SDE, or it must be controlled as it is."""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import expit
from scipy.stats import ks_2samp

from .._arrays.columns import Columns, name_of_column
from .._arrays.types import HostPoints, as_float32, scalar
from .._data.keypoints import Keypoints
from .._data.periods import Angles, unwrapped
from .._objective.guidance import DistanceGuidance, RelationGuidance
from .._objective.lagrangian import Lagrangian, reads_crowd
from .._reference.coordinates import AbstractCoordinates, Periodic, Rescaling, wrapped
from .._reference.diffusion import Diffusion, FreeEnds, stays_positive
from .._reference.linearity import linearity
from .._reference.noise import AbstractNoise, ConstantNoise, StandardNoise, noise_sizes
from .._reference.population import depends_on_population
from .._reference.priors import AbstractPrior, Brownian, StandardPrior
from .._reference.space import StateSpace
from .._reference.stiffness import drifts_at, steps_needed
from .noise import flattening
from .options import Request
from .units import PerColumn, Standardisation, usual_sigma

_ROWS, _LEAST_STEPS = 512, 64
_INDIRECT = 10.0  # The noise that the prior brings to a column, over its own.
_MOST_WINDING = 0.002  # The share of the paths that may go the other way round.
_ROUND, _STEERED = "paths go round a circle", "so the prior is simulated as it is, and steered"
_UNREACHED, _CHANCE, _TRIFLE = 1e-3, 1e-4, 0.1


class Setting(NamedTuple):
    """The user's SDE in a time from 0 to 1, and the data with each circle cut open at `cuts`."""

    request: Request
    prior: AbstractPrior
    source: HostPoints
    target: HostPoints
    keypoints: Keypoints | None
    names: Columns
    angles: Angles | None
    cuts: PerColumn

    @property
    def rows(self) -> HostPoints:
        return np.vstack([self.source, self.target])

    @property
    def periods(self) -> PerColumn:
        return 0 * self.cuts if self.angles is None else self.angles.periods

    def periodic(self, linear: AbstractCoordinates) -> AbstractCoordinates:
        if self.angles is None:
            return linear
        return Periodic(linear.lengths, linear, self.periods, self.cuts, self.angles.lows[1])


def _some(x: HostPoints) -> HostPoints:
    return x[np.random.default_rng(0).permutation(len(x))[:_ROWS]]


def _needs_plain_units(setting: Setting) -> str | None:
    """What sees a whole population, or a time and a drift of its own."""
    request, dim = setting.request, setting.source.shape[1]
    guidance = None if request.guidance == "none" else request.guidance
    objective = request.objective or Lagrangian(guidance, request.given.get("costs", ()))
    if depends_on_population(setting.prior):
        return "a prior that depends on the population"
    if type(objective) is not Lagrangian:
        return "an `objective` of your own"
    if type(objective.guidance) not in (type(None), DistanceGuidance, RelationGuidance):
        return "a `guidance` of your own"
    is_crowded = any(reads_crowd(cost, dim) for cost in objective.costs)
    return "`costs` that depend on the other particles" if is_crowded else None


def _needs_constant_noise(setting: Setting) -> str | None:
    request = setting.request
    guidance: Any = getattr(request.objective, "guidance", request.guidance)
    is_plain = type(guidance) is DistanceGuidance and (guidance.norm, guidance.neighbours) == (
        "l2",
        1,
    )
    faults = {
        "any `guidance` but `DistanceGuidance(strength)`": not (
            is_plain or guidance in (None, "none")
        ),
        "the `feedback` and `laplacian` of an `objective`": bool(guidance and request.objective),
        f"`drift={request.drift!r}`": request.drift in ("remainder", "routed"),
        "`exact_bridges=False`": request.exact_bridges is not None and not request.exact_bridges,
        "`closed_form=True`": bool(request.closed_form),
    }
    return _needs_plain_units(setting) or next(filter(faults.get, faults), None)


def _free_ends(setting: Setting, noise: AbstractNoise, sizes: PerColumn) -> FreeEnds:
    """In the user's units."""
    x, dim = _some(setting.source), len(sizes)
    lengths = as_float32(
        np.where(sizes > 0, sizes, setting.rows.std(0) + (setting.rows.std(0) == 0))
    )
    coordinates, y = setting.periodic(Rescaling(lengths)), _some(setting.rows) / lengths
    prior, noise = StandardPrior(setting.prior, coordinates), StandardNoise(noise, coordinates)
    space = StateSpace.of(setting.periods / lengths, np.zeros(dim))
    steps = max(steps_needed(prior, y, scalar(1)), _LEAST_STEPS)
    free = FreeEnds.of(Diffusion.of(prior, noise, space, 1.0, y), x / lengths, steps)
    return FreeEnds(free.means * lengths, free.covariance * np.outer(lengths, lengths))


def _is_nearly_degenerate(setting: Setting, noise: AbstractNoise, sizes: PerColumn) -> bool:
    """Whether a column gets nearly all of its noise from the others, which no spline can follow."""
    if sizes.max() < _INDIRECT * sizes.min() or setting.keypoints or _needs_constant_noise(setting):
        return False
    if linearity(setting.prior, setting.source, setting.target, float(sizes.min())).diagonal:
        return False
    gains = np.sqrt(np.diag(_free_ends(setting, noise, sizes).covariance)) / sizes
    return bool(gains.max() > _INDIRECT * max(gains.min(), 1))


def _may_cut(setting: Setting, sizes: PerColumn) -> bool:
    """Whether next to no path would cross a cut, so that the angles serve as plain numbers."""
    is_angle, periods, rng = setting.periods > 0, setting.periods, np.random.default_rng(0)
    if (known := setting.keypoints) is not None:  # They show the way round.
        paths = np.asarray(known.paths)
        gaps = np.abs(wrapped(setting.rows, periods, setting.cuts - periods / 2) - setting.cuts)
        is_open = np.quantile(gaps, _MOST_WINDING, axis=0) > periods / 16
        return bool(is_open[is_angle].all()) and np.array_equal(unwrapped(paths, periods), paths)
    x0, x1 = (x[rng.integers(len(x), size=_ROWS)] for x in (setting.source, setting.target))
    ts = (np.arange(16, dtype=np.float32) + 0.5) / 16
    drifts, moves = np.zeros((1, 1, len(sizes))), x1 - x0
    if type(setting.prior) is not Brownian and not depends_on_population(setting.prior):
        drifts = np.asarray(
            drifts_at(setting.prior, ts, x0[:, None] + ts[:, None] * moves[:, None])
        )
    # No more than the straight line costs; and no less than the other way, with the prior's help.
    straight = np.mean((moves[:, None] - drifts) ** 2, axis=1) / (2 * sizes**2)
    helped = np.maximum(periods - np.abs(moves) - np.abs(drifts).max((0, 1)), 0) ** 2 / (
        2 * sizes**2
    )
    # A path may also reach the cut and turn back.
    clearances = [np.minimum(x - setting.cuts, setting.cuts + periods - x) for x in (x0, x1)]
    chances = expit(straight - helped) + np.exp(-2 * clearances[0] * clearances[1] / sizes**2)
    return bool(np.all(chances.mean(0)[is_angle] < _MOST_WINDING))


def _refuse_unreachable(
    setting: Setting, free: FreeEnds, scales: PerColumn, is_positive: np.ndarray
) -> None:
    if (below := is_positive & (setting.target.min(0) < 0)).any():
        column = name_of_column(int(below.argmax()), setting.names)
        raise ValueError(
            f"The prior stays positive in column {column}, but the target has negative values "
            "there, which no path can reach. Drop those rows, or change the prior."
        )
    for j in (
        np.flatnonzero(np.diag(free.covariance) == 0) if type(setting.prior) is Brownian else ()
    ):
        if not np.array_equal(np.unique(setting.source[:, j]), np.unique(setting.target[:, j])):
            raise ValueError(
                f"The noise cannot reach the target. `sigma` is 0 in column "
                f"{name_of_column(int(j), setting.names)}, and there is no prior to move it, so it "
                "must be constant on both sides. Give it noise, or pass it as `conditions`."
            )
    variances, axes = np.linalg.eigh(free.covariance / np.outer(scales, scales))
    ends = wrapped(free.means, setting.periods, setting.cuts)
    for axis in axes.T[variances < _UNREACHED**2]:
        ours, theirs = (x / scales @ axis for x in (ends, setting.target))
        levels = np.linspace(0.05, 0.95, 19)
        distance = np.abs(np.quantile(ours, levels) - np.quantile(theirs, levels)).mean()
        if (
            distance > _TRIFLE * max(theirs.std(), _TRIFLE)
            and cast(Any, ks_2samp(ours, theirs, method="asymp")).pvalue < _CHANCE
        ):
            columns = [
                name_of_column(int(j), setting.names) for j in np.flatnonzero(np.abs(axis) > 0.1)
            ]
            where = (
                f"a combination of columns {', '.join(columns)}"
                if columns[1:]
                else f"column {columns[0]}"
            )
            raise ValueError(
                f"The noise cannot reach the target. `sigma` is 0 in {where}, and the prior brings "
                "no noise there from other columns, so no control can move it; but the target "
                "differs there from where the prior takes the source. Give it noise of its own, "
                "or a prior that drives it by a noisy column."
            )


def _refuse_options(setting: Setting, why: str) -> None:
    if fault := _needs_constant_noise(setting):
        raise ValueError(
            f"The bridges must be steered under this SDE, since {why}. They cannot serve {fault}. "
            "Leave that out, or pass a constant `sigma` that is positive in every column"
            f"{', and no `periods`' * (setting.angles is not None)}."
        )


def _as_it_is(
    setting: Setting, noise: AbstractNoise, sizes: PerColumn, why: str
) -> Standardisation:
    """Each column is measured in the noise that reaches it, its own or that of the others."""
    _refuse_options(setting, why)
    free, spreads = _free_ends(setting, noise, sizes), setting.rows.std(0)
    scales = np.maximum(sizes, np.sqrt(np.diag(free.covariance)))
    scales = np.where(scales > _UNREACHED * spreads, scales, spreads)
    scales = np.where(scales > 0, scales, np.maximum(np.abs(setting.rows).max(0), 1))
    is_positive = np.asarray(stays_positive(setting.prior, noise, _some(setting.source)))
    is_positive = is_positive & (setting.source.min(0) >= 0) & (setting.periods == 0)
    _refuse_unreachable(setting, free, scales, is_positive)
    sigma = float(np.sqrt(np.mean(sizes[sizes > 0] ** 2)))
    lengths = as_float32(scales / sigma)
    return Standardisation(
        lengths,
        np.zeros(len(sizes), bool),
        sigma,
        curved=setting.periodic(Rescaling(lengths)),
        noise=noise,
        shares=as_float32(sizes / scales),
        space=StateSpace.of(setting.periods / lengths, is_positive),
        note=f"{why}, {_STEERED}",
    )


def _for_plain_sigma(setting: Setting, units: Standardisation, may_switch: bool) -> Standardisation:
    """`units` are those of a `sigma` that is the default, or is positive in each column."""
    request, lengths = setting.request, units.lengths
    may_switch = may_switch and request.sigma is not None and not units.is_constant.any()
    if not may_switch and setting.angles is None:
        return units
    sides = (setting.source / lengths, setting.target / lengths)
    sizes = lengths * (units.sigma or usual_sigma(*sides, None).value)
    if may_switch:
        noise = ConstantNoise(as_float32(sizes))
        if _is_nearly_degenerate(setting, noise, sizes):
            return _as_it_is(setting, noise, sizes, "a column has next to no noise of its own")
    if setting.angles is None:
        return units
    units = units._replace(curved=setting.periodic(Rescaling(lengths)))
    if _may_cut(setting, sizes):
        return units._replace(note="the paths keep to part of each circle, which is cut open")
    _refuse_options(setting, _ROUND)
    space, is_constant = StateSpace.of(setting.periods / lengths, 0 * lengths), lengths < 0
    return units._replace(is_constant=is_constant, space=space, note=f"{_ROUND}, {_STEERED}")


def standard_reference(
    setting: Setting, given: Standardisation | AbstractNoise, may_switch: bool
) -> Standardisation:
    """From the units of a plain `sigma`, or from any other noise, in a time from 0 to 1.

    Unless it `may_switch`, a plain `sigma` keeps the quick methods, as an older checkpoint needs.
    """
    if isinstance(given, Standardisation):
        return _for_plain_sigma(setting, given, may_switch)
    noise, x = given, setting.rows
    # The user's code sees angles in the user's range.
    own_range = setting.periodic(Rescaling(np.ones(x.shape[1], np.float32)))
    seen = noise if setting.angles is None else StandardNoise(noise, own_range)
    sizes = noise_sizes(seen, x)
    alone = Brownian() if depends_on_population(setting.prior) else setting.prior
    flat = flattening(seen, alone, x, sizes)
    if flat is None:
        why = "the noise varies" if sizes.all() else "some columns have no noise"
        return _as_it_is(
            setting, noise, sizes, f"{why}, and no change of coordinates makes it constant"
        )
    is_curved = flat.coordinates.linear is not flat.coordinates
    if setting.angles is not None and (is_curved or not _may_cut(setting, sizes)):
        return _as_it_is(setting, noise, sizes, _ROUND)
    if (is_curved or flat.clock is not None) and (fault := _needs_plain_units(setting)):
        raise ValueError(
            f"A noise that varies with the time or the place cannot serve {fault}. Leave that "
            "out, or pass a constant `sigma`."
        )
    if not is_curved and _is_nearly_degenerate(setting, noise, sizes):
        return _as_it_is(setting, noise, sizes, "a column has next to no noise of its own")
    return Standardisation(
        flat.coordinates.lengths,
        np.zeros(len(sizes), bool),
        flat.sigma,
        curved=setting.periodic(flat.coordinates),
        clock=flat.clock,
        noise=noise,
        note=flat.reason,
    )
