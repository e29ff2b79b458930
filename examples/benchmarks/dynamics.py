"""Priors that are learned, and priors beside keypoints, with default settings.

    python examples/benchmarks/dynamics.py DATA
    python examples/benchmarks/dynamics.py DATA --parts duffing --cases right+routes --seeds 0

DATA holds dynamics.npz, alanine.npz and woodcock.npz. Duffing's oscillator needs none of them.

The parts:
  duffing    dx = 2v dt and dv = 2(x − x³ − 0.3v) dt, with σ = 0.25, from N(0, 0.7² I). The fit gets
             2,000 rows a side and 60 true routes, or their ends. The score is the path energy score
             on 300 further routes. The slow prior is 0.7 times the right one.
  snapshots  `learn_prior` and then `fit_snapshots`. A family begins with each constant, and the
             noise, off by a factor of two. Paths set out from the first snapshot, and are scored by
             exact W2: its mean half way between the snapshots, and its value one leg past the last.
             "pbmc-none" has no prior, and so no forecast.
  alanine    A prior from the first 10,000 frames. The bridge joins the ends of those windows of
             20 ps in the first half that lead from β to α. The others score it by W1 on the torus,
             at 5, 10 and 15 ps, on 1,500 rows. The floor takes the first half's own windows.
  woodcock   1,000 birds from the abundance of every third week in spring, or every second in fall,
             and the weekly tracks of 40 tagged birds. The other tagged birds give the path energy
             score, in km. Copying moves one of the 8 tracks that start nearest onto a start.
"""

import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import harness
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import ot
from scipy.spatial.distance import cdist

import fsbm_sde as fsbm

DRAWS = 16
DUFFING = ["right", "right+routes", "right+pairs", "slow", "slow+routes", "none+routes"]
SERIES = ["lv", "repr", "repr-flexible", "gom", "pbmc", "pbmc-none"]
SEASONS = {"spring": 3, "fall": 2}


class LotkaVolterra(eqx.Module):
    constants: jax.Array

    def __call__(self, t: jax.Array, z: jax.Array) -> jax.Array:
        birth, predation, feeding, death = self.constants
        return z * jnp.array([birth - predation * z[1], feeding * z[0] - death])


class Repressilator(eqx.Module):
    constants: jax.Array

    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        rate, threshold, hill, decay = self.constants
        return rate / (1 + (jnp.roll(x, 1) / threshold) ** hill) - decay * x


class Proportional(eqx.Module):
    size: jax.Array

    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        return self.size * x


FAMILIES = {"lv": (LotkaVolterra, [1, 0.4, 0.1, 0.4]), "repr": (Repressilator, [10, 1, 3, 1])}
NOISE = 0.02


def oscillator(t: jax.Array, z: jax.Array) -> jax.Array:
    return 2 * jnp.array([z[1], z[0] - z[0] ** 3 - 0.3 * z[1]])


def true_paths(starts: Any, ts: np.ndarray, key: jax.Array) -> np.ndarray:
    return np.asarray(fsbm.simulate(oscillator, starts, ts, sigma=0.25, key=key))


def path_score(simulate: Any, truth: np.ndarray, ts: np.ndarray, seed: int) -> float:
    draws = simulate(truth[:, 0].repeat(DRAWS, axis=0), ts, key=jr.key(seed))
    return fsbm.metrics.path_energy_score(draws.reshape(len(truth), DRAWS, *truth.shape[1:]), truth)


def duffing(data: Path, name: str, seed: int) -> dict[str, float]:
    ts, starts = np.linspace(0, 1, 21), 0.7 * jr.normal(jr.key(seed), (4360, 2))
    paths = true_paths(starts, ts, jr.key(100 + seed))
    source, target, routes, truth = np.split(paths, [2000, 4000, 4060])
    (prior, _, known), slow = name.partition("+"), lambda t, z: 0.7 * oscillator(t, z)
    keypoints = {
        "routes": fsbm.Keypoints.from_paths(routes),
        "pairs": fsbm.Keypoints.from_pairs(routes[:, 0], routes[:, -1]),
    }.get(known)
    options = {"prior": {"right": oscillator, "slow": slow}.get(prior), "sigma": 0.25}
    (model, history), seconds = harness.timed(
        fsbm.fit,
        source[:, 0],
        target[:, -1],
        keypoints,
        key=jr.key(seed),
        progress=False,
        **options,
    )
    return {
        "score": path_score(model.trajectories, truth, ts, seed),
        "true SDE": path_score(true_paths, truth, ts, seed),
        "problems": len(history.problems),
        "seconds": seconds,
    }


def distance(x: np.ndarray, y: np.ndarray) -> float:
    return fsbm.metrics.wasserstein2_squared(x, y) ** 0.5


def snapshots(data: Path, name: str, seed: int) -> dict[str, float]:
    with np.load(data / "dynamics.npz") as file:
        prefix = name.split("-")[0] + "_"
        own = {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}
    guess, found, sets, times = {}, {}, list(own["train"]), own["train_t"]
    half_way = own["val_t"][own["val_t"] < times[-1]]
    if name.endswith("-none"):
        model, _ = fsbm.fit_snapshots(sets, times, key=jr.key(seed), progress=False)
        between = np.swapaxes(model.trajectories(sets[0], half_way, key=jr.key(seed)), 0, 1)
        return {"between": np.mean(list(map(distance, between, own["val"])))}
    if name in FAMILIES:
        (family, truth), off = FAMILIES[name], 2.0 ** np.random.default_rng(seed).choice([-1, 1], 5)
        first = jnp.asarray(off * [*truth, NOISE], jnp.float32)
        guess = {"prior": family(first[:4]), "sigma": Proportional(first[4])}
    learned, seconds = harness.timed(fsbm.learn_prior, sets, times, key=jr.key(seed), **guess)
    if name in FAMILIES:
        found["worst constant"] = np.abs(learned.prior.constants / np.array(truth) - 1).max()
        found["noise"] = abs(abs(learned.sigma.size) / NOISE - 1)
    options = {"prior": learned.prior, "sigma": learned.sigma, "progress": False}
    model, _ = fsbm.fit_snapshots(sets, times, key=jr.key(seed), **options)
    ts = np.append(half_way, own["forecast_t"])
    *between, ahead = np.swapaxes(model.trajectories(sets[0], ts, key=jr.key(seed)), 0, 1)
    return found | {
        "between": np.mean(list(map(distance, between, own["val"]))),
        "forecast": distance(ahead, own["forecast"]),
        "standing still": distance(sets[-1], own["forecast"]),
        "unfounded": any("unfounded" in problem for problem in learned.problems),
        "seconds to learn": seconds,
    }


def alanine_windows(data: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frames; and the windows from β to α in their first half, and in their second."""
    with np.load(data / "alanine.npz") as file:
        frames = file["dihedrals"]
    phi, psi = np.degrees(frames.T)
    in_beta = (phi > -170) & (phi < -50) & ((psi > 120) | (psi < -170))
    in_alpha = (phi > -110) & (phi < -50) & (psi > -50) & (psi < 10)
    starts = np.flatnonzero(in_beta[:-20] & in_alpha[20:])
    windows, is_early = frames[starts[:, None] + np.arange(0, 21, 5)], starts < len(frames) // 2
    return frames, windows[is_early], windows[~is_early]


def on_torus(x: np.ndarray, y: np.ndarray) -> float:
    offsets = (x[:, None] - y + np.pi) % (2 * np.pi) - np.pi
    return float(ot.emd2([], [], np.linalg.norm(offsets, axis=2).astype(float), numItermax=10**8))


def alanine(data: Path, name: str, seed: int) -> dict[str, float]:
    (frames, known, truth), periods = alanine_windows(data), [2 * np.pi] * 2
    track = fsbm.Keypoints.from_paths([frames[:10000]], [np.arange(10000)], periods=periods)
    learned, seconds = harness.timed(fsbm.learn_prior, keypoints=track, key=jr.key(seed))
    options = {"prior": learned.prior, "sigma": learned.sigma, "duration": 20, "periods": periods}
    model, history = fsbm.fit(
        known[:, 0], known[:, -1], key=jr.key(seed), progress=False, **options
    )
    truth, known = (np.random.default_rng(seed).permutation(x)[:1500] for x in (truth, known))
    ours = np.asarray(model.trajectories(truth[:, 0], [5, 10, 15], key=jr.key(seed)))
    return {
        "score": np.mean([on_torus(ours[:, k], truth[:, k + 1]) for k in range(3)]),
        "floor": np.mean([on_torus(known[:, k], truth[:, k]) for k in range(1, 4)]),
        "problems": len(history.problems),
        "seconds to learn": seconds,
    }


def woodcock(data: Path, season: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    with np.load(data / "woodcock.npz") as file:
        weeks, routes, birds = (file[season + part] for part in ("_weeks", "", "_bird"))
        times, cells, abundance = weeks[:: SEASONS[season]], file["cell_km"], file["abundance"]
    sets = [
        rng.choice(cells, 1000, p=counts / counts.sum()) + rng.uniform(-40, 40, (1000, 2))
        for counts in abundance[times].astype(float)
    ]
    is_whole = np.isfinite(routes).all((1, 2))
    routes, birds = routes[is_whole], birds[is_whole]
    is_known = np.isin(birds, rng.permutation(np.unique(birds))[:40])
    known, truth = routes[is_known], routes[~is_known]
    tracks = fsbm.Keypoints.from_paths(list(known), [weeks] * len(known))
    (model, history), seconds = harness.timed(
        fsbm.fit_snapshots, sets, times, tracks, key=jr.key(seed), progress=False
    )
    near = cdist(truth[:, 0], known[:, 0]).argsort(1)[:, :8]
    copies = known[np.take_along_axis(near, rng.integers(8, size=(len(truth), DRAWS)), 1)]
    copies += (truth[:, None, :1] - copies[:, :, :1]) * np.linspace(1, 0, len(weeks))[:, None]
    return {
        "score": path_score(model.trajectories, truth, weeks, seed),
        "copying": fsbm.metrics.path_energy_score(copies, truth),
        "problems": len(history.problems),
        "seconds": seconds,
    }


PARTS = {
    "duffing": (duffing, DUFFING),
    "snapshots": (snapshots, SERIES),
    "alanine": (alanine, ["alanine"]),
    "woodcock": (woodcock, list(SEASONS)),
}


def quietly(part: str, *arguments: Any) -> dict[str, float]:
    warnings.simplefilter("ignore", fsbm.FitWarning)  # The tables count the problems.
    return PARTS[part][0](*arguments)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    harness.add_choices(parser, "--parts", PARTS)
    harness.add_choices(parser, "--cases", [case for _, cases in PARTS.values() for case in cases])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    for part in args.parts:
        harness.table(part.capitalize(), "case", "figures, for each seed")
        for name in (name for name in PARTS[part][1] if name in args.cases):
            runs = [harness.in_new_process(quietly, part, args.data, name, s) for s in args.seeds]
            cells = (f"{key} {', '.join(f'{run[key]:.3g}' for run in runs)}" for key in runs[0])
            harness.row(name, "; ".join(cells))


if __name__ == "__main__":
    main()
