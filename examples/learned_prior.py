"""Learns a gene circuit's constants from snapshots, forecasts, and shows what five tracks add."""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

import fsbm_sde as fsbm


class Repressilator(eqx.Module):
    """Three genes, of which each represses the next. Its arrays are what is learned."""

    rate: jax.Array = eqx.field(converter=jnp.asarray)
    hill: jax.Array = eqx.field(converter=jnp.asarray)
    decay: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        return self.rate / (1 + jnp.abs(jnp.roll(x, 1)) ** self.hill) - self.decay * x


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("outputs"), help="for the picture")
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)
jax.config.update("jax_compilation_cache_dir", str(output / "jax-cache"))

# Each hour's snapshot has other cells. The last 100 cells are the truth, and 5 of them are tracked.
hours, clock = [0, 1, 2], np.linspace(0, 6, 61)
starts = jnp.array([1.0, 1.0, 2.0]) + 0.1 * jr.normal(jr.key(0), (400, 3))
cells = fsbm.simulate(Repressilator(10.0, 3.0, 1.0), starts, clock, sigma=0.05, key=jr.key(1))
snapshots, truth = [cells[100 * hour : 100 * (hour + 1), 10 * hour] for hour in hours], cells[300:]
tracks = fsbm.Keypoints.from_paths(list(truth[:5, :21]), [clock[:21]] * 5)

guess = {"prior": Repressilator(5.0, 2.0, 0.5), "sigma": 0.1, "key": jr.key(2)}
print("From snapshots:", fsbm.learn_prior(snapshots, hours, **guess), sep="\n")
learned = fsbm.learn_prior(snapshots, hours, tracks, **guess)
print("\nWith five tracks:", learned, sep="\n")

model, history = fsbm.fit_snapshots(
    snapshots, hours, prior=learned.prior, sigma=learned.sigma, key=jr.key(3)
)
print(history)

paths, (figure, ax) = model.trajectories(snapshots[0], clock, key=jr.key(4)), plt.subplots()
for gene, colour in enumerate(["C0", "C1", "C2"]):
    low, high = np.quantile(paths[:, :, gene], [0.1, 0.9], axis=0)
    ax.fill_between(clock, low, high, color=colour, alpha=0.3, label=f"gene {gene + 1}, model")
    ax.plot(
        clock, np.quantile(truth[:, :, gene], [0.1, 0.9], axis=0).T, color=colour, linewidth=0.7
    )
ax.axvline(hours[-1], color="0.5", linestyle=":", label="last snapshot")
ax.set(xlabel="hours", ylabel="expression, 10% to 90% (lines: the truth)")
ax.legend()
figure.savefig(output / "learned_prior.png", dpi=150, bbox_inches="tight")
print(f"The picture is {output / 'learned_prior.png'}.")
