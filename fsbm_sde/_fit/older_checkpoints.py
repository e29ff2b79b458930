"""Reads what a checkpoint of formats 1 to 9 can still say about its fit.

Those digested the data after the defaults of their day had acted on it, and kept no choices. The
choices that matter are read off their model, and with those the digests can be made again.
"""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from .._arrays.convert import widened
from .._arrays.types import HostPoints
from .._coupling.known_pairs import locate
from .._coupling.route_plan import with_enough_times
from .._data.encoding import Encoding, Labels
from .._data.keypoints import Keypoints, mapped
from .._defaults.dataset import Dataset
from .._defaults.options import Request
from .._matching.optimiser import first_update
from .._model.model import Model
from .._model.user_code import OwnPart
from .._objective.lagrangian import example_point
from .._reference.coordinates import Rescaling
from .._reference.population import thaw
from .._reference.priors import as_prior
from .._sde.drift import Drift
from .._sde.guided import GuidedSDE
from .fingerprints import OBJECTIVE_OPTIONS, call, digest, program
from .rounds import State


def kept_choices(model: Model) -> dict[str, Any]:
    """Its sigma, its units and its kind of drift."""
    learned, sigmas = cast(Drift, model._sde("forward").learned), np.asarray(model.sigma)
    lengths = np.asarray(model._transform("forward").of_paths.lengths)
    lengths = lengths if model.scales is None else np.ones_like(lengths)
    is_constant = (
        np.zeros(len(lengths), bool) if learned.constants is None else learned.constants.mask
    )
    kept = {
        "sigma": float(np.median((sigmas / lengths)[~is_constant])),
        "units": (lengths, is_constant),
    }
    return (
        kept
        | {"drift": learned.anchoring.kind}
        | ({"scales": model.scales} if model.scales else {})
    )


def _rows_of_training(
    data: Dataset, scales: Any, with_pairs: bool
) -> tuple[list[HostPoints], list[np.ndarray | None]]:
    """Each side's rows and weights."""
    sides, masses, pairs = [], [], data.keypoints
    for side, (x, weights) in enumerate(zip(data.samples, data.weights, strict=True)):
        known = np.zeros(0, int)
        if with_pairs and pairs is not None and not pairs.are_routes:
            x, known = locate(x, np.asarray((pairs.source, pairs.target)[side]))
        if weights is not None:
            weights = np.r_[weights, np.ones(len(x) - len(weights))]
            weights[known] = weights[known].clip(1e-9)
            x, weights = x[weights > 0], weights[weights > 0] / weights[weights > 0].mean()
        sides.append(widened(x / scales[side], max(map(len, scales))))
        masses.append(weights)
    return sides, masses


def _possible_digests(data: Dataset, scales: Any) -> Iterator[dict[str, str]]:
    """Pairs may have been set aside, and two small sides may have borrowed each other's rows."""
    for with_pairs in (True, False):
        (x0, x1), weights = _rows_of_training(data, scales, with_pairs)
        shift = np.float32(x1.mean(0, dtype=np.float64) - x0.mean(0, dtype=np.float64))
        for source, target in (
            (x0, x1),
            (np.vstack([x0, x1 - shift]), np.vstack([x1, x0 + shift])),
        ):
            yield {"source": digest(source), "target": digest(target), "weights": digest(weights)}


def _has_keypoints(
    saved: str, model: Model, keypoints: Keypoints | None, scales: Any, version: int
) -> bool:
    if keypoints is not None and keypoints.are_routes:
        routes = mapped(keypoints, Rescaling(scales[0]).standard)
        return saved in (digest(routes), digest(with_enough_times(routes)))
    if keypoints is None or saved == digest(None):  # Pairs that taught nothing were left out.
        return saved == digest(None)
    if model.scales is None and saved == digest(mapped(keypoints, Rescaling(scales[0]).standard)):
        return True
    # From format 6 on, the digest leaves wrong pairs out. The laws hold those that were learned.
    if model.laws is None or model._sde("forward").learned.conditioning is not None:
        return version >= 6
    ends = zip((keypoints.source, keypoints.target), scales, strict=True)
    given = np.hstack([widened(np.asarray(x) / s, max(map(len, scales))) for x, s in ends])
    learned = np.hstack([model.laws[0].affinity.starts, model.laws[0].affinity.ends])
    return {row.tobytes() for row in learned} <= {row.tobytes() for row in given}


def _has_conditions(saved: str | None, encoding: Encoding | None, data: Dataset) -> bool:
    if encoding is None or data.conditions is None:
        return encoding is None and data.conditions is None
    if [type(p) for p in encoding.parts] != [type(p) for p in data.conditions.encoding.parts]:
        return False
    for old, new in zip(encoding.parts, data.conditions.encoding.parts, strict=True):
        if isinstance(old, Labels) and isinstance(new, Labels):
            try:
                old(np.array(new.labels, object), "conditions")
            except ValueError:
                return False
        elif old != new:
            return False
    drops_rows = any(weights is not None and not weights.all() for weights in data.weights)
    return drops_rows or saved == digest(data.conditions.sets)


def changed_data(
    saved: dict[str, str], model: Model, data: Dataset, version: int, is_leg: bool
) -> list[str]:
    """The arguments that are not those of the checkpoint's fit."""
    lengths, learned = kept_choices(model)["units"][0], model._sde("forward").learned
    scales = model.scales or (lengths, lengths)
    if [len(s) for s in scales] != [x.shape[1] for x in data.samples]:
        return ["source", "target"]
    saved = {"weights": digest([None, None])} | saved  # Formats 1 to 6 had none.
    changed = min(
        ([n for n, d in each.items() if saved[n] != d] for each in _possible_digests(data, scales)),
        key=len,
    )
    # A leg's pairs may hold rows that an earlier leg's coupling chose.
    if not (is_leg or _has_keypoints(saved["keypoints"], model, data.keypoints, scales, version)):
        changed.append("keypoints")
    encoding = learned.conditioning and learned.conditioning.encoding
    return changed + ["conditions"] * (not _has_conditions(saved.get("conditions"), encoding, data))


def _behaviour(function: Any, *arguments: Any) -> str:
    """These formats also count the names of the arguments' classes."""
    return digest(arguments, *program(function, *arguments))


def _has_prior(sde: GuidedSDE, given: Any) -> bool:
    """The user's own code is compared as it is restored."""
    return isinstance(sde.prior, OwnPart) or digest(thaw(sde.prior)) == digest(as_prior(given))


def changed_options(run: dict[str, Any], model: Model, request: Request, state: State) -> list[str]:
    """The options that are not those of the checkpoint's fit, as far as it can tell."""
    plan, problem, lengths = state._plan, state._plan.problem.control, state._plan.units.lengths
    settings = {n: v for n, v in state.history.settings.items() if isinstance(v, str | int)}
    names = settings.keys() & request.given.keys() - {"prior", "objective", "coupling"}
    now = {name: repr(settings[name]) for name in sorted(names)}
    if request.optimiser is not None and request.network is not None:
        now["optimiser"] = _behaviour(*first_update(request.optimiser, plan.network))
    if OBJECTIVE_OPTIONS & request.given.keys() and np.all(lengths == 1):
        now["objective"] = _behaviour(call, problem.objective, example_point(problem, len(lengths)))
    changed = [name for name, value in now.items() if run["fingerprints"].get(name, value) != value]
    if not _has_prior(model._sde("forward"), request.prior):
        return [*changed, "prior"]
    # Without keypoints or a prior, only costs can have called for splines.
    had_costs = run["rounds"][0].lagrangian is not None and run["fingerprints"][
        "keypoints"
    ] == digest(None)
    return changed + ["objective"] * (had_costs and problem.is_brownian)
