"""Saves a fit after each round, and resumes it."""

import dataclasses
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import storage
from .._arrays.devices import hosts
from .._coupling.mapped import MappedCoupling
from .._matching.optimiser import first_update
from .._model.model import for_file, map_sdes
from .._model.user_code import OwnPart, array_leaves, restore
from .._objective.problem import example_point
from .._sde.population import live_drift
from .fit_state import State


def _digest(*trees: Any) -> str:
    """Of the trees' arrays, classes and plain values. Functions count by `_behaviour` instead."""
    text = re.sub(r" at 0x\w+", "", str(jax.tree.structure(trees)))
    text += repr([leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, str | int | float)])
    return storage.digest(text, {str(i): leaf for i, leaf in enumerate(array_leaves(trees))})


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
    inputs = np.zeros(settings.drift.input_vectors * dim, np.float32)
    plain = settings.plain_values() | {"columns": state.model.columns}
    del plain["rounds"]
    coupling = (settings.coupling, setup.source.coupled, setup.target.coupled)
    if isinstance(settings.coupling, MappedCoupling):  # The rest decides it, but for its rounding.
        coupling = (type(settings.coupling).__name__,)
    if state.model.scales is not None:
        plain["scales"] = _digest(state.model.scales)
    with jax.enable_x64(False):
        return {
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


def first_format(path: storage.FilePath) -> int:
    """The format in which the file's fit began, and whose defaults therefore continue it."""
    if not Path(path).expanduser().is_file():
        return storage.FORMAT_VERSION
    return storage.read(path).get("run", {}).get("first_format") or storage.version_of(path)


class Checkpoint:
    """One fit's checkpoint file."""

    def __init__(self, path: storage.FilePath, state: State):
        self.first_format = first_format(path)
        self.path, self.fingerprints = Path(path).expanduser(), fingerprints(state)
        folder = next(parent for parent in self.path.resolve().parents if parent.exists())
        if self.path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"`checkpoint` {path} cannot be written. Pass the path of a file.")

    def save(self, state: State) -> None:
        if jax.process_index() == hosts(state._setup.settings.mesh)[0]:
            run = {
                "fingerprints": self.fingerprints,
                "rounds": state.history.rounds,
                "first_format": self.first_format,
            }
            storage.write(self.path, {"model": for_file(state.model), "run": run})

    def resume(self, state: State) -> State:
        """The state that the file holds, or the same one if there is no file yet."""
        if not self.path.exists():
            return state
        contents, setup = storage.read(self.path), state._setup
        remedy = (
            "It is untouched. Pass another `checkpoint` path, or delete the file to start over."
        )
        if "run" not in contents:
            raise ValueError(f"{self.path} is a saved model and not a checkpoint. {remedy}")
        saved, rounds = contents["run"]["fingerprints"], contents["run"]["rounds"]
        changed = [name for name, value in saved.items() if self.fingerprints.get(name) != value]
        if len(rounds) > setup.settings.rounds:
            changed.append("rounds")
        if changed:
            raise ValueError(
                f"The checkpoint {self.path} comes from other data or settings: it differs in "
                f"{', '.join(f'`{name}`' for name in changed)}. {remedy}"
            )
        first = contents["model"].forward
        given = {
            "prior": setup.settings.problem.prior if isinstance(first.prior, OwnPart) else None,
            "network": setup.first_network if isinstance(first.learned.network, OwnPart) else None,
        }
        model = map_sdes(functools.partial(restore, given=given, path=self.path), contents["model"])
        return State(model, dataclasses.replace(state.history, rounds=rounds), setup)
