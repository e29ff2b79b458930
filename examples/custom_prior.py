"""Bridges two clouds through a whirlpool: a prior of your own, added to a built-in one."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt

import fsbm_sde as fsbm


def whirlpool(t: jax.Array, x: jax.Array) -> jax.Array:
    """The drift of one sample. The library batches it and differentiates it."""
    return 2.5 * jnp.array([-x[1], x[0]])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("outputs"), help="for the picture")
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)
jax.config.update("jax_compilation_cache_dir", str(output / "jax-cache"))

prior = whirlpool + 0.5 * fsbm.OrnsteinUhlenbeck()
source, target = 0.4 * jr.normal(jr.key(0), (2, 2000, 2)) + jnp.array([[[-4, 0]], [[4, 0]]])
model, history = fsbm.fit(source, target, key=jr.key(1), sigma=0.5, prior=prior)
print(history)

ts, (figure, axes) = jnp.linspace(0, 1, 51), plt.subplots(1, 2, figsize=(12, 4), layout="tight")
alone = fsbm.simulate(prior, source[:500], ts, sigma=0.5, key=jr.key(2))
controlled = model.trajectories(source[:500], ts, key=jr.key(2))
for ax, title, paths in zip(axes, ("prior alone", "controlled"), (alone, controlled), strict=True):
    fsbm.plot.trajectories(paths, target=target, ax=ax).set_title(title, loc="left")
figure.savefig(output / "custom_prior.png", dpi=150, bbox_inches="tight")
print(f"The picture is {output / 'custom_prior.png'}.")
