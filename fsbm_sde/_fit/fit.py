"""The front door: all the rounds, with a progress bar and a checkpoint."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from .._arrays.checks import warn
from .._arrays.devices import check_hosts_agree, map_in_order
from .._arrays.storage import FilePath
from .._arrays.threads import THREADS
from .._arrays.types import Data, Sampler
from .._data.keypoints import Keypoints
from .._defaults.options import Options, Request
from .._diagnostics.history import History
from .._model.model import Model
from .._model.snapshots import SnapshotModel
from .checkpoint import Checkpoint
from .rounds import State, check, step


class FitWarning(UserWarning):
    """One of `history.problems`: the fit finished, but its result is not what you asked for."""


class CheckpointError(OSError):
    """A checkpoint could not be written in mid-fit.

    Attributes:
        model: The model after the last finished round, which the file lacks.
        history: The record up to that round.
    """

    def __init__(self, error: OSError, model: Model | SnapshotModel, history: History):
        super().__init__(
            error.errno,
            f"The checkpoint could not be written: {error}\nThis exception's `model` and `history` "
            f"hold the {len(history.rounds)} finished rounds; at a prompt, it is `sys.last_value`. "
            "Save the model elsewhere, or mend the cause and call again to resume",
        )
        self.model, self.history = model, history


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during `fit`.

    Attributes:
        model: The model after the last finished round.
        history: The record up to that round.
    """

    def __init__(self, model: Model | SnapshotModel, history: History):
        super().__init__(
            f"Interrupted after {len(history.rounds)} finished rounds. This exception's `model` "
            "and `history` hold them; at a prompt, it is `sys.last_value`."
        )
        self.model, self.history = model, history


def _device_label(mesh: Mesh | None) -> str:
    devices = [jax.numpy.zeros(()).device] if mesh is None else list(mesh.devices)
    return (f"{len(devices)} × " if len(devices) > 1 else "") + devices[0].device_kind  # pyright: ignore[reportAttributeAccessIssue]


def _check_hosts(state: State) -> None:
    plan, control = state._plan, state._plan.problem.control
    sides = plan.problem.initial, plan.problem.terminal
    check_hosts_agree(
        plan.mesh,
        "Give each the whole data, the same key and options, and a checkpoint that all can read.",
        key=plan.key,
        source=plan.problem.initial.rows,
        target=plan.problem.terminal.rows,
        keypoints=control.keypoints,
        weights=[side.weights for side in sides],
        conditions=[side.conditions for side in sides],
        prior=(control.prior, plan.units.noise),
        options=(repr(state.history.settings), control.objective, plan.network),
        checkpoint=len(state.history.rounds),
    )


def run_rounds(states: list[State], save: Callable[[], None], progress: bool) -> None:
    """Finishes each fit, in place. The legs of a series run side by side."""
    for state in states:
        _check_hosts(state)
    total, mesh = sum(state.history.settings["rounds"] for state in states), states[0]._plan.mesh
    done = sum(len(state.history.rounds) for state in states)
    label = f"Fitting on {_device_label(mesh)}" if progress else None
    bar = tqdm(desc=label, total=total, initial=done, unit="round", disable=not progress)
    with bar:
        while waiting := [
            k for k, s in enumerate(states) if not s._plan.fitting.is_done(s.history.rounds)
        ]:
            now = sorted(waiting, key=lambda k: len(states[k].history.rounds))[:THREADS]
            for k, (state, record) in zip(
                now, map_in_order(step, [states[k] for k in now], mesh), strict=True
            ):
                states[k] = state
                bar.set_postfix(distance=f"{record.distance:.2g}", refresh=False)
            save()
            bar.update(len(now))
        bar.total = sum(len(state.history.rounds) for state in states)


@contextlib.contextmanager
def keeping_finished_rounds(
    write: Callable[..., None], so_far: Callable[[], tuple[Model | SnapshotModel, History]]
) -> Iterator[Callable[..., None]]:
    """Yields a function that saves. If that fails, or on Ctrl-C, the error holds the model."""

    def save(**fields: Any) -> None:
        try:
            write(**fields)
        except OSError as error:
            model, history = so_far()
            raise CheckpointError(error, dataclasses.replace(model, **fields), history) from error

    try:
        yield save
    except KeyboardInterrupt:
        raise FitInterrupted(*so_far()) from None


def warn_of_problems(history: History) -> None:
    for problem in history.problems:
        warn(problem, FitWarning)


def fit(
    source: Data | Sampler,
    target: Data | Sampler,
    keypoints: Keypoints | None = None,
    *,
    key: PRNGKeyArray,
    checkpoint: FilePath | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> tuple[Model, History]:
    """Learns the SDEs that carry `source` to `target` and back.

    Without keypoints it solves the Schrödinger bridge: in closed form if it can, or else by DSBM.

    Args:
        source: Samples as (n, dim), or a sampler `(key, n) -> (n, dim)`.
        target: The same for the other side. Its length may differ.
        keypoints: Known pairs or routes.
        key: Seeds everything.
        checkpoint: A file that is saved after each round, and resumed if it exists.
        progress: Whether to show a progress bar.
        **options: `sigma`, `prior` and the rest of `Options`.

    Returns:
        The model, and a record of the fit that says what was chosen and whether it worked.

    Warns:
        FitWarning: Once for each of `history.problems`.

    Raises:
        ValueError: For bad input, before any training.
        DivergenceError: If the fit diverges.
        FitInterrupted: On Ctrl-C. It holds the last finished round.
        CheckpointError: If a round cannot be saved. It holds that round.
    """
    file = Checkpoint(checkpoint)
    states = [file.begin((source, target, keypoints), Request.of(options), key)]
    write = functools.partial(file.save, states)
    with keeping_finished_rounds(write, lambda: (states[0].model, states[0].history)) as save:
        run_rounds(states, save, progress)
        history = check(states[0])
    warn_of_problems(history)
    return states[0].model, history
