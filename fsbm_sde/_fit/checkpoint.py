"""Saves a fit after each round, and resumes it."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import storage
from .._arrays.checks import as_key
from .._arrays.devices import hosts
from .._arrays.random import host_rng
from .._arrays.types import Data, Sampler
from .._data.keypoints import Keypoints
from .._defaults.dataset import read_dataset
from .._defaults.options import Choices, Request
from .._model.model import Model, for_file, map_sdes
from .._model.snapshots import SnapshotModel
from .._model.user_code import OwnPart, given_prior, restore
from .._reference.priors import as_prior
from .._reference.subspace import Subspace
from .._reference.transform import on_leg
from . import older_checkpoints
from .fingerprints import data_fingerprints, noise_fingerprints, option_fingerprints
from .rounds import State, first_state

_Join = Callable[..., SnapshotModel]
_Arguments = tuple[Data | Sampler, Data | Sampler, Keypoints | None]
_REMEDY = "It is untouched. Pass another `checkpoint` path, or delete the file to start over."
# The options whose value is one word or one number. More `rounds` only continue a fit.
_PLAIN = {"drift", "shares", "solver", "solver_steps", "steps", "batch_size", "bridges"}
_PLAIN |= {"exact_bridges", "early_stopping", "spline_steps", "sampling_steps"}


def _record(state: State, request: Request, data: dict[str, str]) -> dict[str, Any]:
    """What a file holds beside a fit's rounds: its fingerprints, and the defaults that it chose."""
    plan, settings, reasons = state._plan, state.history.settings, state.history.reasons
    plain = {name: repr(value) for name, value in settings.items() if name in _PLAIN}
    options = {name: value for name, value in plain.items() if name in request.given}
    options |= option_fingerprints(request, len(plan.units.lengths), *plan.sizes)
    options |= noise_fingerprints(plan.units)
    # The usual batch follows the device, to which a fit may move.
    choices = {
        name: settings[name] for name in {"sigma", *plain} - {"batch_size"} if name in reasons
    }
    choices |= (
        {"units": plan.units[:2], "sigma": float(plan.problem.sigma)} if "sigma" in choices else {}
    )
    choices |= {"keypoints": True} if "keypoints" in reasons else {}
    choices |= {"steered": True} if plan.units.space else {}
    choices |= {"scales": state.model.scales} if state.model.scales else {}
    return {
        "data": data,
        "options": options,
        "settings": plain,
        "choices": dict(sorted(choices.items())),
    }


def _changed_options(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """An option may be passed in one call and left out in the other, if its value is the same."""
    before, after = (record["settings"] | record["options"] for record in (saved, now))
    names = saved["options"].keys() | now["options"].keys()
    return sorted(name for name in names if before.get(name) != after.get(name))


def _resumed(state: State, model: Model, run: dict[str, Any], prior: Any, path: Path) -> State:
    first, prior = model._sde("forward"), as_prior(prior)
    prior = prior if model.duration is None else on_leg(prior, 0, model.duration)
    given = {
        "prior": prior if isinstance(given_prior(first), OwnPart) else None,
        "sigma": state._plan.units.noise if isinstance(first.noise, OwnPart) else None,
        "network": state._plan.network if isinstance(first.learned.network, OwnPart) else None,
    }
    model = map_sdes(functools.partial(restore, given=given, path=path), model)
    model = dataclasses.replace(
        model, supports=state.model.supports, fates=state.model.fates
    )  # Older files hold none.
    return state._with(model, run["rounds"])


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
        contents = storage.read(path)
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
        rng = host_rng(key := as_key(key))
        data, leg = read_dataset(*arguments, request, rng), len(self._records)
        if self.path is None:
            return first_state(data, Choices(request), rng, series_rows)
        digests = data_fingerprints(data, key) | overruling
        model, run = self._saved[leg] if self._saved else (None, {})
        if model is None or not run["rounds"]:
            state = first_state(data, Choices(request), rng, series_rows)
            self._records.append(_record(state, request, digests))
            return state
        if is_older := "choices" not in run:
            version, kept = storage.version_of(self.path), older_checkpoints.kept_choices(model)
            self._refuse(
                older_checkpoints.changed_data(
                    run["fingerprints"], model, data, version, bool(series_rows)
                )
            )
        else:
            kept = run["choices"]
            self._refuse([name for name in digests if run["data"][name] != digests[name]])
        kept = kept | {"reuses_drift": model.reuses_drift}
        state = first_state(
            data, Choices(self.with_saved_subspace(request), kept), rng, series_rows
        )
        self._records.append(record := _record(state, request, digests))
        if is_older:
            changed = older_checkpoints.changed_options(run, model, request, state)
        else:
            changed = _changed_options(run, record)
        changed += ["solver"] * (model.reuses_drift != state.model.reuses_drift)
        changed += ["duration"] * (model._length != state.model._length)
        changed += ["sigma"] * (not np.allclose(model.sigma, state.model.sigma, rtol=1e-5, atol=0))
        self._refuse(changed + ["rounds"] * (len(run["rounds"]) > (request.rounds or np.inf)))
        return _resumed(state, model, run, request.prior, self.path)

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
