"""The pairing tasks: a ring of clusters, and three pairs of views of handwritten digits."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import fsbm_sde as fsbm

VIEWS = {"pix-fac": 40, "kar-zer": 80, "kar-fou": 80}
USUAL_PAIRS = {"ring": 32} | VIEWS
HELD_OUT = 400


class Split(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    known: tuple[np.ndarray, np.ndarray]
    held_out: tuple[np.ndarray, np.ndarray]


def ring_places(radius: float) -> np.ndarray:
    angles = np.arange(8) * np.pi / 4
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def aligned(task: str, data: Path | None, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Both sides of 2,000 true pairs."""
    if task == "ring":
        cluster, offset = rng.integers(8, size=2000), 0.4 * rng.standard_normal((2000, 2))
        return ring_places(4)[cluster] + offset, ring_places(8)[(cluster + 2) % 8] + offset
    if data is None:
        raise SystemExit(f"The task {task} needs the folder that holds mfeat.npz.")
    views = [np.load(data / "mfeat.npz")[name] for name in task.split("-")]
    fit = fsbm.latent.LinearLatent.fit
    return tuple(fit(view, 16, standardise=True, unit_spread=True).encode(view) for view in views)


def split(task: str, data: Path | None, pairs: int, seed: int) -> Split:
    """No unpaired sample has its partner on the other side."""
    rng = np.random.default_rng(seed)
    x, y = aligned(task, data, rng)
    held, known, rest = np.split(rng.permutation(len(x)), [HELD_OUT, HELD_OUT + pairs])
    ours, theirs = np.array_split(rest, 2)
    return Split(
        x[np.r_[known, ours]], y[np.r_[known, theirs]], (x[known], y[known]), (x[held], y[held])
    )


def right_cluster(outputs: np.ndarray, partners: np.ndarray) -> float:
    """The share of the ring's outputs that lie nearest to their partner's cluster."""
    places = ring_places(8)
    reached, wanted = (((z[:, None] - places) ** 2).sum(2).argmin(1) for z in (outputs, partners))
    return float(np.mean(reached == wanted))
