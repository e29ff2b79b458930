"""How long torchcfm's Schrödinger bridge matcher trains before it is as accurate as `fit`.

It needs `pip install torch POT` and `pip install --no-deps torchcfm`. speed.py runs this.

The peer is [SF]²M (Tong et al. 2024): torchcfm's own matcher and MLP, one network for the flow and
one for the score, AdamW at 1e-3, and batches of 256 coupled by minibatch transport. The networks
are as wide as ours, and a running average of their weights is simulated in 100 Euler steps.

Its clock counts training alone, without imports or scoring, and it is scored each time that its
steps double. It wins at the first score that is as good as ours, even by luck. The ratio uses the
time of the score before that one, so it is a lower bound. Our clock counts a whole fit in a new
process, with its compilation, and for `fit` with both directions.

For the cells the error is that of cells.py, and errors and seconds are means over its two splits.
For the Gaussians it is the largest of the errors in mean, variance and cross-covariance, each
averaged over the coordinates. "Arrival", which decides nothing, is the half energy distance from
the outputs at t = 1 to the target.
"""

import copy
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cells
import gaussians
import harness
import jax.random as jr
import numpy as np

import fsbm_sde as fsbm

METHODS = {"cells": ("fit", "LightSB"), "gaussians": ("fit",)}
BATCH, WIDTH, EULER_STEPS, FIRST_CHECK = 256, 128, 100, 16
ARRIVAL_ROWS = 4096


class Score(NamedTuple):
    seconds: float
    error: float
    arrival: float


class Problem(NamedTuple):
    """What to train on, and how to score where `inputs` have got to at `time`."""

    source: np.ndarray
    target: np.ndarray
    sigma: float
    inputs: np.ndarray
    time: float
    error: Callable[[Any], float]

    def score(self, seconds: float, at_time: Any, at_end: Any) -> Score:
        if not np.isfinite(at_end).all():
            return Score(seconds, np.inf, np.inf)
        ends = (np.asarray(x)[:: -(-len(x) // ARRIVAL_ROWS)] for x in (at_end, self.target))
        return Score(seconds, self.error(at_time), fsbm.metrics.half_energy_distance(*ends))


def problem(name: str, day: int | None, data: Path) -> Problem:
    if name == "cells":
        days = cells.split(data, day)
        return Problem(days.source, days.target, cells.SIGMA, days.source, days.time, days.score)
    keys, covariance = jr.split(jr.key(4), 3), gaussians.cross_covariance(1.0)
    # `fit` would ask a sampler for as many rows.
    source, target = (gaussians.normal(2 * i - 1, 50)(keys[i], 32_768) for i in (0, 1))
    inputs = gaussians.normal(-1, 50)(keys[2], 8192)

    def error(outputs: Any) -> float:
        return float(gaussians.errors(inputs, outputs, 1, covariance).mean(1).max())

    return Problem(source, target, 1.0, inputs, 1.0, error)


def ours(method: str, name: str, day: int | None, data: Path) -> Score:
    task = problem(name, day, data)

    def train() -> fsbm.Model | fsbm.LightSB:
        sides, options = (task.source, task.target), {"key": jr.key(0), "sigma": task.sigma}
        if method == "LightSB":
            return fsbm.LightSB.fit(*sides, **options)
        return fsbm.fit(*sides, **options, progress=False)[0]

    model, seconds = harness.timed(train)
    paths = np.asarray(model.trajectories(task.inputs, [task.time, 1.0], key=jr.key(3)))
    return task.score(seconds, paths[:, 0], paths[:, 1])


def peer(name: str, day: int | None, data: Path, cap: float, ot_method: str) -> list[Score]:
    """Its score each time that its steps double, and last when the time is up."""
    import torch
    from torchcfm.conditional_flow_matching import SchrodingerBridgeConditionalFlowMatcher
    from torchcfm.models import MLP

    torch.manual_seed(0)
    np.random.seed(0)  # torchcfm draws its pairs from NumPy's global generator.
    task = problem(name, day, data)
    source, target, inputs = (
        torch.tensor(x, dtype=torch.float32) for x in (task.source, task.target, task.inputs)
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

    def score(seconds: float) -> Score:
        x, dt, at_time = inputs, 1 / EULER_STEPS, inputs
        for step in range(EULER_STEPS):
            state = torch.cat([x, torch.full((len(x), 1), step * dt)], 1)
            # The score network learns σ²∇log p / 2.
            drift = averaged[0](state) + averaged[1](state)
            x = x + dt * drift + task.sigma * dt**0.5 * torch.randn_like(x)
            at_time = x if step < round(task.time * EULER_STEPS) else at_time
        return task.score(seconds, at_time.numpy(), x.numpy())

    train(0)  # Off the clock: the first step loads more of torch.
    steps, spent, scores = 1, 0.0, []
    while spent < cap:
        began = time.perf_counter() - spent
        while steps < FIRST_CHECK * 2 ** len(scores) and spent < cap:
            train(steps)
            steps, spent = steps + 1, time.perf_counter() - began
        scores.append(score(spent))
    return scores


def report(name: str, data: Path, cap: float, ot_method: str) -> None:
    days = list(cells.NEIGHBOURS) if name == "cells" else [None]

    def show(method: str, score: Score, ratio: str) -> None:
        harness.row(method, f"{score.seconds:.1f}", *(f"{v:.4g}" for v in score[1:]), ratio)

    runs = [harness.in_new_process(peer, name, day, data, cap, ot_method) for day in days]
    shared = min(map(len, runs)) - 1
    curve = [Score(*mean) for mean in np.mean([[*run[:shared], run[-1]] for run in runs], axis=0)]
    harness.table(f"Against torchcfm: {name}", "method", "seconds", "error", "arrival", "sooner")
    for method in METHODS[name]:
        scores = [harness.in_new_process(ours, method, name, day, data) for day in days]
        mine = Score(*np.mean(scores, axis=0))
        worse = itertools.takewhile(lambda s, mine=mine: s.error > mine.error, curve)
        lead = max((score.seconds for score in worse), default=0.0) / mine.seconds
        show(method, mine, f"at least {lead:.2f}×")
    for score in curve:
        show("torchcfm", score, "")
