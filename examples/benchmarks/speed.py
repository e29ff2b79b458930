"""Where a fit's time goes.

    python examples/benchmarks/speed.py s-tunnel gaussians-50
    python examples/benchmarks/speed.py day-3 kar-zer opinions-hold --data DATA

It takes any rows of tables.py that time one fit. Each runs in a new process: a cold fit, and then
the same again, warm. Compilation counts tracing and lowering too. It happens inside the phases, so
a cold row's phases include it, and a warm row's show the work alone. Much of it runs beside other
work. So may two rounds, and the phases then add up to more than the total.

Everything runs on JAX's default device, so the same command measures a GPU. Memory is the host's.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import jax
from cases import CASES
from cases.run import Run
from figures import MissingDataError

import fsbm_sde as fsbm

PHASES = ("splines", "matching", "simulation")


class CompilationClock:
    """Adds up JAX's tracing, lowering and compiling. Nested spans count once."""

    def __init__(self) -> None:
        self.spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_duration_secs_listener(self.listen)

    def listen(self, event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            now = time.perf_counter()
            self.spans.append((now - duration_secs, now))

    def seconds_since(self, moment: float) -> float:
        total = 0.0
        for start, end in sorted(self.spans):
            total += max(end - max(start, moment), 0)
            moment = max(moment, end)
        return total


class Profiled(Run):
    """Makes a case's timed call twice, prints both, and stops before any scoring."""

    def timed(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        clock = CompilationClock()
        jax.clear_caches()  # Planning routes must not warm the fit.
        for label in ("cold", "warm"):
            began = time.perf_counter()
            result, total = harness.timed(function, *args, **kwargs)
            if not isinstance(result, tuple) or not isinstance(history := result[-1], fsbm.History):
                sys.exit("This row does not time one fit. Choose another.")
            phases = [sum(r.seconds.get(p, 0.0) for r in history.rounds) for p in PHASES]
            seconds = [total, clock.seconds_since(began), history.setup_seconds, *phases]
            figures = (*seconds, history.check_seconds, harness.peak_gb())
            harness.row(label, *(f"{value:.2f}" for value in figures))
        raise StopIteration


def profile(name: str, data: Path | None) -> None:
    warnings.simplefilter("ignore", fsbm.FitWarning)
    harness.table(
        name, "run", "total", "of which compilation", "setup", *PHASES, "check", "peak GB"
    )
    try:
        CASES[name](Profiled(0, data))
    except MissingDataError as error:
        sys.exit(f"{name} needs {error}. Pass its folder as `--data`.")
    except StopIteration:
        return


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("rows", nargs="+", metavar="ROW", help="as `tables.py --help` lists them")
    parser.add_argument("--data", type=harness.data_folder, help="the folder of real data")
    args = parser.parse_args()
    if unknown := [name for name in args.rows if name not in CASES]:
        parser.error(f"No row is called {', '.join(unknown)}. `tables.py --help` lists them.")
    for name in args.rows:
        harness.in_new_process(profile, name, args.data)


if __name__ == "__main__":
    main()
