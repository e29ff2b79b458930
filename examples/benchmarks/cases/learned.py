"""Priors that are learned, and priors beside keypoints, with default settings.

duffing    dx = 2v dt and dv = 2(x − x³ − 0.3v) dt, with σ = 0.25, from N(0, 0.7² I). The fit gets
           2,000 rows a side and 60 true routes, or their ends. The score is the path energy score
           on 300 further routes. The slow prior is 0.7 times the right one.
tracks     A flexible prior from 60 of those routes alone. The drift's error is its mean square
           along 300 further routes, over the true drift's variance there.
dynamics   `learn_prior` and then `fit_snapshots`. A family begins with each constant, and the
           noise, off by a factor of two. Paths set out from the first snapshot, and are scored by
           exact W2: its mean half way between the snapshots, and its value one leg past the last.
           Without a prior there is no forecast.
alanine    A prior from the first 10,000 frames. The bridge joins the ends of those windows of
           20 ps in the first half that lead from β to α. The others score it by W1 on the torus,
           at 5, 10 and 15 ps, on 1,500 rows. The floor takes the first half's own windows.
woodcock   1,000 birds from the abundance of every third week in spring, or every second in fall,
           and the weekly tracks of 40 tagged birds. The other tagged birds give the path energy
           score, in km. Copying moves one of the 8 tracks that start nearest onto a start.
"""

from functools import partial
from typing import Any

import equinox as eqx
import harness
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import ot
from figures import Figure, Figures, exact

import fsbm_sde as fsbm

from .routes import copies
from .run import Run, Tables, path_score

TIMES, SIGMA = np.linspace(0, 1, 21), 0.25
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
    return np.asarray(fsbm.simulate(oscillator, starts, ts, sigma=SIGMA, key=key))


def distance(x: np.ndarray, y: np.ndarray) -> float:
    return fsbm.metrics.wasserstein2_squared(x, y) ** 0.5


def alanine_windows(run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frames; and the windows from β to α in their first half, and in their second."""
    frames = run.load("alanine")["dihedrals"]
    phi, psi = np.degrees(frames.T)
    in_beta = (phi > -170) & (phi < -50) & ((psi > 120) | (psi < -170))
    in_alpha = (phi > -110) & (phi < -50) & (psi > -50) & (psi < 10)
    starts = np.flatnonzero(in_beta[:-20] & in_alpha[20:])
    windows, is_early = frames[starts[:, None] + np.arange(0, 21, 5)], starts < len(frames) // 2
    return frames, windows[is_early], windows[~is_early]


def on_torus(x: np.ndarray, y: np.ndarray) -> float:
    offsets = (x[:, None] - y + np.pi) % (2 * np.pi) - np.pi
    return float(ot.emd2([], [], np.linalg.norm(offsets, axis=2).astype(float), numItermax=10**8))


def swings(run: Run) -> list[np.ndarray]:
    """The paths that give the source and the target, the known routes, and those that score."""
    paths = true_paths(0.7 * jr.normal(run.key, (4360, 2)), TIMES, jr.key(100 + run.seed))
    return np.split(paths, [2000, 4000, 4060])


def duffing(run: Run, speed: float | None, known: str | None) -> Figures:
    source, target, routes, truth = swings(run)
    keypoints = {
        "routes": fsbm.Keypoints.from_paths(routes),
        "pairs": fsbm.Keypoints.from_pairs(routes[:, 0], routes[:, -1]),
        None: None,
    }[known]
    prior = None if speed is None else lambda t, z: speed * oscillator(t, z)
    model, history = run.fit(source[:, 0], target[:, -1], keypoints, prior=prior, sigma=SIGMA)
    return {
        "path score": Figure(path_score(model.trajectories, truth, TIMES, run.key)),
        "the true SDE's": path_score(true_paths, truth, TIMES, run.key),
        "problems": len(history.problems),
    }


def tracks(run: Run) -> Figures:
    *_, routes, truth = swings(run)
    learned = run.timed(fsbm.learn_prior, keypoints=routes, times=TIMES, key=run.key)
    ts, points = np.float32(np.tile(TIMES, len(truth))), truth.reshape(-1, 2)
    ours, true = (np.asarray(jax.vmap(f)(ts, points)) for f in (learned.prior, oscillator))
    return {
        "drift": exact(np.mean((ours - true) ** 2) / true.var(0).mean()),
        "noise ÷ true": Figure(np.asarray(learned.sigma) / SIGMA, ideal=1),
        "problems": Figure(len(learned.problems)),
    }


def read_series(run: Run, name: str) -> dict[str, np.ndarray]:
    file = run.load("dynamics")
    return {key.removeprefix(f"{name}_"): file[key] for key in file if key.startswith(f"{name}_")}


def without_prior(run: Run, name: str) -> Figures:
    own = read_series(run, name)
    sets, times = list(own["train"]), own["train_t"]
    model, _ = run.timed(fsbm.fit_snapshots, sets, times, key=run.key, progress=False)
    paths = model.trajectories(sets[0], own["val_t"][own["val_t"] < times[-1]], key=run.key)
    return {"W2 half way": Figure(np.mean(list(map(distance, paths.swapaxes(0, 1), own["val"]))))}


def with_prior(run: Run, name: str, has_family: bool) -> Figures:
    own, guess, found = read_series(run, name), {}, {}
    sets, times = list(own["train"]), own["train_t"]
    if has_family:
        (family, truth), off = FAMILIES[name], 2.0 ** run.rng().choice([-1, 1], 5)
        first = jnp.asarray(off * [*truth, NOISE], jnp.float32)
        guess = {"prior": family(first[:4]), "sigma": Proportional(first[4])}

    def learn_and_fit() -> tuple[fsbm.LearnedPrior, float, fsbm.SnapshotModel]:
        learned, seconds = harness.timed(fsbm.learn_prior, sets, times, key=run.key, **guess)
        options = {"prior": learned.prior, "sigma": learned.sigma, "progress": False}
        return learned, seconds, fsbm.fit_snapshots(sets, times, key=run.key, **options)[0]

    learned, seconds, model = run.timed(learn_and_fit)
    if has_family:
        found["constants ÷ true"] = Figure(learned.prior.constants / np.array(truth), ideal=1)
        found["noise ÷ true"] = Figure(abs(learned.sigma.size) / NOISE, ideal=1)
    ts = np.append(own["val_t"][own["val_t"] < times[-1]], own["forecast_t"])
    *between, ahead = model.trajectories(sets[0], ts, key=run.key).swapaxes(0, 1)
    return found | {
        "W2 half way": Figure(np.mean(list(map(distance, between, own["val"])))),
        "W2 of the forecast": Figure(distance(ahead, own["forecast"])),
        "W2 of standing still": distance(sets[-1], own["forecast"]),
        "unfounded": int(any("unfounded" in problem for problem in learned.problems)),
        "seconds to learn": seconds,
    }


def alanine(run: Run) -> Figures:
    (frames, known, truth), periods = alanine_windows(run), [2 * np.pi] * 2
    track = fsbm.Keypoints.from_paths([frames[:10000]], [np.arange(10000)], periods=periods)
    learned, seconds = harness.timed(fsbm.learn_prior, keypoints=track, key=run.key)
    options = {"prior": learned.prior, "sigma": learned.sigma, "duration": 20, "periods": periods}
    model, history = run.fit(known[:, 0], known[:, -1], **options)
    truth, known = (run.rng().permutation(x)[:1500] for x in (truth, known))
    ours = np.asarray(model.trajectories(truth[:, 0], [5, 10, 15], key=run.key))
    return {
        "W1": Figure(np.mean([on_torus(ours[:, k], truth[:, k + 1]) for k in range(3)])),
        "floor": np.mean([on_torus(known[:, k], truth[:, k]) for k in range(1, 4)]),
        "problems": len(history.problems),
        "seconds to learn": seconds,
    }


def woodcock(run: Run, season: str) -> Figures:
    rng, file = run.rng(), run.load("woodcock")
    weeks, routes, birds = (file[season + part] for part in ("_weeks", "", "_bird"))
    times, cells = weeks[:: SEASONS[season]], file["cell_km"]
    sets = [
        rng.choice(cells, 1000, p=counts / counts.sum()) + rng.uniform(-40, 40, (1000, 2))
        for counts in file["abundance"][times].astype(float)
    ]
    is_whole = np.isfinite(routes).all((1, 2))
    routes, birds = routes[is_whole], birds[is_whole]
    is_known = np.isin(birds, rng.permutation(np.unique(birds))[:40])
    known, truth = routes[is_known], routes[~is_known]
    tagged = fsbm.Keypoints.from_paths(list(known), [weeks] * len(known))
    model, history = run.timed(fsbm.fit_snapshots, sets, times, tagged, key=run.key, progress=False)
    return {
        "path score": Figure(path_score(model.trajectories, truth, weeks, run.key)),
        "copying": fsbm.metrics.path_energy_score(copies(known, truth[:, 0], rng), truth),
        "problems": len(history.problems),
    }


DUFFING = {
    "right": (1.0, None),
    "right-routes": (1.0, "routes"),
    "right-pairs": (1.0, "pairs"),
    "slow": (0.7, None),
    "slow-routes": (0.7, "routes"),
    "routes": (None, "routes"),
}
TABLES: Tables = {
    "duffing": {
        f"duffing-{name}": partial(duffing, speed=speed, known=known)
        for name, (speed, known) in DUFFING.items()
    },
    "tracks": {"tracks": tracks},
    "dynamics": {name: partial(with_prior, name=name, has_family=True) for name in FAMILIES}
    | {
        f"{name}-network": partial(with_prior, name=name, has_family=False)
        for name in ("repr", "gom", "pbmc")
    }
    | {f"{name}-no-prior": partial(without_prior, name=name) for name in ("lv", "pbmc")},
    "alanine": {"alanine": alanine},
    "woodcock": {f"woodcock-{season}": partial(woodcock, season=season) for season in SEASONS},
}
