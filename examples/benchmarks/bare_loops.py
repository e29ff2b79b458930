"""The library's two hot loops against the least that JAX could do with the same network.

    python examples/benchmarks/bare_loops.py

Simulation is a whole `transport` call. Its bare loop evaluates the network as often and draws the
same noise, on all rows at once or in blocks, whichever is faster. Matching is a round's whole
phase, with its baseline and validation. Its bare loop takes as many gradient and optimiser steps
on batches that are ready beforehand. Early stopping is off, so every step runs and the network is
used. Repeats are interleaved, and the best counts.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import harness
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from cases.plain import clusters
from jaxtyping import Array, PRNGKeyArray

import fsbm_sde as fsbm

ROWS, BLOCK, READY_BATCHES = 8192, 1024, 16
EVALUATIONS = {"Euler": 1, "EulerHeun": 1, "SEA": 1}  # In a step. The other solvers make two.


@eqx.filter_jit
def bare_simulation(network: Any, x: Array, key: PRNGKeyArray, steps: int, stages: int) -> Array:
    drift, dt = jax.vmap(network, (None, 0)), 1 / steps

    def advance(y: Array, step: tuple[Array, PRNGKeyArray]) -> tuple[Array, None]:
        t, key = step
        noisy, slope = y + dt**0.5 * jr.normal(key, y.shape), drift(t, y)
        if stages == 2:
            slope = (slope + drift(t + dt, noisy + dt * slope)) / 2
        return noisy + dt * slope, None

    return jax.lax.scan(advance, x, (jnp.arange(steps) * dt, jr.split(key, steps)))[0]


@eqx.filter_jit
def bare_matching(
    network: Any, optimiser: optax.GradientTransformation, ts: Array, batches: Array, steps: int
) -> Any:
    first, structure = eqx.partition(network, eqx.is_inexact_array)

    def loss(weights: Any, x: Array, y: Array) -> Array:
        return jnp.mean((jax.vmap(eqx.combine(weights, structure))(ts, x) - y) ** 2)

    def descend(carry: Any, index: Array) -> tuple[Any, None]:
        weights, state = carry
        gradients = jax.grad(loss)(weights, *batches[index % len(batches)])
        updates, state = optimiser.update(gradients, state, weights)
        return (eqx.apply_updates(weights, updates), state), None

    return jax.lax.scan(descend, (first, optimiser.init(first)), jnp.arange(steps))[0][0]


def best_of(repeats: int, *clocks: Callable[[], float]) -> np.ndarray:
    return np.min([[clock() for clock in clocks] for _ in range(repeats)], axis=0)


def seconds_of(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Callable[[], float]:
    """A clock for the call, which is made once now so that it is compiled."""
    jax.block_until_ready(function(*args, **kwargs))
    return lambda: harness.timed(function, *args, **kwargs)[1]


def matrix_product_peak() -> float:
    """The most float32 operations a second that JAX reaches on large square products."""
    sizes = np.array([512, 1024, 2048])
    squares = [jr.normal(jr.key(0), (size, size)) for size in sizes]
    seconds = best_of(8, *(seconds_of(jax.jit(jnp.matmul), a, a) for a in squares))
    return float(np.max(2.0 * sizes**3 / seconds))


def compare(dim: int, repeats: int, peak: float) -> None:
    source, target = (clusters(side, ROWS, dim) for side in (0, 1))
    key, optimiser = jr.key(1), optax.adamw(1e-3)
    untrained = fsbm.ResidualMLP(dim, dim, key=key)
    start = fsbm.init(source, target, key=jr.key(0), network=untrained, early_stopping=False)
    state, record = fsbm.step(start)
    model, batch = state.model, start.history.settings["batch_size"]
    network = jax.tree.map(lambda w: 0.1 * jr.normal(key, w.shape), untrained)
    weights = sum(leaf.size for leaf in jax.tree.leaves(network))

    def report(loop: str, ours: float, bare: float, share: str = "-") -> None:
        harness.row(loop, dim, f"{ours:.3f}", f"{bare:.3f}", f"{ours / bare:.2f}×", share)

    stages = 1 if model.reuses_drift else EVALUATIONS.get(model.solver, 2)
    x = (source - source.mean(0)) / source.std(0)

    def simulate(blocks: list[Array]) -> list[Array]:
        return [bare_simulation(network, b, key, model.solver_steps, stages) for b in blocks]

    splits = [jax.device_put(np.split(x, parts)) for parts in (1, ROWS // BLOCK)]
    ours, *bare = best_of(
        repeats,
        seconds_of(model.transport, source, key=key),
        *(seconds_of(simulate, blocks) for blocks in splits),
    )
    report("simulation", ours, min(bare))

    ts, batches = jnp.linspace(0, 1, batch), jr.normal(key, (READY_BATCHES, 2, batch, dim))
    seconds = best_of(
        repeats,
        lambda: fsbm.step(start)[1].seconds["matching"],
        seconds_of(bare_matching, untrained, optimiser, ts, batches, record.steps),
    )
    operations = 6 * weights * batch * record.steps
    report("matching", *seconds, f"{operations / seconds[0] / peak:.0%}")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 50])
    parser.add_argument("--repeats", type=int, default=5, help="the best counts")
    args = parser.parse_args()
    peak = matrix_product_peak()
    title = f"Against bare loops on {jax.devices()[0].device_kind}: peak {peak / 1e9:.0f} GFLOP/s"
    columns = ("seconds", "bare seconds", "ratio", "share of peak")
    harness.table(title, "loop", "dim", *columns)
    for dim in args.dims:
        compare(dim, args.repeats, peak)
    print("\nThe share counts the bare loop's 6 operations for each weight and row.")


if __name__ == "__main__":
    main()
