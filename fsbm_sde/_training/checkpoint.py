"""Saves a fit after each round, and resumes it."""

import dataclasses
import functools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import storage
from .._arrays.ambient import training_settings
from .._arrays.devices import hosts
from .._arrays.precision import without_exact_products
from .._coupling.mapped import MappedCoupling
from .._coupling.prior_coupling import HostPriorCoupling
from .._coupling.scaling import HostCoupling
from .._defaults.sizes import CPU_BATCH_SIZE
from .._matching.optimiser import first_update
from .._model.model import Model, for_file, map_sdes
from .._model.snapshots import SnapshotModel
from .._model.user_code import OwnPart, array_leaves, restore
from .._objective.problem import example_point
from .._sde.population import live_drift
from .fit_state import State
from .history import Round

_Join = Callable[[tuple[Model, ...]], SnapshotModel]

# The other digests decide these plans, but for their rounding.
_DECIDED_BY_THE_REST = (MappedCoupling, HostCoupling, HostPriorCoupling)


def _digest(*trees: Any) -> str:
    """Of the trees' arrays, classes and plain values. Functions count by `_behaviour` instead."""
    text = re.sub(r" at 0x\w+", "", str(jax.tree.structure(trees)))
    text += repr([leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, str | int | float)])
    return storage.digest(text, {str(i): leaf for i, leaf in enumerate(array_leaves(trees))})


_BEFORE_FORMAT_7 = dict.fromkeys(("weights", "conditions"), _digest([None, None]))


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a program closes over. Newer JAX leaves large ones out of its text."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (np.asarray(v.val) for v in equation.invars if np.ndim(getattr(v, "val", 0)))
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from _constants(parameter)


def _behaviour(function: Any, *arguments: Any) -> str:
    """Of what a function computes, closed-over numbers included, whatever its name or address."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
    # Lowered for one platform, so that a fit can move between a CPU and a GPU.
    program = traced.lower(lowering_platforms=("cpu",)).as_text()
    constants = list(_constants(traced.jaxpr))
    return _digest(arguments, constants, re.sub(r'@(?:"[^"]*"|[\w.$-]+)', "@", program))


def fingerprints(state: State) -> dict[str, str]:
    """A digest of each thing that decides the result. More `rounds` only continue it."""
    setup = state._setup
    settings, network = setup.settings, setup.first_network
    problem, dim = settings.problem, setup.source.samples.shape[1]
    point = example_point(problem, dim)
    conditioning, census = setup.source.conditioning, (setup.source.census, setup.target.census)
    size = settings.drift.input_vectors * dim + (conditioning.width if conditioning else 0)
    inputs = np.zeros(size, np.float32)
    plain = settings.plain_values() | {"columns": state.model.columns}
    del plain["rounds"]
    coupling = (settings.coupling, setup.source.coupled, setup.target.coupled)
    if isinstance(settings.coupling, _DECIDED_BY_THE_REST):
        coupling = (type(settings.coupling).__name__,)
    if "batch_size" in settings.reasons:  # The default follows the device, and a fit may move.
        plain["batch_size"] = CPU_BATCH_SIZE
    plain["closed_form"] = settings.tries_closed_form
    if state.model.scales is not None:
        plain["scales"] = _digest(state.model.scales)
    with training_settings(), without_exact_products():
        return {
            "weights": _digest([side.weights for side in census]),
            "conditions": _digest([side.conditions for side in census]),
            "source": _digest(setup.source.samples),
            "target": _digest(setup.target.samples),
            "keypoints": _digest(problem.keypoints),
            "held_out": _digest(setup.held_out),
            "sigma": _digest(problem.sigma),
            "sigma by column": _digest(settings.sigma),
            "key": _digest(setup.seed),
            "coupling": _digest(*coupling),
            "prior": _behaviour(live_drift, problem.prior, point.t, point.x[None]),
            "objective": _behaviour(lambda f, p: f(p), problem.objective, point),
            "network": _behaviour(lambda f, t, x: f(t, x), network, point.t, inputs),
            "optimiser": _behaviour(*first_update(settings.optimiser, network)),
        } | {name: repr(value) for name, value in plain.items()}


def first_format(path: storage.FilePath | None) -> int:
    """The format in which the file's fit began, and whose defaults therefore continue it."""
    if path is None or not Path(path).expanduser().is_file():
        return storage.FORMAT_VERSION
    return storage.read(path).get("run", {}).get("first_format") or storage.version_of(path)


def _resumed(state: State, model: Model, rounds: tuple[Round, ...], path: Path) -> State:
    setup = state._setup
    if (first := model.forward) is None:
        return state
    given = {
        "prior": setup.settings.problem.prior if isinstance(first.prior, OwnPart) else None,
        "network": setup.first_network if isinstance(first.learned.network, OwnPart) else None,
    }
    model = map_sdes(functools.partial(restore, given=given, path=path), model)
    return State(model, dataclasses.replace(state.history, rounds=rounds), setup)


class Checkpoint:
    """The checkpoint file of one fit; or of a series, whose `join` makes one model of its legs."""

    def __init__(self, path: storage.FilePath, states: list[State], join: _Join | None = None):
        self.first_format, self.join = first_format(path), join
        self.path, self.fingerprints = Path(path).expanduser(), list(map(fingerprints, states))
        if join is not None:
            self.fingerprints[0]["times"] = repr(join(()).times)
        folder = next(parent for parent in self.path.resolve().parents if parent.exists())
        if self.path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"`checkpoint` {path} cannot be written. Pass the path of a file.")

    def save(self, states: list[State], join: _Join | None = None) -> None:
        if jax.process_index() != hosts(states[0]._setup.settings.mesh)[0]:
            return
        models, join = tuple(for_file(state.model) for state in states), join or self.join
        runs = tuple(
            {"fingerprints": digests, "rounds": state.history.rounds}
            for digests, state in zip(self.fingerprints, states, strict=True)
        )
        model, run = (models[0], runs[0]) if join is None else (join(models), {"legs": runs})
        storage.write(self.path, {"model": model, "run": run | {"first_format": self.first_format}})

    def resume(self, states: list[State]) -> list[State]:
        """The states that the file holds, or the same ones if there is no file yet."""
        if not self.path.exists():
            return states
        contents = storage.read(self.path)
        remedy = (
            "It is untouched. Pass another `checkpoint` path, or delete the file to start over."
        )
        if "run" not in contents:
            raise ValueError(f"{self.path} is a saved model and not a checkpoint. {remedy}")
        runs = contents["run"].get("legs", [contents["run"]])
        if changed := self._changed(states, runs, is_series="legs" in contents["run"]):
            raise ValueError(
                f"The checkpoint {self.path} comes from other data or settings: it differs in "
                f"{', '.join(f'`{name}`' for name in dict.fromkeys(changed))}. {remedy}"
            )
        models = getattr(contents["model"], "legs", [contents["model"]])
        return [
            _resumed(state, model, run["rounds"], self.path)
            for state, model, run in zip(states, models, runs, strict=True)
        ]

    def _changed(self, states: list[State], runs: Sequence[dict], is_series: bool) -> list[str]:
        if len(runs) != len(states) or is_series != (self.join is not None):
            return ["snapshots"]
        changed = []
        for state, digests, run in zip(states, self.fingerprints, runs, strict=True):
            saved = _BEFORE_FORMAT_7 | run["fingerprints"]
            changed += [name for name, value in saved.items() if digests.get(name) != value]
            changed += ["rounds"] * (len(run["rounds"]) > state._setup.settings.rounds)
        return changed
