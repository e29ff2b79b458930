"""The pairing tasks: a ring of clusters, and real pairs of digits, cells, words and spectra."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA

import fsbm_sde as fsbm

from .run import Run

VIEWS = {"pix-fac": 40, "kar-zer": 80, "kar-fou": 80}
ASSAYS = {"snare": ("atac", "rna"), "scgem": ("rna", "met"), "cite": ("adt", "rna")}
USUAL_PAIRS = {"clusters": 32} | VIEWS | {"snare": 50, "scgem": 20, "cite": 60}
USUAL_PAIRS |= {"words-25": 25, "words-100": 100, "tablets": 30, "clones": 120}
HELD_OUT = 400
TEST_WORDS, COMMON_WORDS = 800, 3000


class Split(NamedTuple):
    """`error` scores outputs for the held-out inputs; it is FOSCTTM unless the task has its own."""

    source: np.ndarray
    target: np.ndarray
    known: tuple[np.ndarray, np.ndarray]
    held_out: tuple[np.ndarray, np.ndarray]
    own_error: Callable[[np.ndarray], float] | None = None

    def error(self, outputs: np.ndarray) -> float:
        if self.own_error is None:
            return fsbm.metrics.foscttm(outputs, self.held_out[1])
        return float(self.own_error(outputs))


def ring_places(radius: float) -> np.ndarray:
    angles = np.arange(8) * np.pi / 4
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def right_cluster(outputs: np.ndarray, partners: np.ndarray) -> float:
    """The share of the ring's outputs that lie nearest to their partner's cluster."""
    places = ring_places(8)
    reached, wanted = (((z[:, None] - places) ** 2).sum(2).argmin(1) for z in (outputs, partners))
    return float(np.mean(reached == wanted))


def _apart(x: np.ndarray, y: np.ndarray, pairs: int, rng: np.random.Generator) -> Split:
    """No unpaired sample has its partner on the other side."""
    held, known, rest = np.split(rng.permutation(len(x)), [HELD_OUT, HELD_OUT + pairs])
    ours, theirs = np.array_split(rest, 2)
    return Split(
        x[np.r_[known, ours]], y[np.r_[known, theirs]], (x[known], y[known]), (x[held], y[held])
    )


def _ring(pairs: int, rng: np.random.Generator) -> Split:
    cluster, offset = rng.integers(8, size=2000), 0.4 * rng.standard_normal((2000, 2))
    x, y = ring_places(4)[cluster] + offset, ring_places(8)[(cluster + 2) % 8] + offset
    return _apart(x, y, pairs, rng)


def digit_views(run: Run, task: str, raw: bool = False) -> list[np.ndarray]:
    """Two views of the same digits, each in 16 principal components unless `raw`."""
    views = [run.load("mfeat")[name].astype(np.float32) for name in task.split("-")]
    if raw:
        return views
    fit = fsbm.latent.LinearLatent.fit
    return [fit(view, 16, standardise=True, unit_spread=True).encode(view) for view in views]


def _unit_rows(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _cells(task: str, run: Run, pairs: int, rng: np.random.Generator, raw: bool) -> Split:
    """Every cell is seen on both sides, unpaired."""
    file = run.load("multiomics")
    x, y = views = [_unit_rows(file[f"{task}_{assay}"]) for assay in ASSAYS[task]]
    if not raw:
        width = min(view.shape[1] for view in views)
        x, y = (PCA(width, svd_solver="full").fit_transform(view) for view in views)
    known, held = np.split(rng.permutation(len(x)), [pairs])
    return Split(x, y[rng.permutation(len(y))], (x[known], y[known]), (x[held], y[held]))


def _words(run: Run, pairs: int, rng: np.random.Generator) -> Split:
    """The error is the share of words whose nearest English word is no listed translation."""
    file = run.load("words")
    spanish, english, listed = _unit_rows(file["es"]), _unit_rows(file["en"]), file["pairs"]
    common = rng.permutation(listed[listed[:, 0] < COMMON_WORDS])
    one_each = rng.permutation(common[np.unique(common[:, 0], return_index=True)[1]])
    held, known = one_each[:TEST_WORDS], one_each[TEST_WORDS : TEST_WORDS + pairs]
    right = set(map(tuple, listed))

    def error(outputs: np.ndarray) -> float:
        found = (outputs @ english.T).argmax(1)
        return float(np.mean([pair not in right for pair in zip(held[:, 0], found, strict=True)]))

    ends = [(spanish[rows[:, 0]], english[rows[:, 1]]) for rows in (known, held)]
    return Split(spanish, english, *ends, error)


def _tablets(run: Run, pairs: int, rng: np.random.Generator) -> Split:
    """The error is that of an assay which was calibrated on the target instrument."""
    file = run.load("tablets")
    assay = PLSRegression(3, scale=False).fit(file["Xcal1"], file["ycal"])
    ours, theirs = np.array_split(rng.permutation(len(file["ycal"])), 2)

    def error(outputs: np.ndarray) -> float:
        return np.sqrt(np.mean((assay.predict(outputs).ravel() - file["ytest"]) ** 2))

    known, held = (
        (file["Xtrans2"][:pairs], file["Xtrans1"][:pairs]),
        (file["Xtest2"], file["Xtest1"]),
    )
    return Split(file["Xcal2"][ours], file["Xcal1"][theirs], known, held, error)


def _clones(run: Run, pairs: int, rng: np.random.Generator) -> Split:
    """No cell of a held-out clone is seen. The error is the root mean squared distance."""
    file = run.load("clones")
    x, y, (i, j) = file["day2"], file["day4"], file["pairs"].T
    clone = file["day2_clone"][i]
    order = np.argsort(rng.permutation(clone.max() + 1)[clone])
    is_known = np.isin(clone, clone[order[:pairs]])
    source = x[~np.isin(file["day2_clone"], clone[~is_known])]
    target = y[~np.isin(file["day4_clone"], clone[~is_known])]
    known, held = ((x[i[rows]], y[j[rows]]) for rows in (is_known, ~is_known))

    def error(outputs: np.ndarray) -> float:
        return np.sqrt(np.mean(np.sum((outputs - held[1]) ** 2, axis=1)))

    return Split(source, target, known, held, error)


def split(run: Run, task: str, pairs: int | None = None, raw: bool = False) -> Split:
    """With `raw`, the digits and the cells keep their own columns, whose numbers differ."""
    rng, pairs = run.rng(), USUAL_PAIRS[task] if pairs is None else pairs
    if task == "clusters":
        return _ring(pairs, rng)
    if task in VIEWS:
        return _apart(*digit_views(run, task, raw), pairs, rng)
    if task in ASSAYS:
        return _cells(task, run, pairs, rng, raw)
    read = {"words": _words, "tablets": _tablets, "clones": _clones}[task.split("-")[0]]
    return read(run, pairs, rng)
