"""Where a fit's time goes, how near its loops are to bare ones, and how it compares with torchcfm.

    python examples/benchmarks/speed.py DATA
    python examples/benchmarks/speed.py --parts tasks ratios --tasks s-tunnel gaussians

DATA holds the files of cells.py, pairing.py, snapshots.py and dynamics.py.

The parts:
  tasks       each task in a new process: a cold fit, then a warm one with another key. Compilation
              counts tracing and lowering too. It happens inside the phases, so a cold row's phases
              include it, and a warm row's show the work alone. Much of it runs beside other work.
              So may two rounds, and the phases then add up to more than the total.
  host        the share of a fit's work that is outside its compiled loops, and so on the host.
              It is taken on one core of a Linux machine, and leaves out the compilation.
  ratios      simulation and matching against bare loops over the same network: see bare_loops.py
  torchcfm    time to our accuracy on the cells, eb and the Gaussians: see torchcfm_peer.py

Everything runs on JAX's default device, so the same command measures a GPU; torchcfm stays on the
CPU, and memory is the host's.
"""

import importlib.util
import os
import time
from pathlib import Path
from typing import Any

import bare_loops
import harness
import jax
import torchcfm_peer
from timed_fits import NEED_DATA, TASKS, USUAL, prepare

from fsbm_sde._arrays.compilation import HotLoop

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


def measure(name: str, data: Path, warm: bool) -> list[dict[str, float]]:
    """The seconds and peak memory of the cold fit, and of any warm one."""
    fit, clock, fits = prepare(name, data), CompilationClock(), []
    jax.clear_caches()  # Planning routes must not warm the fit.
    for seed in range(1 + warm):
        began = time.perf_counter()
        (_, history), total = harness.timed(fit, seed)
        phases = {"setup": history.setup_seconds}
        phases |= {p: sum(r.seconds.get(p, 0.0) for r in history.rounds) for p in PHASES}
        phases["check"] = history.check_seconds
        seconds = {"total": total, "of which compilation": clock.seconds_since(began), **phases}
        fits.append(seconds | {"peak GB": harness.peak_gb()})
    return fits


def host_share(name: str, data: Path) -> tuple[float, float]:
    """The seconds of a fit without its compilation, and the share of them outside its loops."""
    fit, call, spans = prepare(name, data), HotLoop.__call__, []

    def timed_call(*args: Any, **kwargs: Any) -> Any:
        began = time.perf_counter()
        result = jax.block_until_ready(call(*args, **kwargs))
        spans.append((began, time.perf_counter()))
        return result

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    HotLoop.__call__, clock, began = timed_call, CompilationClock(), time.perf_counter()
    total = harness.timed(fit, 0)[1]
    work = total - clock.seconds_since(began)
    clock.spans += spans
    return work, (total - clock.seconds_since(began)) / work


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parts = ["tasks", "ratios", "torchcfm"]
    harness.add_choices(parser, "--parts", [*parts, "host"], usual=parts)
    harness.add_choices(parser, "--tasks", [*TASKS, "eb"], usual=[*USUAL, "eb"])
    parser.add_argument("--cold-only", nargs="+", choices=TASKS, default=[], help="no warm fit")
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 50], help="of the ratios")
    parser.add_argument("--repeats", type=int, default=5, help="of the ratios; the best counts")
    parser.add_argument("--cap", type=float, default=75, help="torchcfm's seconds on a fit")
    parser.add_argument("--ot-method", choices=("exact", "sinkhorn"), default="exact")
    args = parser.parse_args()

    timed = [name for name in args.tasks if name in TASKS and "tasks" in args.parts]
    shared = [name for name in args.tasks if name in TASKS and "host" in args.parts]
    raced = [
        name for name in args.tasks if name in torchcfm_peer.METHODS and "torchcfm" in args.parts
    ]
    if args.data is None and (needy := {*NEED_DATA, "eb"} & {*timed, *shared, *raced}):
        parser.error(f"Pass the data folder, or leave {', '.join(sorted(needy))} out of `--tasks`.")
    if raced and importlib.util.find_spec("torchcfm") is None:
        print("Skipping torchcfm. It needs: pip install torch POT; pip install --no-deps torchcfm")
        raced = []

    for name in timed:
        fits = harness.in_new_process(measure, name, args.data, name not in args.cold_only)
        if name == timed[0]:
            harness.table("Seconds of a fit", "task", "run", *fits[0])
        for run, figures in zip(("cold", "warm"), fits, strict=False):
            harness.row(name, run, *(f"{value:.2f}" for value in figures.values()))
    if shared:
        harness.table("On the host", "task", "seconds on one core", "share on the host")
    for name in shared:
        seconds, share = harness.in_new_process(host_share, name, args.data)
        harness.row(name, f"{seconds:.1f}", f"{share:.0%}")
    if "ratios" in args.parts:
        harness.in_new_process(bare_loops.report, args.dims, args.repeats)
    for name in raced:
        torchcfm_peer.report(name, args.data, args.cap, args.ot_method)


if __name__ == "__main__":
    main()
