"""How long torchcfm trains before it is as good as our fit.

    python examples/benchmarks/torchcfm_peer.py DATA --tasks cells --cap 50

It needs `pip install torch POT` and `pip install --no-deps torchcfm`.

For the cells and the Gaussians the peer is [SF]²M (Tong et al. 2024): torchcfm's own matcher and
MLP, one network for the flow and one for the score, AdamW at 1e-3, and batches of 256 coupled by
minibatch transport. The networks are as wide as ours, and a running average of their weights is
simulated in 100 Euler steps. For the embryoid bodies it is the OT-CFM of cases/ot_cfm.py.

Its clock counts training alone, without imports or scoring, and it is scored each time that its
steps double. The clock stops at the first score from which it stays as good as ours, in both error
and arrival, within two standard errors. The ratio uses the time of the score before that one, so it
is a lower bound. Our clock counts a whole fit in a new process: compilation, both directions and
the check. A standard error is the scatter of our score over random halves of the outputs.

| task | error | arrival | mean over |
|---|---|---|---|
| cells | that of the table "cells" | half energy distance to the target | its two splits |
| eb | W1 at a time left out | W1 at the next snapshot | the three inner times |
| gaussians | the worst of mean, variance and cross-covariance | half energy distance | - |
"""

import copy
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import harness
import jax.random as jr
import numpy as np
from cases import plain
from cases.run import Run, w1
from cases.series import read_series

import fsbm_sde as fsbm

METHODS = {"cells": ("fit", "LightSB"), "eb": ("fit",), "gaussians": ("fit",)}
SPLITS = {"cells": (3, 4), "eb": (1, 2, 3), "gaussians": (0,)}
BATCH, WIDTH, EULER_STEPS, FIRST_CHECK = 256, 128, 100, 16
ARRIVAL_ROWS, W1_ROWS, HALVES = 4096, 2000, 6

# One more step of training, and where the inputs would now be at the scored time and at the end.
Learner = tuple[Callable[[int], None], Callable[[], tuple[np.ndarray, np.ndarray]]]


class Score(NamedTuple):
    seconds: float
    error: float
    arrival: float


class Problem(NamedTuple):
    """What to train on, and how to score where `inputs` have got to at the two `scored` times."""

    sets: list[np.ndarray]
    times: list[float]
    sigma: float | None
    inputs: np.ndarray
    scored: tuple[float, float]
    error: Callable[[np.ndarray, np.ndarray], float]  # Of some inputs, and their positions.
    arrival: Callable[[np.ndarray], float]

    def score(self, seconds: float, at_time: Any, at_end: Any, rows: Any = slice(None)) -> Score:
        if not np.isfinite(at_end).all():
            return Score(seconds, np.inf, np.inf)
        error = self.error(self.inputs[rows], at_time[rows])
        return Score(seconds, error, self.arrival(at_end[rows]))


def energy_to(target: np.ndarray) -> Callable[[np.ndarray], float]:
    def thinned(x: np.ndarray) -> np.ndarray:
        return x[:: -(-len(x) // ARRIVAL_ROWS)]

    return lambda x: fsbm.metrics.half_energy_distance(thinned(x), thinned(target))


def problem(name: str, split: int, data: Path) -> Problem:
    if name == "cells":
        days = plain.Days.around(Run(0, data), split)
        sets, scores = (
            [days.source, days.target],
            (lambda _, x: days.score(x), energy_to(days.target)),
        )
        return Problem(sets, [0, 1], plain.CELL_SIGMA, days.source, (days.time, 1), *scores)
    if name == "eb":
        sets, rng = read_series(Run(0, data), name), np.random.default_rng(0)
        inputs, unseen, goal = (rng.permutation(sets[split + k])[:W1_ROWS] for k in (-1, 0, 1))
        times = [t for t in range(len(sets)) if t != split]
        scores = (lambda _, x: w1(x, unseen), lambda x: w1(x, goal))
        return Problem([sets[t] for t in times], times, None, inputs, (split, split + 1), *scores)
    keys, covariance = jr.split(jr.key(4), 3), plain.cross_covariance(1.0)
    # `fit` would ask a sampler for as many rows.
    sets = [plain.normal(2 * i - 1, 50)(keys[i], 32_768) for i in (0, 1)]

    def error(inputs: np.ndarray, outputs: np.ndarray) -> float:
        return float(plain.errors(inputs, outputs, 1, covariance).mean(1).max())

    inputs = plain.normal(-1, 50)(keys[2], 8192)
    return Problem(sets, [0, 1], 1.0, inputs, (1, 1), error, energy_to(sets[1]))


def ours(method: str, name: str, split: int, data: Path) -> tuple[Score, Score]:
    """The score, and its standard error."""
    task, key = problem(name, split, data), jr.key(0)

    def train() -> Any:
        if method == "LightSB":
            return fsbm.LightSB.fit(*task.sets, key=key, sigma=task.sigma)
        if name == "eb":
            return fsbm.fit_snapshots(task.sets, task.times, key=key, progress=False)[0]
        return fsbm.fit(*task.sets, key=key, sigma=task.sigma, progress=False)[0]

    model, seconds = harness.timed(train)
    start = {"start": split - 1} if name == "eb" else {}
    paths = np.asarray(model.trajectories(task.inputs, task.scored, key=jr.key(3), **start))
    rng, rows = np.random.default_rng(0), len(paths)
    score = functools.partial(task.score, seconds, paths[:, 0], paths[:, 1])
    halves = [score(rng.permutation(rows)[: rows // 2]) for _ in range(HALVES)]
    return score(), Score(*np.std(halves, axis=0, ddof=1))


def bridge_matcher(task: Problem, ot_method: str) -> Learner:
    import torch
    from torchcfm.conditional_flow_matching import SchrodingerBridgeConditionalFlowMatcher
    from torchcfm.models import MLP

    torch.manual_seed(0)
    np.random.seed(0)  # torchcfm draws its pairs from NumPy's global generator.
    source, target, inputs = (
        torch.tensor(x, dtype=torch.float32) for x in (*task.sets, task.inputs)
    )
    matcher = SchrodingerBridgeConditionalFlowMatcher(sigma=task.sigma, ot_method=ot_method)
    networks = torch.nn.ModuleList(MLP(source.shape[1], w=WIDTH, time_varying=True) for _ in "fs")
    averaged = copy.deepcopy(networks).requires_grad_(False)
    optimiser = torch.optim.AdamW(networks.parameters(), 1e-3, fused=True)

    def train(step: int) -> None:
        x0, x1 = (x[torch.randint(len(x), (BATCH,))] for x in (source, target))
        t, x, velocity, noise = matcher.sample_location_and_conditional_flow(
            x0, x1, return_noise=True
        )
        flow, score = (network(torch.cat([x, t[:, None]], 1)) for network in networks)
        score = matcher.compute_lambda(t)[:, None] * score
        optimiser.zero_grad()
        ((flow - velocity).square().mean() + (score + noise).square().mean()).backward()
        optimiser.step()
        for mean, latest in zip(averaged.parameters(), networks.parameters(), strict=True):
            mean.lerp_(latest.detach(), 9 / (9 + step))  # Over about the last tenth of the steps.

    def carry() -> tuple[np.ndarray, np.ndarray]:
        x, dt, at_time = inputs, 1 / EULER_STEPS, inputs
        for step in range(EULER_STEPS):
            state = torch.cat([x, torch.full((len(x), 1), step * dt)], 1)
            # The score network learns σ²∇log p / 2.
            drift = averaged[0](state) + averaged[1](state)
            x = x + dt * drift + task.sigma * dt**0.5 * torch.randn_like(x)
            at_time = x if step < round(task.scored[0] * EULER_STEPS) else at_time
        return at_time.numpy(), x.numpy()

    return train, carry


def peer(name: str, split: int, data: Path, cap: float, ot_method: str) -> list[Score]:
    """Its score each time that its steps double, and last when the time is up."""
    task = problem(name, split, data)
    if name == "eb":
        from cases import ot_cfm

        train, run = ot_cfm.learner(task.sets, task.times, seed=0)

        def carry() -> Any:
            return run(task.inputs, split - 1, task.scored).swapaxes(0, 1)
    else:
        train, carry = bridge_matcher(task, ot_method)

    train(0)  # Off the clock: the first step loads more of torch.
    steps, spent, scores = 1, 0.0, []
    while spent < cap:
        began = time.perf_counter() - spent
        while steps < FIRST_CHECK * 2 ** len(scores) and spent < cap:
            train(steps)
            steps, spent = steps + 1, time.perf_counter() - began
        scores.append(task.score(spent, *carry()))
    return scores


def report(name: str, data: Path, cap: float, ot_method: str) -> None:
    def show(method: str, score: Score, ratio: str) -> None:
        harness.row(method, f"{score.seconds:.1f}", *(f"{v:.4g}" for v in score[1:]), ratio)

    splits = SPLITS[name]
    runs = [harness.in_new_process(peer, name, split, data, cap, ot_method) for split in splits]
    shared = min(map(len, runs)) - 1
    curve = [Score(*mean) for mean in np.mean([[*run[:shared], run[-1]] for run in runs], axis=0)]
    harness.table(f"Against torchcfm: {name}", "method", "seconds", "error", "arrival", "sooner")
    for method in METHODS[name]:
        results = np.array([harness.in_new_process(ours, method, name, s, data) for s in splits])
        # The errors are those of a mean over the splits, and of a difference between two methods.
        noise = np.sqrt(2 * np.sum(results[:, 1] ** 2, axis=0)) / len(splits)
        mine, bar = Score(*results[:, 0].mean(0)), Score(*results[:, 0].mean(0) + 2 * noise)
        worse = [s.seconds for s in curve if s.error > bar.error or s.arrival > bar.arrival]
        show(method, mine, f"at least {max(worse, default=0.0) / mine.seconds:.2f}×")
        harness.row("as good as that", "", *(f"{value:.4g}" for value in bar[1:]), "")
    for score in curve:
        show("torchcfm", score, "")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=harness.data_folder, metavar="DATA")
    parser.add_argument("--tasks", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cap", type=float, default=75, help="torchcfm's seconds on a fit")
    parser.add_argument("--ot-method", choices=("exact", "sinkhorn"), default="exact")
    args = parser.parse_args()
    for name in args.tasks:
        report(name, args.data, args.cap, args.ot_method)


if __name__ == "__main__":
    main()
