"""Steers a crowd past obstacles that the learner never sees: it only follows a few routes.

    python examples/crowd_navigation.py           # the S-tunnel
    python examples/crowd_navigation.py --v-neck
    python examples/crowd_navigation.py --gsbm    # also GSBM, which pays for obstacles instead
    python examples/crowd_navigation.py --momentum    # walkers that can only accelerate

It trains from one start, and tests from that and three unseen ones.
"""

import argparse
from pathlib import Path

import jax
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

import fsbm_sde as fsbm

TIMES = np.linspace(0, 1, 101)
CROWD, DRAWS = 1000, 5
DURATION = 8.0  # Of a walk with momentum.


def distance(ends: np.ndarray, goals: np.ndarray) -> float:
    """The exact W2² between sets of 1,000, averaged over the draws."""
    draws = zip(np.split(ends, DRAWS), np.split(goals, DRAWS), strict=True)
    return float(np.mean([fsbm.metrics.wasserstein2_squared(x, y) for x, y in draws]))


def save(path: Path) -> None:
    plt.savefig(path, dpi=150, bbox_inches="tight")
    plt.close()


def evaluate(method: str, model: fsbm.Model, task: fsbm.tasks.CrowdTask, folder: Path) -> None:
    """Prints a row for each start, and draws its paths."""
    start_key, noise_key, goal_key, floor_key = jr.split(jr.key(1), 4)
    goals = task.target(goal_key, CROWD * DRAWS)
    floor = distance(task.target(floor_key, CROWD * DRAWS), goals)

    print(f"\n{method + ' from':10} {'W2²':>7} {'floor':>7} {'collisions':>11}")
    _, axes = plt.subplots(2, 2, figsize=(12, 6.5), layout="constrained")
    paths = {}
    for ax, (name, start) in zip(axes.flat, task.starts.items(), strict=True):
        x = start(start_key, CROWD * DRAWS)
        ends = np.asarray(model.transport(x, key=noise_key))
        paths[name] = np.asarray(model.trajectories(x[:CROWD], TIMES, key=noise_key))
        collisions = fsbm.metrics.collision_rate(paths[name], task.obstacle)
        print(f"{name:10} {distance(ends, goals):7.3f} {floor:7.3f} {collisions:11.1%}", flush=True)
        fsbm.plot.trajectories(paths[name], obstacle=task.obstacle, target=goals[:CROWD], ax=ax)
        ax.set_title(f"{name} start", loc="left")
    save(folder / f"{method.lower()}_paths.png")
    fsbm.plot.snapshots(paths["usual"][:, ::20], TIMES[::20], obstacle=task.obstacle)
    save(folder / f"{method.lower()}_snapshots.png")


def with_momentum(task: fsbm.tasks.CrowdTask, routes: fsbm.Keypoints, folder: Path) -> None:
    """Each walker has a velocity too, on which alone the noise and the control act."""

    def at_rest(places: np.ndarray, key: jax.Array) -> np.ndarray:
        return np.hstack([places, jr.normal(key, places.shape)])

    # The routes set out and arrive slowly, as the walkers do.
    places = np.stack([routes.at(t) for t in (1 - np.cos(np.pi * TIMES)) / 2], axis=1)
    velocities = np.gradient(places, DURATION * TIMES, axis=1)
    keys = jr.split(jr.key(3), 7)
    model, history = fsbm.fit(
        at_rest(task.source(keys[0], 4000), keys[1]),
        at_rest(task.target(keys[2], 4000), keys[3]),
        fsbm.Keypoints.from_paths(np.concatenate([places, velocities], axis=2)),
        key=keys[4],
        prior=fsbm.UnderdampedLangevin(temperature=1.0, friction=0.5),
        duration=DURATION,
    )
    print(history)

    starts = at_rest(task.source(jr.key(5), CROWD * DRAWS), keys[5])
    paths = np.asarray(model.trajectories(starts, DURATION * TIMES, key=keys[6]))[..., :2]
    goals = task.target(jr.key(4), CROWD * DRAWS)
    collisions = fsbm.metrics.collision_rate(paths, task.obstacle)
    print(f"\nWith momentum, W2² is {distance(paths[:, -1], goals):.3f}; {collisions:.1%} collide.")
    fsbm.plot.trajectories(paths[:CROWD], obstacle=task.obstacle, target=goals[:CROWD])
    save(folder / "momentum_paths.png")
    print(f"The picture is in {folder}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--v-neck", action="store_true", help="in place of the S-tunnel")
    variant = parser.add_mutually_exclusive_group()
    variant.add_argument("--gsbm", action="store_true", help="run GSBM beside FSBM")
    variant.add_argument("--momentum", action="store_true", help="give the walkers velocities")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="for the pictures")
    args = parser.parse_args()
    name = "v-neck" if args.v_neck else "s-tunnel"
    folder = args.output / name
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(args.output / "jax-cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    task = fsbm.tasks.crowd(name)
    route_key, fit_key = jr.split(jr.key(0))
    routes = task.routes(key=route_key)
    if args.momentum:
        return with_momentum(task, routes, folder)
    model, history = fsbm.fit(task.source, task.target, routes, key=fit_key, sigma=task.sigma)
    print(history)
    evaluate("FSBM", model, task, folder)

    fsbm.plot.routes(routes, obstacle=task.obstacle)
    save(folder / "routes.png")
    fsbm.plot.guidance_field(fsbm.DistanceGuidance(), routes, task.source(jr.key(2), 1)[0], t=0.5)
    save(folder / "guidance.png")
    fsbm.plot.history(history)
    save(folder / "history.png")

    if args.gsbm:
        gsbm, _ = fsbm.fit(
            task.source, task.target, key=fit_key, sigma=task.sigma, costs=task.costs
        )
        evaluate("GSBM", gsbm, task, folder)
    print(f"\nThe pictures are in {folder}.")


if __name__ == "__main__":
    main()
