"""Populations that grow, clones, and all the genes at once; with default settings.

growth       `growth="learn"`. Each row of the first snapshot sets out 16 times, and the weighted
             paths are scored by exact W1: its mean over the fitted times, and its value at time 2
             when that is left out. On the genes, the resting cluster is |x| < 0.7. A leg's growth
             is the other cluster's over the resting one's, and the row counts give the truth.
fates        Day 4 to 6. Of the 113 clones that are seen on both days, 40 are known. Each cell of
             the others is scored by the squared distance from its fates to its clone's (Brier).
wide         Control to stimulated, on all 1,267 genes of one patient. The other patient's cells
             are scored by energy distance, and by the error of each cell type's mean. The rivals
             are fits in 30 principal components: decoded as they are, or with each row's detail.
cell-peers   moscot's `TemporalProblem` on the genes and the clones, balanced and with tau_a = 0.95;
             and CellRank's fates from our transition matrix. They need those two packages.
"""

from functools import partial
from typing import Any

import numpy as np
from figures import Figure, Figures

import fsbm_sde as fsbm

from .run import Run, Tables, w1
from .series import read_series

DRAWS, KNOWN_CLONES, RESTING = 16, 40, 0.7


def rests(x: Any) -> np.ndarray:
    return np.linalg.norm(x, axis=-1) < RESTING


def true_growth(sets: list[np.ndarray]) -> np.ndarray:
    return np.exp(np.diff([np.log(np.sum(~rests(x)) / np.sum(rests(x))) for x in sets]))


class Lineages:
    """The two days, the clones that are known, and the truth for the others."""

    def __init__(self, run: Run):
        file = run.load("lineages")
        days = [file["day"] == day for day in (4, 6)]
        self.sets, clones, self.states = (
            [file[name][day] for day in days] for name in ("pca", "clone", "state")
        )
        known = run.rng().permutation(np.intersect1d(*clones))[:KNOWN_CLONES]
        self.clones = [np.where(np.isin(each, known), each, -1) for each in clones]
        self.fates = self.states[1][:, None] == np.unique(self.states[1])
        self.is_scored = np.isin(clones[0], clones[1]) & (self.clones[0] < 0)
        sisters = clones[0][self.is_scored, None] == clones[1]
        self.truth = sisters / sisters.sum(1, keepdims=True) @ self.fates

    def brier(self, shares: np.ndarray) -> float:
        return float(np.mean(np.sum((shares[self.is_scored] - self.truth) ** 2, axis=1)))


def as_anndata(sets: list[np.ndarray], **columns: Any) -> Any:
    import anndata

    day = np.arange(len(sets), dtype=float).repeat(list(map(len, sets)))
    adata = anndata.AnnData(np.vstack(sets), {"day": day, **columns})
    adata.obsm["X_pca"] = adata.X.copy()
    return adata


def growth(run: Run, name: str) -> Figures:
    sets, options = read_series(run, name), {"key": run.key, "growth": "learn", "progress": False}
    model, history = run.timed(fsbm.fit_snapshots, sets, range(5), **options)
    starts = sets[0].repeat(DRAWS, axis=0)
    paths, weights = model.weighted_trajectories(starts, range(5), key=run.key)
    fitted = np.mean([w1(paths[:, k], sets[k], weights[:, k]) for k in range(1, 5)])
    found = {"W1 at the fitted times": Figure(fitted)}
    if name == "gene":
        rates = [(np.asarray(model.growth_rate(x, k)), rests(x)) for k, x in enumerate(sets[:-1])]
        ours = [np.exp(rate[~still].mean() - rate[still].mean()) for rate, still in rates]
        found["growth ÷ true"] = Figure(ours / true_growth(sets), ideal=1)
        found["carried off"] = Figure(np.mean(~rests(paths[rests(starts), -1])))
    model, _ = fsbm.fit_snapshots(sets[:2] + sets[3:], [0, 1, 3, 4], **options)
    paths, weights = model.weighted_trajectories(starts, [2], key=run.key)
    found["W1 at the time left out"] = Figure(w1(paths[:, 0], sets[2], weights[:, 0]))
    return found | {"problems": len(history.problems)}


def fates(run: Run, has_clones: bool) -> Figures:
    cells = Lineages(run)
    known = fsbm.Keypoints.from_clones(cells.sets, cells.clones) if has_clones else None
    model, _ = run.timed(fsbm.fit_snapshots, cells.sets, [4, 6], known, key=run.key, progress=False)
    shares = model.label_shares(*cells.sets, cells.states[1], key=run.key).shares
    constant = np.tile(cells.fates.mean(0), (len(cells.sets[0]), 1))
    return {"Brier": Figure(cells.brier(shares)), "a constant's": cells.brier(constant)}


def interferon(run: Run, by_hand: bool = False, keeps_detail: bool = False) -> Figures:
    file = run.load("interferon")
    counts, types = np.float32(file["counts"]), file["cell_type"]
    totals = counts.sum(1, keepdims=True)
    genes = np.log1p(counts / totals * np.median(totals))
    groups = [file["sample"] == each for each in ("ctrl101", "stim101", "ctrl107", "stim107")]
    source, target, new, truth = (genes[group] for group in groups)
    if by_hand:
        space = fsbm.latent.LinearLatent.fit(np.vstack([source, target]), 30)
        model, _ = run.fit(space.encode(source), space.encode(target))
        outputs = space.decode(model.transport(space.encode(new), key=run.key))
        outputs = outputs + keeps_detail * (new - space.decode(space.encode(new)))
    else:
        outputs = np.asarray(run.fit(source, target)[0].transport(new, key=run.key))
    before, after = (types[group] for group in groups[2:])
    misses = [
        np.linalg.norm(outputs[before == kind].mean(0) - truth[after == kind].mean(0))
        for kind in np.intersect1d(before, after)
    ]
    return {
        "energy distance": Figure(2 * fsbm.metrics.half_energy_distance(outputs, truth)),
        "error of the types' means": Figure(np.mean(misses)),
    }


def moscot(run: Run, tau: float) -> Figures:
    from moscot.problems.time import TemporalProblem

    def plans(sets: list[np.ndarray]) -> list[np.ndarray]:
        problem = TemporalProblem(as_anndata(sets)).prepare("day", joint_attr="X_pca")
        solved = problem.solve(tau_a=tau).solutions
        return [np.asarray(solved[k, k + 1].transport_matrix) for k in range(len(sets) - 1)]

    sets, cells = read_series(run, "gene"), Lineages(run)
    found = run.timed(plans, sets)
    resting, ours = np.float64(rests(sets[0])), []
    for plan, x in zip(found, sets, strict=False):
        masses = plan.sum(1)
        ours.append(masses[~rests(x)].mean() / masses[rests(x)].mean())
        resting = resting @ (plan / (masses[:, None] + 1e-30))
    (plan,) = plans(cells.sets)
    return {
        "worst growth": np.abs(ours / true_growth(sets) - 1).max(),
        "carried off": resting[~rests(sets[-1])].sum() / resting.sum(),
        "Brier": cells.brier(plan / (plan.sum(1, keepdims=True) + 1e-30) @ cells.fates),
    }


def cellrank(run: Run) -> Figures:
    from cellrank.estimators import GPCCA
    from cellrank.kernels import PrecomputedKernel

    known, key = Lineages(run), run.key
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
        "Brier": known.brier(ours.to_numpy()[early]),
    }


TABLES: Tables = {
    "growth": {f"growth-{name}": partial(growth, name=name) for name in ("gene", "dyngen")},
    "fates": {
        "fates-clones": partial(fates, has_clones=True),
        "fates-no-clones": partial(fates, has_clones=False),
    },
    "wide": {
        "interferon": interferon,
        "interferon-30": partial(interferon, by_hand=True),
        "interferon-30-detail": partial(interferon, by_hand=True, keeps_detail=True),
    },
    "cell-peers": {
        "moscot-balanced": partial(moscot, tau=1.0),
        "moscot-unbalanced": partial(moscot, tau=0.95),
        "cellrank": cellrank,
    },
}
