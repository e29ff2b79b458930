"""torchcfm's OT-CFM (Tong et al. 2024) through several snapshots.

It takes torchcfm's own matcher, at σ = 0.1 of the snapshots' spread, and its MLP of width 64. One
network serves all times. Each of 4,000 AdamW steps at 1e-3 takes 128 pairs from every leg, coupled
by exact minibatch transport. A running average of the weights is integrated by the midpoint rule.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torchcfm.conditional_flow_matching import ExactOptimalTransportConditionalFlowMatcher
from torchcfm.models import MLP

STEPS, BATCH, STEPS_A_UNIT = 4000, 128, 50


def learner(snapshots: list[np.ndarray], times: Any, seed: int) -> tuple[Callable, Callable]:
    """A function that takes one step of training, and one that carries rows as things stand."""
    torch.manual_seed(seed)
    np.random.seed(seed)  # torchcfm draws its pairs from NumPy's global generator.
    mean, scale = np.vstack(snapshots).mean(0), float(np.vstack(snapshots).std(0).mean())
    sets = [torch.tensor((x - mean) / scale, dtype=torch.float32) for x in snapshots]
    spread = float(np.mean([x.std(0).mean() for x in snapshots])) / scale
    matcher = ExactOptimalTransportConditionalFlowMatcher(sigma=0.1 * spread)
    network = MLP(sets[0].shape[1], w=64, time_varying=True)
    averaged = copy.deepcopy(network).requires_grad_(False)
    optimiser = torch.optim.AdamW(network.parameters(), 1e-3)

    def examples(leg: int) -> tuple[Any, Any]:
        x0, x1 = (x[torch.randint(len(x), (BATCH,))] for x in sets[leg : leg + 2])
        s, x, velocity = matcher.sample_location_and_conditional_flow(x0, x1)
        length = float(times[leg + 1] - times[leg])
        return torch.cat([x, float(times[leg]) + length * s[:, None]], 1), velocity / length

    def train(step: int) -> None:
        inputs, velocities = map(torch.cat, zip(*map(examples, range(len(sets) - 1)), strict=True))
        optimiser.zero_grad()
        (network(inputs) - velocities).square().mean().backward()
        optimiser.step()
        for average, latest in zip(averaged.parameters(), network.parameters(), strict=True):
            average.lerp_(latest.detach(), 9 / (9 + step))

    def velocity(t: float, x: Any) -> Any:
        return averaged(torch.cat([x, torch.full((len(x), 1), t)], 1))

    def carry(rows: np.ndarray, start: int, wanted: Any) -> np.ndarray:
        x, dt, found = (
            torch.tensor((rows - mean) / scale, dtype=torch.float32),
            1 / STEPS_A_UNIT,
            {},
        )
        for unit in range(start, max(wanted)):
            for t in (unit + dt * np.arange(STEPS_A_UNIT)).tolist():
                x = x + dt * velocity(t + dt / 2, x + dt / 2 * velocity(t, x))
            found[unit + 1] = mean + scale * x.numpy()
        return np.stack([found[t] for t in wanted], axis=1)

    return train, carry


def paths(
    snapshots: list[np.ndarray], times: Any, start: int, wanted: Any, seed: int
) -> np.ndarray:
    """Where the snapshot at `start` is at the `wanted` whole times, as (n, len(wanted), dim)."""
    train, carry = learner(snapshots, times, seed)
    for step in range(STEPS):
        train(step)
    return carry(snapshots[list(times).index(start)], start, wanted)
