"""Several snapshots, traced lineages and conditions.

    python examples/benchmarks/snapshots.py DATA
    python examples/benchmarks/snapshots.py DATA --parts unseen --sets gulf --methods fit straight

DATA holds series.npz and mfeat.npz. The method OT-CFM needs `pip install torch POT` and
`pip install --no-deps torchcfm`; `ot_cfm.py` describes it.

The parts:
  unseen      Exact W1 at times left out. For the embryoid bodies and EMT, each inner time is left
              out in turn, and all cells of the time before are carried to it. For the Gulf and
              Lotka–Volterra the even times are fitted, and the first is carried to the odd ones.
  fitted      W1 at each later snapshot over its floor. Half of the rows of the first snapshot, at
              most 1,000, are carried all the way, and compared with as many rows. The floor takes
              the other half in their place. It is the mean over random halves.
  lineages    `tasks.branching_cells`, with 2,000 cells at each of five times. The error is the mean
              absolute one in the probability of a fate, for 300 new cells at time 0. The truth
              comes from 400 runs of each.
  conditions  The digits' kar → zer with the digit as condition, judged by a support vector machine
              on the target; and a simulated dose that is left out.
  speed       Cold fits of 3,000 simulated cells a snapshot, and of all the embryoid bodies, each
              in a new process.
"""

import dataclasses
import functools
import itertools
from pathlib import Path
from typing import Any

import harness
import jax
import jax.random as jr
import numpy as np
import ot
from scipy.spatial.distance import cdist
from sklearn.svm import SVC

import fsbm_sde as fsbm
from fsbm_sde.tasks import branching_cells

SETS = ("eb", "emt", "gulf", "lotka_volterra")
METHODS = ("fit", "straight", "OT-CFM")
DOSES, LEFT_OUT_DOSE = (0.0, 0.5, 1.0, 2.0, 2.5, 3.0), 1.5


def w1(x: Any, y: Any) -> float:
    return float(ot.emd2([], [], cdist(x, y), numItermax=10**8))


def load(data: Path, name: str) -> list[np.ndarray]:
    with np.load(data / "series.npz") as file:
        if name in file:
            return list(file[name])
        return [file[key] for key in sorted(file) if key.startswith(f"{name}_t")]


def fit(snapshots: Any, times: Any, seed: int, *args: Any, **options: Any) -> tuple[Any, Any]:
    return fsbm.fit_snapshots(snapshots, times, *args, key=jr.key(seed), progress=False, **options)


@functools.cache
def model_of(data: Path, name: str, times: tuple[int, ...], seed: int) -> fsbm.SnapshotModel:
    """Without its bends, it is what `smooth=False` gives."""
    return fit([load(data, name)[t] for t in times], times, seed)[0]


def unseen_error(method: str, data: Path, name: str, seed: int) -> float:
    sets = load(data, name)
    times, errors = np.arange(len(sets)), []
    if len(sets) > 5:
        splits = [(times[::2], 0, times[1::2])]
    else:
        splits = [(np.delete(times, t), t - 1, [t]) for t in times[1:-1]]
    for seen, start, unseen in splits:
        if method == "OT-CFM":
            import ot_cfm

            paths = ot_cfm.paths([sets[t] for t in seen], seen, start, unseen, seed)
        else:
            model = model_of(data, name, tuple(seen), seed)
            model = model if method == "fit" else dataclasses.replace(model, bends=None)
            paths = model.trajectories(sets[start], unseen, start=start, key=jr.key(100 + seed))
        errors += [w1(paths[:, k], sets[t]) for k, t in enumerate(unseen)]
    return float(np.mean(errors))


def over_floors(sets: list[np.ndarray], seed: int) -> tuple[list[float], int]:
    """Also the number of problems that the fit reported."""
    (model, history), rng, ratios = (
        fit(sets, range(len(sets)), seed),
        np.random.default_rng(seed),
        [],
    )
    paths = np.asarray(model.trajectories(sets[0], model.times[1:], key=jr.key(100 + seed)))
    for outputs, real in zip(paths.swapaxes(0, 1), sets[1:], strict=True):
        rows, both = min(len(real) // 2, len(outputs), 1000), []
        for _ in range(max(2000 // rows, 3)):
            halves = rng.permutation(real)
            ours = rng.permutation(outputs)[:rows]
            both.append([w1(x, halves[:rows]) for x in (ours, halves[rows : 2 * rows])])
        ratios.append(np.divide(*np.mean(both, axis=0)))
    return ratios, len(history.problems)


def cells(times: Any, rows: int, traced: int, seed: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Snapshots that share only their traced cells, and the tracks of those."""
    paths = branching_cells(traced + len(times) * (rows - traced), times, key=jr.key(1000 + seed))
    others = np.split(paths[traced:], len(times))
    return [np.vstack([paths[:traced, k], own[:, k]]) for k, own in enumerate(others)], paths[
        :traced
    ]


def fate_errors(share: float, seed: int) -> tuple[float, float]:
    """The error in a fate's probability, and how often the likelier fate is the true likelier."""
    times, keys = np.arange(5), jr.split(jr.key(2000 + seed), 3)
    snapshots, tracks = cells(times, 2000, round(share * 2000), seed)
    model = fit(snapshots, times, seed, tracks if len(tracks) else None)[0]
    x = branching_cells(300, [0], key=keys[0])[:, 0]
    truth = (
        (branching_cells(x.repeat(400, 0), [4], key=keys[1])[:, 0, 1] > 0).reshape(-1, 400).mean(1)
    )
    found = model.label_shares(x, snapshots[-1], snapshots[-1][:, 1] > 0, key=keys[2]).shares[:, 1]
    return float(np.abs(found - truth).mean()), float(np.mean((found > 0.5) == (truth > 0.5)))


def own_digits(data: Path, seed: int) -> list[float]:
    """The shares classified as their own digit: of real rows, and of outputs with and without."""
    with np.load(data / "mfeat.npz") as file:
        views, digits = [file[name].astype(np.float32) for name in ("kar", "zer")], file["label"]
    reduce = fsbm.latent.LinearLatent.fit
    x, y = (reduce(v, 16, standardise=True, unit_spread=True).encode(v) for v in views)
    held, ours, theirs = np.split(np.random.default_rng(seed).permutation(2000), [400, 1200])
    outputs, key = [y[held]], jr.key(seed)
    for conditions in ((digits[ours], digits[theirs]), None):
        model = fsbm.fit(x[ours], y[theirs], conditions=conditions, key=key, progress=False)[0]
        outputs.append(model.transport(x[held], condition=conditions and digits[held], key=key))
    judge = SVC().fit(y[theirs], digits[theirs])
    return [judge.score(z, digits[held]) for z in outputs]


def treated(doses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A dose moves the cells along a curve, widens them, and parts those that respond."""
    z = rng.standard_normal((len(doses), 2))
    first = (0.3 + 0.2 * doses) * z[:, 0] + 3 * np.sin(0.8 * doses)
    return np.c_[first, 0.4 * z[:, 1] + doses * (1 + 0.7 * (z[:, 0] > 0))]


def left_out_dose(seed: int) -> list[float]:
    """W1 to real cells at that dose: of other real ones, of ours, and of the nearest dose seen."""
    rng = np.random.default_rng(seed)
    doses, wanted = rng.choice(DOSES, (2, 3000)), np.full(1000, LEFT_OUT_DOSE)
    sides = (rng.standard_normal((3000, 2)), treated(doses[1], rng))
    model = fsbm.fit(*sides, conditions=tuple(doses), key=jr.key(seed), progress=False)[0]
    ours = model.transport(rng.standard_normal((1000, 2)), condition=wanted, key=jr.key(100 + seed))
    rivals, real = (treated(wanted, rng), ours, treated(wanted - 0.5, rng)), treated(wanted, rng)
    return [w1(x, real) for x in rivals]


def turned_cells(count: int, dim: int) -> list[np.ndarray]:
    """With noise in every column, and of slightly unequal sizes."""
    rng, snapshots = np.random.default_rng(0), cells(np.linspace(0, 4, count), 3000, 0, 0)[0]
    turn = np.linalg.qr(rng.standard_normal((dim, 4))).Q.T
    return [
        (x @ turn + 0.1 * rng.standard_normal((3000, dim)))[k:] for k, x in enumerate(snapshots)
    ]


def cold_fit(sets: list[np.ndarray]) -> tuple[float, int, int]:
    """Its seconds, compilations and problems."""
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    (_, history), seconds = harness.timed(fit, sets, range(len(sets)), 0)
    programs = sum(event.endswith("backend_compile_duration") for event in events)
    return seconds, programs, len(history.problems)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path)
    harness.add_choices(parser, "--parts", ("unseen", "fitted", "lineages", "conditions", "speed"))
    harness.add_choices(parser, "--sets", SETS)
    harness.add_choices(parser, "--methods", METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()

    def means(values: list[Any], digits: int = 3) -> list[str]:
        return [f"{mean:.{digits}f}" for mean in np.mean(values, axis=0)]

    if "unseen" in args.parts:
        harness.table("W1 at unseen times", "set", "method", "mean", "each seed")
        for name, method in itertools.product(args.sets, args.methods):
            errors = [[unseen_error(method, args.data, name, seed)] for seed in args.seeds]
            harness.row(name, method, *means(errors), ", ".join(f"{e[0]:.3f}" for e in errors))
    if "fitted" in args.parts:
        harness.table("W1 over its floor", "set", "each snapshot", "worst of any seed", "problems")
        for name in args.sets:
            ratios, problems = zip(
                *(over_floors(load(args.data, name), s) for s in args.seeds), strict=True
            )
            harness.row(name, ", ".join(means(ratios, 2)), f"{np.max(ratios):.2f}", sum(problems))
    if "lineages" in args.parts:
        harness.table("Fates", "traced", "error", "likelier fate right")
        for share in (0, 0.01, 0.05):
            harness.row(f"{share:.0%}", *means([fate_errors(share, seed) for seed in args.seeds]))
    if "conditions" in args.parts:
        harness.table("Classified as their own digit", "real", "with conditions", "without")
        harness.row(*means([own_digits(args.data, seed) for seed in args.seeds]))
        harness.table("W1 at a dose left out", "floor", "fit", "nearest dose")
        harness.row(*means([left_out_dose(seed) for seed in args.seeds]))
    if "speed" in args.parts:
        harness.table(
            "Cold fits", "cells", "snapshots", "dim", "seconds", "compilations", "problems"
        )
        tasks = [("simulated", turned_cells(*shape)) for shape in ((3, 5), (5, 5), (9, 5), (5, 50))]
        for name, sets in [*tasks, ("eb", load(args.data, "eb"))]:
            seconds, *counts = harness.in_new_process(cold_fit, sets)
            harness.row(name, len(sets), sets[0].shape[1], f"{seconds:.1f}", *counts)


if __name__ == "__main__":
    main()
