"""What cannot be made right under a noise that is not constant, and targets out of its reach."""

from typing import Any

import numpy as np
from scipy.stats import ks_2samp

from .._arrays.columns import name_of_column
from .._objective.guidance import DistanceGuidance, RelationGuidance
from .._objective.lagrangian import Lagrangian, reads_crowd
from .._reference.coordinates import wrapped
from .._reference.diffusion import FreeEnds
from .._reference.population import depends_on_population
from .._reference.priors import Brownian
from .setting import Setting
from .units import PerColumn

UNREACHED = 1e-3  # A direction with less of the noise has none.
_CHANCE, _TRIFLE = 1e-4, 0.1


def needs_plain_units(setting: Setting) -> str | None:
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


def needs_constant_noise(setting: Setting) -> str | None:
    """What steered bridges cannot serve."""
    request = setting.request
    guidance: Any = getattr(request.objective, "guidance", request.guidance)
    is_distance = type(guidance) is DistanceGuidance and guidance.norm == "l2"
    is_served = guidance in (None, "none") or (is_distance and guidance.neighbours == 1)
    faults = {
        "any `guidance` but `DistanceGuidance(strength)`": not is_served,
        "the `feedback` and `laplacian` of an `objective`": bool(guidance and request.objective),
        f"`drift={request.drift!r}`": request.drift in ("remainder", "routed"),
        "`exact_bridges=False`": request.exact_bridges is False,
        "`closed_form=True`": bool(request.closed_form),
    }
    return needs_plain_units(setting) or next(filter(faults.get, faults), None)


def refuse_options(setting: Setting, why: str) -> None:
    if fault := needs_constant_noise(setting):
        raise ValueError(
            f"The bridges must be steered under this SDE, since {why}. They cannot serve {fault}. "
            "Leave that out, or pass a constant `sigma` that is positive in every column"
            f"{', and no `periods`' * (setting.angles is not None)}."
        )


def _differ(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """By more than a trifle, and by more than chance."""
    levels = np.linspace(0.05, 0.95, 19)
    distance = np.abs(np.quantile(ours, levels) - np.quantile(theirs, levels)).mean()
    test: Any = ks_2samp(ours, theirs, method="asymp")
    return distance > _TRIFLE * max(theirs.std(), _TRIFLE) and test.pvalue < _CHANCE


def refuse_unreachable(
    setting: Setting, free: FreeEnds, scales: PerColumn, is_positive: np.ndarray
) -> None:
    """`free` holds the ends of the prior's own paths, and `scales` a length for each column."""
    source, target = setting.source, setting.target
    names = [name_of_column(j, setting.names) for j in range(len(scales))]
    for j in np.flatnonzero(is_positive & (target.min(0) < 0)):
        raise ValueError(
            f"The prior stays positive in column {names[j]}, but the target has negative values "
            "there, which no path can reach. Drop those rows, or change the prior."
        )
    is_stuck = (np.diag(free.covariance) == 0) & (type(setting.prior) is Brownian)
    for j in np.flatnonzero(is_stuck):
        if not np.array_equal(np.unique(source[:, j]), np.unique(target[:, j])):
            raise ValueError(
                f"The noise cannot reach the target. `sigma` is 0 in column {names[j]}, and there "
                "is no prior to move it, so it must be constant on both sides. Give it noise, or "
                "pass it as `conditions`."
            )
    variances, axes = np.linalg.eigh(free.covariance / np.outer(scales, scales))
    ends = wrapped(free.means, setting.periods, setting.cuts)
    for axis in axes.T[variances < UNREACHED**2]:
        if _differ(ends / scales @ axis, target / scales @ axis):
            columns = [names[j] for j in np.flatnonzero(np.abs(axis) > np.abs(axis).max() / 10)]
            kind = "a combination of columns" if len(columns) > 1 else "column"
            raise ValueError(
                f"The noise cannot reach the target. `sigma` is 0 in {kind} {', '.join(columns)}, "
                "and the prior brings no noise there from other columns, so no control can move "
                "it; but the target differs there from where the prior takes the source. Give it "
                "noise of its own, or a prior that drives it by a noisy column."
            )
