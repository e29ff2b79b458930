"""How long torchcfm's Schrödinger bridge matcher trains before it is as accurate as `fit`.

It needs `pip install torch POT` and `pip install --no-deps torchcfm`. speed.py runs this.

The peer is [SF]²M (Tong et al. 2024): torchcfm's own matcher and MLP, one network for the flow and
one for the score, AdamW at 1e-3, and batches of 256 coupled by minibatch transport. The networks
are as wide as ours, and a running average of their weights is simulated in 100 Euler steps.

Its clock counts training alone, without imports or scoring, and stops at the first check that is as
good as ours, even by luck. The ratio uses the check before that one, so it is a lower bound. Our
clock counts a whole cold fit of both directions. The error is the half energy distance on day 3 for
the cells; for the Gaussians, the largest of the errors in mean, variance and cross-covariance, each
averaged over the coordinates.
"""

import copy
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cells
import gaussians
import jax.random as jr
import numpy as np

DAY = 3
BATCH, WIDTH, EULER_STEPS = 256, 128, 100
CHECKS = (0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.45, 0.7, 1.0)  # As shares of the cap.
COLUMNS = ("our error", "our seconds", "its best error", "its seconds", "ratio", "seconds: error")


class Problem(NamedTuple):
    """What to train on, and how to score where `inputs` have got to at `time`."""

    source: np.ndarray
    target: np.ndarray
    sigma: float
    inputs: np.ndarray
    time: float
    error: Callable[[Any], float]


def problem(name: str, data: Path) -> Problem:
    if name == "cells":
        days = cells.split(data, DAY)
        return Problem(days.source, days.target, cells.SIGMA, days.source, days.time, days.score)
    keys, covariance = jr.split(jr.key(4), 3), gaussians.cross_covariance(1.0)
    # `fit` asks a sampler for as many rows.
    source, target = (gaussians.normal(2 * i - 1, 50)(keys[i], 32_768) for i in (0, 1))
    inputs = gaussians.normal(-1, 50)(keys[2], 8192)

    def error(outputs: Any) -> float:
        return float(gaussians.errors(inputs, outputs, 1, covariance).mean(1).max())

    return Problem(source, target, 1.0, inputs, 1.0, error)


def race(
    name: str, data: Path, our_error: float, our_seconds: float, cap: float, ot_method: str
) -> list[str]:
    """Trains until the error is ours or the time is up. Returns a cell for each of `COLUMNS`."""
    import torch
    from torchcfm.conditional_flow_matching import SchrodingerBridgeConditionalFlowMatcher
    from torchcfm.models import MLP

    torch.manual_seed(0)
    np.random.seed(0)  # torchcfm draws its pairs from NumPy's global generator.
    task = problem(name, data)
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

    def error() -> float:
        x, dt = inputs, 1 / EULER_STEPS
        for step in range(round(task.time * EULER_STEPS)):
            state = torch.cat([x, torch.full((len(x), 1), step * dt)], 1)
            drift = averaged[0](state) + averaged[1](
                state
            )  # The score network learns σ²∇log p / 2.
            x = x + dt * drift + task.sigma * dt**0.5 * torch.randn_like(x)
        return task.error(x.numpy()) if x.isfinite().all() else np.inf

    train(0)  # Off the clock: the first step loads more of torch.
    steps, spent, failed_at, errors = 1, 0.0, 0.0, {}
    for share in CHECKS:
        if spent >= share * cap:
            continue
        began = time.perf_counter() - spent
        while (spent := time.perf_counter() - began) < share * cap:
            train(steps)
            steps += 1
        errors[spent] = error()
        if errors[spent] <= our_error:
            break
        failed_at = spent
    took = f"over {spent:.1f}" if failed_at == spent else f"{failed_at:.1f} to {spent:.1f}"
    return [
        f"{our_error:.4g}",
        f"{our_seconds:.1f}",
        f"{min(errors.values()):.4g}",
        f"{took} ({steps:,} steps)",
        f"at least {failed_at / our_seconds:.1f}×",
        ", ".join(f"{seconds:.1f}: {value:.4g}" for seconds, value in errors.items()),
    ]
