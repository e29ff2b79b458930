"""Where a fit's time goes, how near its loops are to bare ones, and how it compares with torchcfm.

    python examples/benchmarks/speed.py DATA
    python examples/benchmarks/speed.py --parts tasks ratios --tasks s-tunnel gaussians

DATA holds cite.npz and mfeat.npz, as for cells.py and pairing.py.

The parts:
  tasks       each task in a new process: a cold fit, then a warm one with another key. Compilation
              counts tracing and lowering too. It happens inside the phases, so a cold row's phases
              include it, and a warm row's show the work alone.
  ratios      simulation and matching against bare loops over the same network: see bare_loops.py
  torchcfm    time to our accuracy on the cells and the Gaussians: see torchcfm_peer.py

Everything runs on JAX's default device, so the same command measures a GPU; torchcfm stays on the
CPU, and memory is the host's.
"""

import importlib.util
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import bare_loops
import cells
import gaussians
import harness
import jax
import jax.random as jr
import opinions
import pairing_tasks
import torchcfm_peer

import fsbm_sde as fsbm

TASKS = ("s-tunnel", "cells", "gaussians", "pairing", "opinions")
PEER_TASKS = ("cells", "gaussians")
PHASES = ("splines", "matching", "simulation")


class Measured(NamedTuple):
    """The seconds and peak memory of the cold fit and any warm one, and the cold model's error."""

    fits: list[dict[str, float]]
    error: float | None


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


def prepare(name: str, data: Path) -> Callable[[int], tuple[fsbm.Model, fsbm.History]]:
    """The task's fit, as a function of the seed. The S-tunnel's routes are planned beforehand."""
    if name == "opinions":
        task = fsbm.tasks.opinions()
        return lambda seed: opinions.train("FSBM", task, seed)
    if name == "s-tunnel":
        crowd = fsbm.tasks.crowd()
        inputs, sigma = (crowd.source, crowd.target, crowd.routes(key=jr.key(2))), crowd.sigma
    elif name == "cells":
        days = cells.split(data, torchcfm_peer.DAY)
        inputs, sigma = (days.source, days.target), cells.SIGMA
    elif name == "gaussians":
        inputs, sigma = (gaussians.normal(-1, 50), gaussians.normal(1, 50)), 1.0
    else:
        split = pairing_tasks.split("kar-zer", data, pairing_tasks.USUAL_PAIRS["kar-zer"], 0)
        inputs, sigma = (split.source, split.target, fsbm.Keypoints.from_pairs(*split.known)), None
    return lambda seed: fsbm.fit(*inputs, key=jr.key(seed), sigma=sigma, progress=False)


def measure(name: str, data: Path, warm: bool, scored: bool) -> Measured:
    fit, clock, fits, models = prepare(name, data), CompilationClock(), [], []
    jax.clear_caches()  # Planning routes must not warm the fit.
    for seed in range(1 + warm):
        began = time.perf_counter()
        (model, history), total = harness.timed(fit, seed)
        phases = {"coupling": history.setup_seconds}
        phases |= {p: sum(r.seconds.get(p, 0.0) for r in history.rounds) for p in PHASES}
        other, compilation = total - sum(phases.values()), clock.seconds_since(began)
        seconds = {"total": total, "of which compilation": compilation, **phases, "other": other}
        fits.append(seconds | {"peak GB": harness.peak_gb()})
        models.append(model)
    if not scored:
        return Measured(fits, None)
    problem = torchcfm_peer.problem(name, data)
    outputs = models[0].trajectories(problem.inputs, [problem.time], key=jr.key(3))[:, 0]
    return Measured(fits, problem.error(outputs))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    harness.add_choices(parser, "--parts", ("tasks", "ratios", "torchcfm"))
    harness.add_choices(parser, "--tasks", TASKS)
    parser.add_argument("--cold-only", nargs="+", choices=TASKS, default=[], help="no warm fit")
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 50], help="of the ratios")
    parser.add_argument("--repeats", type=int, default=3, help="of the ratios; the best counts")
    parser.add_argument("--cap", type=float, default=60, help="torchcfm's seconds on a task")
    parser.add_argument("--ot-method", choices=("exact", "sinkhorn"), default="exact")
    args = parser.parse_args()

    timed = args.tasks if "tasks" in args.parts else []
    raced = [name for name in args.tasks if name in PEER_TASKS and "torchcfm" in args.parts]
    if args.data is None and {"cells", "pairing"} & {*timed, *raced}:
        parser.error("The cells and the pairing need the data folder. Pass it, or other `--tasks`.")
    if raced and importlib.util.find_spec("torchcfm") is None:
        print("Skipping torchcfm. It needs: pip install torch POT; pip install --no-deps torchcfm")
        raced = []

    results: dict[str, Measured] = {}
    for name in timed:
        warm = name not in args.cold_only
        results[name] = harness.in_new_process(measure, name, args.data, warm, name in raced)
        if name == timed[0]:
            harness.table("Seconds of a fit", "task", "run", *results[name].fits[0])
        for run, figures in zip(("cold", "warm"), results[name].fits, strict=False):
            harness.row(name, run, *(f"{value:.2f}" for value in figures.values()))
    if "ratios" in args.parts:
        harness.in_new_process(bare_loops.report, args.dims, args.repeats)
    if raced:
        harness.table("Against torchcfm", "task", *torchcfm_peer.COLUMNS)
    for name in raced:
        ours = results.get(name) or harness.in_new_process(measure, name, args.data, False, True)
        settings = (ours.error, ours.fits[0]["total"], args.cap, args.ot_method)
        harness.row(name, *harness.in_new_process(torchcfm_peer.race, name, args.data, *settings))


if __name__ == "__main__":
    main()
