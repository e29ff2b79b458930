"""Runs one seed of one case in a new process, on the library in a folder of your choice.

That process imports the main script again, so a script imports `cases` only inside its functions.
"""

import functools
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import harness
from figures import Figures

CHECKOUT = Path(__file__).resolve().parents[2]


class Measured(NamedTuple):
    """`seconds` are those of a cold fit; None for a rival that is not timed."""

    figures: Figures
    seconds: float | None


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """It is removed when the command ends."""
    return tempfile.TemporaryDirectory()


def measure(
    name: str, seed: int, data: Path | None, library: Path = CHECKOUT, only_time: bool = False
) -> Measured:
    """`library` is the folder that holds `fsbm_sde`. With `only_time`, nothing is scored."""
    folders = (data, Path(_scratch().name))
    return harness.in_new_process(_measure, name, seed, folders, library, only_time)


def _measure(name: str, seed: int, folders: tuple, library: Path, only_time: bool) -> Measured:
    sys.path.insert(0, str(library))
    from cases import CASES
    from cases.run import Run

    import fsbm_sde as fsbm

    class TimeOnly(Run):
        def timed(self, *args: Any, **kwargs: Any) -> Any:
            super().timed(*args, **kwargs)
            raise StopIteration

    if not Path(fsbm.__file__).is_relative_to(library):
        raise RuntimeError(f"fsbm_sde came from {fsbm.__file__}, and not from {library}.")
    warnings.simplefilter("ignore", fsbm.FitWarning)  # The cases count the problems.
    warnings.simplefilter("ignore", fsbm.ExtrapolationWarning)  # Some start elsewhere on purpose.
    run = (TimeOnly if only_time else Run)(seed, *folders)
    try:
        return Measured(CASES[name](run), run.seconds)
    except StopIteration:
        return Measured({}, run.seconds)
