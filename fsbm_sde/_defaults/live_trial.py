"""Tries small live populations under a Gaussian control, and holds them if they come apart."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.types import AnyArray, HostPoints, Point, Points, Scalar, Time
from .._bridges.kinds import Hold
from .._objective.lagrangian import ControlProblem, without_crowd_costs
from .._reference.population import depends_on_population, live_drift, with_population
from .._reference.priors import AbstractPrior
from .._sde.anchoring import AbstractAnchoring
from .options import Choice, Request

_LIVE_ROWS, _LARGE_ROWS, _STEPS = 512, 2048, 64
_NUMBERS = 2**14  # Populations of fewer numbers than this are tried several times.
_HARM, _HARMLESS = 0.2, 0.01  # Shares of the target's spread.
# In order of energy, which grows most with a late release.
_HOLDS = [Hold(width, release) for release in (0.55, 0.65, 0.75, 0.85) for width in (0.3, 0.2)]

_Table = Float[AnyArray, "steps dim"]


@compiled
def _ends(
    prior: AbstractPrior,
    sigma: Scalar,
    means: _Table,
    stds: _Table,
    noise: Float[AnyArray, "nodes n dim"],
    large: Float[AnyArray, "many dim"],
) -> Float[Array, "2 n dim"]:
    """The standardised ends with the live field, and with that of a large population."""

    def advance(
        states: Float[Array, "2 n dim"], inputs: tuple[Time, Point, Point, Points]
    ) -> tuple[Float[Array, "2 n dim"], None]:
        t, mean, std, noise = inputs[0], inputs[1][None], inputs[2][None], inputs[3]
        x, expected = mean + std * states[0], with_population(prior, t, mean + std * large)
        surprise = live_drift(prior, t, x) - jax.vmap(lambda point: expected(t, point))(x)
        kept = jnp.exp(-(sigma**2) / (2 * std**2 * _STEPS))
        pushed = states.at[0].add(surprise.astype(jnp.float32) / (std * _STEPS))
        return kept[None] * pushed + (jnp.sqrt(1 - kept**2) * noise)[None], None

    inputs = (np.float32(_times()[:, 0]), means, stds, noise[1:])
    return jax.lax.scan(advance, jnp.stack([noise[0], noise[0]]), inputs)[0]


def _times() -> Float[np.ndarray, "steps 1"]:
    return (np.arange(_STEPS)[:, None] + 0.5) / _STEPS


def _gap(live: HostPoints, frozen: HostPoints) -> float:
    """The largest difference in a principal spread, or else the usual one in a column's mean."""
    if not np.isfinite(live).all():
        return np.inf
    ours, theirs = (np.linalg.svd(z - z.mean(0), compute_uv=False) for z in (live, frozen))
    in_spread = np.abs(ours - theirs).max() / np.sqrt(len(live))
    return float(max(in_spread, np.sqrt(np.mean((live - frozen).mean(0) ** 2))))


def _harm(
    problem: ControlProblem,
    source: HostPoints,
    target: HostPoints,
    hold: Hold | None,
    key: PRNGKeyArray,
) -> float:
    """How differently a population ends for feeling its own field."""
    t, sigma, dim = _times(), float(problem.sigma), source.shape[1]
    of_start, of_end, width = (1 - t, t, 1.0) if hold is None else hold.shape(t)
    before, after = source.var(0), target.var(0)
    cross = (np.sqrt(4 * before * after + sigma**4) - sigma**2) / 2
    variances = of_start**2 * before + of_end**2 * after + 2 * of_start * of_end * cross
    stds = np.float32(np.sqrt(variances + (sigma * width) ** 2 * t * (1 - t)))
    means = np.float32((1 - t) * source.mean(0) + t * target.mean(0))
    keys, harms = random.stream(key), []
    for _ in range(max(_NUMBERS // (_LIVE_ROWS * dim), 1)):
        noise = random.normal(next(keys), (_STEPS + 1, _LIVE_ROWS, dim))
        large = random.normal(next(keys), (_LARGE_ROWS, dim))
        live, frozen = np.asarray(_ends(problem.prior, problem.sigma, means, stds, noise, large))
        harms.append(_gap(live, frozen))
    return float(np.mean(harms))


def _may_hold(problem: ControlProblem, drift: type[AbstractAnchoring], dim: int) -> bool:
    """A hold would drag particles off recorded routes, into obstacles, or away from their pairs."""
    has_shape = problem.keypoints is not None and len(problem.keypoints.ts) > 2
    return not (drift.sees_start or has_shape or without_crowd_costs(problem, dim).costs)


def hold_for_live(
    request: Request,
    problem: ControlProblem,
    drift: type[AbstractAnchoring],
    source: HostPoints,
    target: HostPoints,
    key: PRNGKeyArray,
) -> Choice:
    """The hold of least energy that keeps a live population on target; None for no hold."""
    if request.allow_hold is False or not depends_on_population(problem.prior):
        return Choice(None, "")
    free = _harm(problem, source, target, None, key)
    if free <= _HARM:
        return Choice(None, f"{_LIVE_ROWS} live particles keep to the target without one")
    miss = f"{_LIVE_ROWS} live particles would miss the target by {free:.0%} of its spread"
    if not _may_hold(problem, drift, source.shape[1]):
        return Choice(None, f"{miss}, but a hold would undo your keypoints or costs")
    harms = {}
    for hold in _HOLDS:
        harms[hold] = _harm(problem, source, target, hold, key)
        if harms[hold] <= _HARMLESS:
            break
    best = min(harms, key=lambda hold: harms[hold])
    if not harms[best] < free / 2:
        return Choice(None, f"{miss}, and no hold would mend that")
    return Choice(best, f"without it {miss}; it costs energy and the pairing (see `allow_hold`)")
