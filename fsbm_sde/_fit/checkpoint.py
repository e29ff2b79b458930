"""Saves a fit after each round, and resumes it."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random, storage
from .._arrays.checks import as_key
from .._arrays.devices import hosts, training_settings
from .._arrays.types import Data, HostPoints, Point, Sampler, Time
from .._data.keypoints import Keypoints
from .._defaults.dataset import read_dataset
from .._defaults.options import SWITCHES, Choices, Request
from .._diagnostics.arrival import SCORED_ROWS
from .._model import migration
from .._model.model import Model, for_file, map_sdes
from .._model.snapshots import SnapshotModel
from .._model.user_code import PLACES, OwnPart, restore, uncorrected
from .._reference.population import thaw, with_population
from .._reference.priors import AbstractPrior, Brownian, as_prior
from .._reference.subspace import Subspace
from .._reference.transform import on_leg
from .._sde.anchoring import Conditioning
from .._stats.distances import energy_distance
from .._stats.paired import is_clearly_above
from .._stats.regression import fit_regression
from .fingerprints import code_fingerprints, data_fingerprints, places_on_the_way
from .rounds import State, first_state

_Join = Callable[..., SnapshotModel]
_Arguments = tuple[Data | Sampler, Data | Sampler, Keypoints | None]
_REMEDY = "It is untouched. Pass another `checkpoint` path, or delete the file to start over."
# The options whose value is one word or one number. More `rounds` only continue a fit.
_PLAIN = {"drift", "shares", "solver", "solver_steps", "steps", "batch_size", "bridges"}
_PLAIN |= {"exact_bridges", "early_stopping", "spline_steps", "sampling_steps", "guidance"}
_CODE = ("network", "optimiser", "coupling", "warm_start")
_LEAST_PAIRS = 16  # Fewer may be right, and yet be missed.


def _record(state: State, request: Request, data: dict[str, str], x: HostPoints) -> dict[str, Any]:
    """What a file holds beside a fit's rounds: its fingerprints, and the defaults that it chose."""
    plan, settings, reasons = state._plan, state.history.settings, state.history.reasons
    with training_settings():
        code = code_fingerprints(request, plan.network, x)
    given = {*request.given, *["objective"] * bool({"guidance", "costs"} & request.given.keys())}
    values = {name: repr(getattr(request, name)) for name in SWITCHES}
    values |= {name: repr(name in given) for name in (*_CODE, "objective")}
    values |= {name: repr(settings.get(name)) for name in _PLAIN}
    # The usual batch follows the device, to which a fit may move.
    names = ({"sigma", *_PLAIN} - {"batch_size", "guidance"}) & settings.keys() & reasons.keys()
    choices = {name: settings[name] for name in names}
    if "sigma" in choices:
        choices |= {"units": plan.units[:2], "sigma": float(plan.problem.sigma)}
    choices |= {"keypoints": True} if "keypoints" in reasons else {}
    choices |= {"steered": True} if plan.units.space else {}
    choices |= {"scales": state.model.scales} if state.model.scales else {}
    return {
        "data": data,
        "code": code,
        "given": tuple(sorted(given)),
        "settings": dict(sorted(values.items())),
        "choices": dict(sorted(choices.items())),
    }


def _held_by(model: Model) -> dict[str, Any]:
    """The choices that the model itself records, and on which its finished rounds rest."""
    sde, found = model._sde("forward"), {"reuses_drift": model.reuses_drift}
    if sde.noise is None:
        return found
    lengths = np.asarray(sde._transform.of_paths.lengths)
    sizes = np.asarray(model.sigma, np.float64) * np.full(len(lengths), model._length**0.5)
    return found | {"measures": (sizes, lengths)}


def _changed_options(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """An option may be passed in one call and left out in the other, if its value is the same."""
    names = saved["settings"].keys() & {*saved["given"], *now["given"]}
    changed = {name for name in names if saved["settings"][name] != now["settings"][name]}
    for name, part in saved["code"].items():
        changed |= set() if name in now["code"] and part.matches(now["code"][name]) else {name}
    return sorted(changed)


def _drift_at(prior: AbstractPrior, t: Time, x: Point) -> Point:
    return with_population(prior, t, jnp.stack([x, jnp.cos(x)]))(t, x)


def _with_own_code(
    model: Model, state: State, request: Request, x: HostPoints, path: Path
) -> tuple[Model, list[str]]:
    """The saved model with the user's code in it, and the parts that are not the ones given."""
    prior, noise = uncorrected(as_prior(request.prior)), state._plan.units.noise
    prior = prior if request.duration is None else on_leg(prior, 0, request.duration)
    given = {"prior": prior, "sigma": noise, "network": state._plan.network}
    for name, place in PLACES.items():
        own = {name: given[name] if isinstance(place(model._sde("forward")), OwnPart) else None}
        try:
            model = map_sdes(functools.partial(restore, given=own, path=path), model)
        except ValueError:
            return model, [name]
    sde = model._sde("forward")
    pairs = {
        "prior": (thaw(uncorrected(sde.prior)), prior),
        "sigma": (sde.noise or Brownian(), noise or Brownian()),
    }
    seen = {name: [OwnPart.of(part, x, _drift_at) for part in pair] for name, pair in pairs.items()}
    return model, [name for name, (saved, now) in seen.items() if not saved.matches(now)]


def _unlike_its_rounds(state: State) -> list[str]:
    """For a file without digests: the data must be what its last forward round has learned."""
    plan, keys = state._plan, random.stream(random.fold_in(state._plan.key, "resumed"))
    problem, simulator, sde = plan.problem, plan.fitting.simulator, state._sdes()["forward"]
    assert sde is not None
    if _ranges(sde.learned.conditioning) != _ranges(problem.conditioning):
        return ["conditions"]
    had_splines = state.history.rounds[0].lagrangian is not None
    if had_splines and problem.control.is_brownian and problem.control.keypoints is None:
        return ["objective"]
    starts, goal = problem.some_rows(SCORED_ROWS, next(keys))
    with training_settings():
        ends = simulator.carry(sde, problem.initial, starts, next(keys))
        distance = [r.distance for r in state.history.rounds if r.direction == "forward"][-1]
        if energy_distance(ends, problem.terminal.rows[goal]) > 2 * (
            abs(distance) + state.history.distance_floor
        ):
            return ["source", "target"] + ["weights"] * (problem.initial.weights is not None)
        if len(problem.initial.known) < _LEAST_PAIRS or not sde.learned.anchoring.sees_start:
            return []
        ends = simulator.carry(sde, problem.initial, problem.initial.known, next(keys))
    partners = problem.terminal.rows[problem.terminal.known]
    ours, others = (
        np.linalg.norm(ends - y, axis=1) for y in (partners, np.roll(partners, len(ends) // 2, 0))
    )
    # Pairs that tell little cannot be missed, so they must predict each other far better.
    residuals = fit_regression(problem.initial.rows[problem.initial.known], partners)[1]
    are_telling = (
        residuals is not None and 3 * np.linalg.norm(residuals, axis=1).mean() < ours.mean()
    )
    return ["keypoints"] if are_telling and not is_clearly_above(others, ours) else []


def _ranges(conditioning: Conditioning | None) -> Any:
    return conditioning and [
        getattr(part, "seen", part.width) for part in conditioning.encoding.parts
    ]


class Checkpoint:
    """The checkpoint of one fit; or of a series, whose `join` makes one model of its legs.

    Without a path, it begins each fit afresh and saves nothing.
    """

    def __init__(self, path: storage.FilePath | None, join: _Join | None = None):
        self.path, self.join = None if path is None else Path(path).expanduser(), join
        self._records: list[dict[str, Any]] = []  # Of each fit begun so far.
        self._saved: list[tuple[Model, dict[str, Any]]] = []
        if self.path is None:
            return
        folder = next(parent for parent in self.path.resolve().parents if parent.exists())
        if self.path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"`checkpoint` {path} cannot be written. Pass the path of a file.")
        if self.path.exists():
            self._saved = self._read(self.path)

    def _read(self, path: Path) -> list[tuple[Model, dict[str, Any]]]:
        contents = migration.read(path)
        if "run" not in contents:
            raise ValueError(f"{path} is a saved model and not a checkpoint. {_REMEDY}")
        model, run = contents["model"], contents["run"]
        if isinstance(model, SnapshotModel) != (self.join is not None):
            self._refuse(["snapshots"])
        if self.join is None:
            return [(model, run)]
        if model.times != (times := self.join(()).times):
            self._refuse(["times" if len(times) == len(model.times) else "snapshots"])
        return list(zip(model.legs, run["legs"], strict=True))

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise ValueError(
                f"The checkpoint {self.path} comes from other data or settings: it differs in "
                f"{', '.join(f'`{name}`' for name in dict.fromkeys(changed))}. {_REMEDY}"
            )

    def with_saved_subspace(self, request: Request) -> Request:
        """Finished rounds decide whether the data is reduced, and to which components."""
        sde = next((model.forward for model, _ in self._saved if model.forward), None)
        if sde is None or isinstance(request.components, Subspace):
            return request
        saved = "all" if sde.subspace is None else sde.subspace.basis.shape[1]
        self._refuse(["components"] * (request.components not in (None, saved)))
        return request._replace(components=sde.subspace or "all")

    def begin(
        self,
        arguments: _Arguments,
        request: Request,
        key: PRNGKeyArray,
        series_rows: int | None = None,
        **overruling: str,
    ) -> State:
        """The next fit's first state, or the state that the file holds of it.

        Fingerprints that are `overruling` take the place of those of the same name.
        """
        data, request = read_dataset(*arguments, request, key := as_key(key))
        if self.path is None:
            return first_state(data, Choices(request, key), series_rows)
        digests = data_fingerprints(data, request, key) | overruling
        x = places_on_the_way(data, key)
        model, run = self._saved[len(self._records)] if self._saved else (None, {})
        if model is None or not run["rounds"]:
            state = first_state(data, Choices(request, key), series_rows)
            self._records.append(_record(state, request, digests, x))
            return state
        self._refuse([name for name, saved in run["data"].items() if saved != digests[name]])
        choices = Choices(self.with_saved_subspace(request), key, run["choices"] | _held_by(model))
        state = first_state(data, choices, series_rows)
        self._records.append(record := _record(state, request, digests, x))
        changed, fresh = _changed_options(run, record), state.model
        changed += ["solver"] * (bool(model.reuses_drift) != bool(fresh.reuses_drift))
        changed += ["duration"] * (model._length != fresh._length)
        changed += ["sigma"] * (not np.allclose(model.sigma, fresh.sigma, rtol=1e-5, atol=0))
        self._refuse(changed + ["rounds"] * (len(run["rounds"]) > (request.rounds or np.inf)))
        model, changed = _with_own_code(model, state, request, x, self.path)
        self._refuse(changed)
        sdes = {"forward": model.forward, "backward": model.backward}
        state = state._with(
            dataclasses.replace(fresh, **sdes, solver_steps=model.solver_steps), run["rounds"]
        )
        self._refuse([] if "source" in run["data"] else _unlike_its_rounds(state))
        return state

    def save(self, states: list[State], **fields: Any) -> None:
        """`fields` are further ones of a series' model."""
        if self.path is None or jax.process_index() != hosts(states[0]._plan.mesh)[0]:
            return
        models = tuple(for_file(state.model) for state in states)
        runs = tuple(
            record | {"rounds": state.history.rounds}
            for record, state in zip(self._records, states, strict=True)
        )
        if self.join is None:
            storage.write(self.path, {"model": models[0], "run": runs[0]})
        else:
            storage.write(self.path, {"model": self.join(models, **fields), "run": {"legs": runs}})
