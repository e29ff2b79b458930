"""Several snapshots, traced lineages and conditions.

snapshots     Exact W1 at times left out. For the embryoid bodies and EMT, each inner time is left
              out in turn, and all cells of the time before are carried to it. For the Gulf and
              Lotka–Volterra the even times are fitted, and the first is carried to the odd ones.
              "Straight" is `smooth=False`.
ot-cfm        The same for torchcfm's OT-CFM, which ot_cfm.py describes. It needs
              `pip install torch POT` and `pip install --no-deps torchcfm`.
fitted        W1 at each later snapshot over its floor. Half of the rows of the first snapshot, at
              most 1,000, are carried all the way, and compared with as many rows. The floor takes
              the other half in their place. It is the mean over random halves.
lineages      `tasks.branching_cells`, with 2,000 cells at each of five times, of which some are
              traced. The error is the mean absolute one in the probability of a fate, for 300 new
              cells at time 0. The truth comes from 400 runs of each.
conditions    The digits' kar → zer with the digit as condition, judged by a support vector machine
              on the target; and a simulated dose that is left out.
series-sizes  Cold fits of 3,000 simulated cells a snapshot.
"""

from functools import partial
from typing import Any

import jax.random as jr
import numpy as np
from figures import Figure, Figures
from sklearn.svm import SVC

import fsbm_sde as fsbm
from fsbm_sde.tasks import branching_cells

from .pair_sets import digit_views
from .run import Run, Tables, w1

SETS = {"eb": "eb", "emt": "emt", "gulf": "gulf", "lotka-volterra": "lotka_volterra"}
DOSES, LEFT_OUT_DOSE = (0.0, 0.5, 1.0, 2.0, 2.5, 3.0), 1.5


def read_series(run: Run, name: str) -> list[np.ndarray]:
    if name == "dyngen":
        file = run.load("growth")
        return [file["dyngen_x"][file["dyngen_t"] == k] for k in range(5)]
    file = run.load("series")
    if name in file:
        return list(file[name])
    return [file[key] for key in sorted(file) if key.startswith(f"{name}_t")]


def fit(run: Run, *data: Any, **options: Any) -> tuple[fsbm.SnapshotModel, fsbm.History]:
    return fsbm.fit_snapshots(*data, key=run.key, progress=False, **options)


def splits(count: int) -> list[tuple[np.ndarray, int, Any]]:
    """The times that a fit sees, the one from which it sets out, and those that score it."""
    times = np.arange(count)
    if count > 5:
        return [(times[::2], 0, times[1::2])]
    return [(np.delete(times, t), t - 1, [t]) for t in times[1:-1]]


def unseen_error(sets: list[np.ndarray], paths: list[Any]) -> Figures:
    errors = [
        w1(own[:, k], sets[t])
        for own, (_, _, unseen) in zip(paths, splits(len(sets)), strict=True)
        for k, t in enumerate(unseen)
    ]
    return {"W1": Figure(np.mean(errors))}


def unseen_times(run: Run, name: str, **options: Any) -> Figures:
    sets, key = read_series(run, name), jr.key(100 + run.seed)

    def fit_and_carry(seen: np.ndarray, start: int, unseen: Any) -> Any:
        model, _ = fit(run, [sets[t] for t in seen], seen, **options)
        return model.trajectories(sets[start], unseen, start=start, key=key)

    paths = run.timed(lambda: [fit_and_carry(*split) for split in splits(len(sets))])
    return unseen_error(sets, paths)


def by_ot_cfm(run: Run, name: str) -> Figures:
    from . import ot_cfm

    sets = read_series(run, name)
    paths = [
        ot_cfm.paths([sets[t] for t in seen], seen, start, unseen, run.seed)
        for seen, start, unseen in splits(len(sets))
    ]
    return unseen_error(sets, paths)


def fitted_times(run: Run, name: str) -> Figures:
    sets, rng, ratios = read_series(run, name), run.rng(), []
    model, history = run.timed(fit, run, sets, range(len(sets)))
    paths = np.asarray(model.trajectories(sets[0], model.times[1:], key=jr.key(100 + run.seed)))
    for outputs, real in zip(paths.swapaxes(0, 1), sets[1:], strict=True):
        rows, both = min(len(real) // 2, len(outputs), 1000), []
        for _ in range(max(2000 // rows, 3)):
            halves, ours = rng.permutation(real), rng.permutation(outputs)[:rows]
            both.append([w1(x, halves[:rows]) for x in (ours, halves[rows : 2 * rows])])
        ratios.append(np.divide(*np.mean(both, axis=0)))
    return {"W1 ÷ floor": Figure(ratios), "problems": len(history.problems)}


def cells(times: Any, rows: int, traced: int, seed: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Snapshots that share only their traced cells, and the tracks of those."""
    paths = branching_cells(traced + len(times) * (rows - traced), times, key=jr.key(1000 + seed))
    others = np.split(paths[traced:], len(times))
    return [np.vstack([paths[:traced, k], own[:, k]]) for k, own in enumerate(others)], paths[
        :traced
    ]


def treated(doses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A dose moves the cells along a curve, widens them, and parts those that respond."""
    z = rng.standard_normal((len(doses), 2))
    first = (0.3 + 0.2 * doses) * z[:, 0] + 3 * np.sin(0.8 * doses)
    return np.c_[first, 0.4 * z[:, 1] + doses * (1 + 0.7 * (z[:, 0] > 0))]


def turned_cells(count: int, dim: int) -> list[np.ndarray]:
    """With noise in every column, and of slightly unequal sizes."""
    rng, snapshots = np.random.default_rng(0), cells(np.linspace(0, 4, count), 3000, 0, 0)[0]
    turn = np.linalg.qr(rng.standard_normal((dim, 4))).Q.T
    return [
        (x @ turn + 0.1 * rng.standard_normal((3000, dim)))[k:] for k, x in enumerate(snapshots)
    ]


def lineages(run: Run, traced: int) -> Figures:
    times, keys = np.arange(5), jr.split(jr.key(2000 + run.seed), 3)
    sets, tracks = cells(times, 2000, traced, run.seed)
    model, _ = run.timed(fit, run, sets, times, tracks if traced else None)
    x = branching_cells(300, [0], key=keys[0])[:, 0]
    ends = branching_cells(x.repeat(400, 0), [4], key=keys[1])[:, 0, 1]
    truth = (ends > 0).reshape(-1, 400).mean(1)
    found = model.label_shares(x, sets[-1], sets[-1][:, 1] > 0, key=keys[2]).shares[:, 1]
    return {
        "error of a fate": Figure(np.abs(found - truth).mean()),
        "likelier fate right": Figure(np.mean((found > 0.5) == (truth > 0.5)), ideal=1),
    }


def own_digits(run: Run, conditioned: bool) -> Figures:
    (x, y), digits = digit_views(run, "kar-zer"), run.load("mfeat")["label"]
    held, ours, theirs = np.split(run.rng().permutation(2000), [400, 1200])
    conditions = (digits[ours], digits[theirs]) if conditioned else None
    model, _ = run.fit(x[ours], y[theirs], conditions=conditions)
    outputs = model.transport(x[held], condition=conditions and digits[held], key=run.key)
    judge = SVC().fit(y[theirs], digits[theirs])
    return {
        "taken for their own digit": Figure(judge.score(outputs, digits[held]), ideal=1),
        "real rows": judge.score(y[held], digits[held]),
    }


def left_out_dose(run: Run) -> Figures:
    rng, key = run.rng(), jr.key(100 + run.seed)
    doses, wanted = rng.choice(DOSES, (2, 3000)), np.full(1000, LEFT_OUT_DOSE)
    sides = (rng.standard_normal((3000, 2)), treated(doses[1], rng))
    model, _ = run.fit(*sides, conditions=tuple(doses))
    ours = model.transport(rng.standard_normal((1000, 2)), condition=wanted, key=key)
    again, nearest, real = (treated(dose, rng) for dose in (wanted, wanted - 0.5, wanted))
    return {
        "W1": Figure(w1(ours, real)),
        "floor": w1(again, real),
        "nearest dose": w1(nearest, real),
    }


def series_size(run: Run, count: int, dim: int) -> Figures:
    _, history = run.timed(fit, run, turned_cells(count, dim), range(count))
    return {"problems": len(history.problems)}


TABLES: Tables = {
    "snapshots": {
        label + method: partial(unseen_times, name=name, **options)
        for label, name in SETS.items()
        for method, options in {"": {}, "-straight": {"smooth": False}}.items()
    },
    "ot-cfm": {f"{label}-ot-cfm": partial(by_ot_cfm, name=name) for label, name in SETS.items()},
    "fitted": {f"{label}-fitted": partial(fitted_times, name=name) for label, name in SETS.items()},
    "lineages": {f"traced-{count}": partial(lineages, traced=count) for count in (0, 20, 100)},
    "conditions": {
        "digits-labelled": partial(own_digits, conditioned=True),
        "digits-unlabelled": partial(own_digits, conditioned=False),
        "dose": left_out_dose,
    },
    "series-sizes": {
        f"series-{count}x{dim}": partial(series_size, count=count, dim=dim)
        for count, dim in ((3, 5), (5, 5), (9, 5), (5, 50))
    },
}
