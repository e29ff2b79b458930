"""The front door: all the rounds, with a progress bar and a checkpoint."""

import warnings
from typing import Unpack

import jax
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from .._arrays.devices import check_hosts_agree
from .._arrays.storage import FORMAT_VERSION, FilePath
from .._arrays.types import Data, Sampler
from .._defaults.options import Options
from .._model.model import Model
from .._paths.keypoints import Keypoints
from .check import check
from .checkpoint import Checkpoint, first_format
from .fit_state import State
from .history import History
from .round import step
from .start import first_state


class FitWarning(UserWarning):
    """One of `history.problems`: the fit finished, but its result is not what you asked for."""


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during `fit`.

    Attributes:
        model: The model after the last finished round.
        history: The record up to that round.
    """

    def __init__(self, model: Model, history: History):
        super().__init__(
            f"Interrupted after {len(history.rounds)} finished rounds. This exception's `model` "
            "and `history` hold them; at a prompt, it is `sys.last_value`."
        )
        self.model, self.history = model, history


def _device_label(state: State) -> str:
    mesh = state._setup.settings.mesh
    devices = [jax.numpy.zeros(()).device] if mesh is None else list(mesh.devices)
    return (f"{len(devices)} × " if len(devices) > 1 else "") + devices[0].device_kind  # pyright: ignore[reportAttributeAccessIssue]


def _check_hosts(state: State) -> None:
    setup = state._setup
    check_hosts_agree(
        setup.settings.mesh,
        "Give each the whole data, the same key, and a checkpoint path that all can read.",
        key=setup.seed,
        source=setup.source.samples,
        target=setup.target.samples,
        checkpoint=len(state.history.rounds),
    )


def _is_finished(state: State) -> bool:
    settings, done = state._setup.settings, len(state.history.rounds)
    may_stop = settings.watches_pairing and settings.stops_when_settled and done >= 2
    return done >= settings.rounds or (may_stop and not state.history.unsettled)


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

    Without keypoints this is DSBM, and solves the Schrödinger bridge.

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
    """
    defaults = FORMAT_VERSION if checkpoint is None else first_format(checkpoint)
    state = first_state(source, target, keypoints, key, options, defaults)
    file = None if checkpoint is None else Checkpoint(checkpoint, state)
    state = state if file is None else file.resume(state)
    _check_hosts(state)
    rounds, done = state._setup.settings.rounds, len(state.history.rounds)
    label = f"Fitting on {_device_label(state)}" if progress else None
    with tqdm(desc=label, total=rounds, initial=done, unit="round", disable=not progress) as bar:
        try:
            while not _is_finished(state):
                state, record = step(state)
                if file is not None:
                    file.save(state)
                bar.set_postfix(distance=f"{record.distance:.2g}", refresh=False)
                bar.update()
        except KeyboardInterrupt:
            raise FitInterrupted(state.model, state.history) from None
        bar.total = len(state.history.rounds)
    history = check(state)
    for problem in history.problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return state.model, history
