"""Populations that grow, clones, and all the genes at once; with default settings.

    python examples/benchmarks/populations.py DATA
    python examples/benchmarks/populations.py DATA --parts moscot cellrank --seeds 0

DATA holds series.npz, growth.npz, lineages.npz and interferon.npz. The parts `moscot` and
`cellrank` need those packages, and run only if you name them.

The parts:
  growth      `growth="learn"`. Each row of the first snapshot sets out 16 times, and the weighted
              paths are scored by exact W1: its mean over the fitted times, and its value at time 2
              when that is left out. On the genes, the resting cluster is |x| < 0.7. A leg's growth
              is the other cluster's over the resting one's, and the row counts give the truth.
  clones      Day 4 to 6. Of the 113 clones that are seen on both days, 40 are known. Each cell of
              the others is scored by the squared distance from its fates to its clone's (Brier).
  interferon  Control to stimulated, on all 1,267 genes of one patient. The other patient's cells
              are scored by energy distance, and by the error of each cell type's mean. The rivals
              are fits in 30 principal components: decoded as they are, or with each row's detail.
  moscot      Its `TemporalProblem`, on the genes and the clones: balanced, and with tau_a = 0.95.
  cellrank    Its fate probabilities from our transition matrix, beside our own fates.
"""

import warnings
from pathlib import Path
from typing import Any

import harness
import jax.random as jr
import numpy as np
import ot
from scipy.spatial.distance import cdist

import fsbm_sde as fsbm

DRAWS, KNOWN_CLONES, RESTING = 16, 40, 0.7


def series(data: Path, name: str) -> list[np.ndarray]:
    with np.load(data / ("series.npz" if name == "genes" else "growth.npz")) as file:
        if name == "genes":
            return [file[f"gene_t{k}"] for k in range(5)]
        return [file["dyngen_x"][file["dyngen_t"] == k] for k in range(5)]


def weighted_w1(x: Any, weights: Any, y: np.ndarray) -> float:
    weights = np.float64(weights)
    return float(ot.emd2(weights / weights.sum(), [], cdist(x, y), numItermax=10**8))


def rests(x: Any) -> np.ndarray:
    return np.linalg.norm(x, axis=-1) < RESTING


def true_growth(sets: list[np.ndarray]) -> np.ndarray:
    return np.exp(np.diff([np.log(np.sum(~rests(x)) / np.sum(rests(x))) for x in sets]))


def growth(data: Path, name: str, seed: int) -> dict[str, float]:
    sets, options = series(data, name), {"key": jr.key(seed), "growth": "learn", "progress": False}
    (model, history), seconds = harness.timed(fsbm.fit_snapshots, sets, range(5), **options)
    starts = sets[0].repeat(DRAWS, axis=0)
    paths, weights = model.weighted_trajectories(starts, range(5), key=jr.key(seed))
    found = {"W1": np.mean([weighted_w1(paths[:, k], weights[:, k], sets[k]) for k in range(1, 5)])}
    if name == "genes":
        rates = [(np.asarray(model.growth_rate(x, k)), rests(x)) for k, x in enumerate(sets[:-1])]
        ours = [np.exp(rate[~still].mean() - rate[still].mean()) for rate, still in rates]
        found["worst growth"] = np.abs(ours / true_growth(sets) - 1).max()
        found["carried off"] = np.mean(~rests(paths[rests(starts), -1]))
    model, _ = fsbm.fit_snapshots(sets[:2] + sets[3:], [0, 1, 3, 4], **options)
    paths, weights = model.weighted_trajectories(starts, [2], key=jr.key(seed))
    found["W1 left out"] = weighted_w1(paths[:, 0], weights[:, 0], sets[2])
    return found | {"problems": len(history.problems), "seconds": seconds}


class Lineages:
    """The two days, the clones that are known, and the truth for the others."""

    def __init__(self, data: Path, seed: int):
        with np.load(data / "lineages.npz") as file:
            days = [file["day"] == day for day in (4, 6)]
            self.sets, clones, self.states = (
                [file[name][day] for day in days] for name in ("pca", "clone", "state")
            )
        known = np.random.default_rng(seed).permutation(np.intersect1d(*clones))[:KNOWN_CLONES]
        self.clones = [np.where(np.isin(each, known), each, -1) for each in clones]
        self.fates = self.states[1][:, None] == np.unique(self.states[1])
        self.is_scored = np.isin(clones[0], clones[1]) & (self.clones[0] < 0)
        sisters = clones[0][self.is_scored, None] == clones[1]
        self.truth = sisters / sisters.sum(1, keepdims=True) @ self.fates

    def brier(self, shares: np.ndarray) -> float:
        return float(np.mean(np.sum((shares[self.is_scored] - self.truth) ** 2, axis=1)))


def clones(data: Path, name: str, seed: int) -> dict[str, float]:
    cells, key = Lineages(data, seed), jr.key(seed)
    known = fsbm.Keypoints.from_clones(cells.sets, cells.clones) if name == "known" else None
    (model, history), seconds = harness.timed(
        fsbm.fit_snapshots, cells.sets, [4, 6], known, key=key, progress=False
    )
    score = cells.brier(model.label_shares(*cells.sets, cells.states[1], key=key).shares)
    constant = cells.brier(np.tile(cells.fates.mean(0), (len(cells.sets[0]), 1)))
    return {
        "Brier": score,
        "constant": constant,
        "problems": len(history.problems),
        "seconds": seconds,
    }


def interferon(data: Path, name: str, seed: int) -> dict[str, float]:
    with np.load(data / "interferon.npz") as file:
        counts, samples, types = np.float32(file["counts"]), file["sample"], file["cell_type"]
    totals = counts.sum(1, keepdims=True)
    genes, options = np.log1p(counts / totals * np.median(totals)), {"key": jr.key(seed)}
    groups = [samples == each for each in ("ctrl101", "stim101", "ctrl107", "stim107")]
    source, target, new, truth = (genes[group] for group in groups)

    def scores(rival: str, outputs: Any) -> dict[str, float]:
        outputs, (before, after) = np.asarray(outputs), (types[group] for group in groups[2:])
        misses = [
            np.linalg.norm(outputs[before == kind].mean(0) - truth[after == kind].mean(0))
            for kind in np.intersect1d(before, after)
        ]
        distance = 2 * fsbm.metrics.half_energy_distance(outputs, truth)
        return {f"{rival}: energy": distance, f"{rival}: means": np.mean(misses)}

    (model, history), seconds = harness.timed(fsbm.fit, source, target, progress=False, **options)
    found = {"seconds": seconds, "problems": len(history.problems)}
    found |= scores("ours", model.transport(new, **options))
    space = fsbm.latent.LinearLatent.fit(np.vstack([source, target]), 30)
    model, _ = fsbm.fit(space.encode(source), space.encode(target), progress=False, **options)
    decoded = space.decode(model.transport(space.encode(new), **options))
    detail = new - space.decode(space.encode(new))
    return found | scores("by hand", decoded) | scores("with detail", decoded + detail)


def as_anndata(sets: list[np.ndarray], **columns: Any) -> Any:
    import anndata

    day = np.arange(len(sets), dtype=float).repeat(list(map(len, sets)))
    adata = anndata.AnnData(np.vstack(sets), {"day": day, **columns})
    adata.obsm["X_pca"] = adata.X.copy()
    return adata


def moscot(data: Path, name: str, seed: int) -> dict[str, float]:
    from moscot.problems.time import TemporalProblem

    def plans(sets: list[np.ndarray]) -> list[np.ndarray]:
        problem = TemporalProblem(as_anndata(sets)).prepare("day", joint_attr="X_pca")
        solved = problem.solve(tau_a=1.0 if name == "balanced" else 0.95).solutions
        return [np.asarray(solved[k, k + 1].transport_matrix) for k in range(len(sets) - 1)]

    sets, cells = series(data, "genes"), Lineages(data, seed)
    found, seconds = harness.timed(plans, sets)
    resting, ours = np.float64(rests(sets[0])), []
    for plan, x in zip(found, sets, strict=False):
        masses = plan.sum(1)
        ours.append(masses[~rests(x)].mean() / masses[rests(x)].mean())
        resting = resting @ (plan / (masses[:, None] + 1e-30))
    (plan,) = plans(cells.sets)
    return {
        "worst growth": np.abs(ours / true_growth(sets) - 1).max(),
        "carried off": resting[~rests(sets[-1])].sum() / resting.sum(),
        "seconds on the genes": seconds,
        "Brier": cells.brier(plan / (plan.sum(1, keepdims=True) + 1e-30) @ cells.fates),
    }


def cellrank(data: Path, name: str, seed: int) -> dict[str, float]:
    from cellrank.estimators import GPCCA
    from cellrank.kernels import PrecomputedKernel

    known, key = Lineages(data, seed), jr.key(seed)
    adata = as_anndata(known.sets, state=np.hstack(known.states), clone=np.hstack(known.clones))
    cells = fsbm.cells.Cells.of(adata, "day", "X_pca", clone="clone")
    model, _ = cells.fit(key=key, progress=False)
    estimator = GPCCA(PrecomputedKernel(cells.transition_matrix(model, key=key), adata=adata))
    ends = adata.obs["state"].where(adata.obs["day"] == 1)
    estimator.set_terminal_states(ends.astype("category"))
    estimator.compute_fate_probabilities(solver="direct", use_petsc=False, show_progress_bar=False)
    ours, early = cells.fates(model, "state", key=key), slice(len(known.sets[0]))
    theirs = np.asarray(estimator.fate_probabilities[list(ours.columns)])
    return {
        "CellRank's Brier": known.brier(theirs[early]),
        "ours": known.brier(ours.to_numpy()[early]),
    }


PARTS = {
    "growth": (growth, ["genes", "dyngen"]),
    "clones": (clones, ["known", "none"]),
    "interferon": (interferon, ["all genes"]),
    "moscot": (moscot, ["balanced", "unbalanced"]),
    "cellrank": (cellrank, ["known"]),
}


def quietly(part: str, *arguments: Any) -> dict[str, float]:
    warnings.simplefilter("ignore")  # The tables count the problems.
    return PARTS[part][0](*arguments)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    harness.add_choices(parser, "--parts", PARTS, usual=("growth", "clones", "interferon"))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    for part in args.parts:
        harness.table(part.capitalize(), "case", "figures, for each seed")
        for name in PARTS[part][1]:
            runs = [harness.in_new_process(quietly, part, args.data, name, s) for s in args.seeds]
            cells = (f"{key} {', '.join(f'{run[key]:.3g}' for run in runs)}" for key in runs[0])
            harness.row(name, "; ".join(cells))


if __name__ == "__main__":
    main()
