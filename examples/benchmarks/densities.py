"""Log-densities and flows between Gaussian mixtures, with default settings.

    python examples/benchmarks/densities.py

Each side is a mixture of four Gaussians with random centres and a spread of 0.5, and has 10,000
rows. The error of `log_prob` is its mean absolute difference from the target's true log-density on
1,000 fresh rows, for each dimension. That of `flow` is the root mean square distance of 1,000 rows
from their starts, there and back, over the source's spread.
"""

import harness
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import fsbm_sde as fsbm

COMPONENTS, SPREAD, ROWS, FRESH = 4, 0.5, 10_000, 1000


def errors(dim: int, seed: int) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    centres = rng.normal(0, 1.5, (2, COMPONENTS, dim))
    sides = centres[:, rng.integers(COMPONENTS, size=ROWS + FRESH)]
    (x, y), (source, target) = np.split(rng.normal(sides, SPREAD), [FRESH], axis=1)

    def log_density(side: int, x: jax.Array) -> jax.Array:
        return logsumexp(norm.logpdf(x, centres[side], SPREAD).sum(1)) - jnp.log(COMPONENTS)

    model, _ = fsbm.fit(source, target, key=jr.key(seed), progress=False)
    found = model.log_prob(y, lambda x: log_density(0, x))
    truth, back = jax.vmap(log_density, (None, 0))(1, y), model.flow(model.flow(x), "backward")
    return np.abs(found - truth).mean() / dim, np.sqrt(np.mean((back - x) ** 2) / x.var(0).mean())


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    harness.table("Densities", "dim", "log_prob, in nats a dimension", "flow, there and back")
    for dim in (2, 16):
        nats, misses = zip(*(errors(dim, seed) for seed in seeds), strict=True)
        harness.row(dim, ", ".join(f"{n:.3f}" for n in nats), ", ".join(f"{m:.2%}" for m in misses))


if __name__ == "__main__":
    main()
