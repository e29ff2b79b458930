"""Raises the likelihood of an SDE, for as long as that of the observations left out follows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.compilation import HotLoop
from .._arrays.devices import to_host
from .._arrays.random import next_key
from .._arrays.threads import stop_if_abandoned
from .._arrays.types import AnyArray, Point, Scalar, as_float32
from .._stats.soap import scale_by_soap
from .likelihood import Dynamics, Likelihood
from .observations import Batch, Mixtures, Observations
from .parameters import Free, Parameters

_CHUNK, _PATIENCE = 25, 6  # Steps between validations; and validations without a gain.
_BATCH, _SAMPLED_BATCH, _JUDGING_PATHS = 512, 128, 32
_CONSTANTS_RATE, _WEIGHTS_RATE = 0.05, 0.01
_LAST_BLUR = 0.01
_CALM = 0.01  # Nats for a drift whose slope is one over a leg's time.
_OPTIMISER = optax.chain(optax.clip_by_global_norm(10.0), scale_by_soap())

LogDensities = Float[np.ndarray, " observations"]


class _Schedule(NamedTuple):
    """For each step of a chunk."""

    rates: Free
    blurs: Float[AnyArray, "steps dim"]
    keys: PRNGKeyArray


@HotLoop
def _descend(
    likelihood: Likelihood,
    parameters: Parameters,
    state: tuple[Free, Any],
    mixtures: Mixtures | None,
    batches: Batch,
    schedule: _Schedule,
) -> tuple[Free, Any]:
    def loss(free: Free, batch: Batch, blur: Point, key: PRNGKeyArray) -> Scalar:
        batch = dataclasses.replace(batch, mixtures=mixtures)
        dynamics = parameters(free)
        found = -jnp.sum(batch.weights * likelihood(dynamics, batch, blur, key))
        if parameters.has_flexible_drift and mixtures is not None:
            # Snapshots cannot tell a calm flow from much noise under a strong pull.
            found += _CALM * likelihood.roughness(dynamics, batch, key)
        return found

    def step(state: tuple[Free, Any], inputs: tuple[Batch, _Schedule]) -> tuple[Any, None]:
        (free, moments), (batch, (rates, blur, key)) = state, inputs
        slopes = jax.grad(loss)(free, batch, blur, key)
        slopes = jax.tree.map(lambda g, rate: jnp.where(rate > 0, g, 0), slopes, rates)
        is_finite = jnp.isfinite(sum(jnp.sum(g**2) for g in jax.tree.leaves(slopes)))
        slopes = jax.tree.map(lambda g: jnp.where(is_finite, g, 0), slopes)
        moves, moments = _OPTIMISER.update(slopes, moments)

        def moved(value: Array, move: Array, slope: Array, rate: Array) -> Array:
            # SOAP's rotation would move an entry that `stop_gradient` holds.
            return value - jnp.where(slope == 0, 0, rate * move.clip(-3, 3))

        return (jax.tree.map(moved, free, moves, slopes, rates), moments), None

    return jax.lax.scan(step, state, (batches, schedule))[0]


@HotLoop
def _log_densities(
    likelihood: Likelihood, dynamics: Dynamics, batch: Batch, blur: Point
) -> Float[Array, " observations"]:
    return likelihood(dynamics, batch, blur, jr.key(0))


def log_densities(
    likelihood: Likelihood, dynamics: Dynamics, batch: Batch, blur: Point | None = None
) -> LogDensities:
    """Of the observations that count. One that is not finite gets minus infinity."""
    changes = (
        {"paths": _JUDGING_PATHS} if likelihood.paths else {"steps": np.int32(likelihood.steps)}
    )
    blur = as_float32(0 * likelihood.units if blur is None else blur)
    found = _log_densities.used_for("seconds")(
        dataclasses.replace(likelihood, **changes), dynamics, batch, blur
    )
    found = np.asarray(found, np.float64)[batch.weights > 0]
    return np.where(np.isfinite(found), found, -np.inf)


class Fitted(NamedTuple):
    """Parameters, and the log-density that they give each observation left out."""

    parameters: Parameters
    free: Free
    left_out: LogDensities

    @property
    def dynamics(self) -> Dynamics:
        return self.parameters(self.free)


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    """`blur` is the noise that is added at first, when no guess comes near the data."""

    likelihood: Likelihood
    data: Observations
    mixtures: Mixtures | None
    left_out: Batch
    blur: Point

    def scored(self, parameters: Parameters, free: Free) -> Fitted:
        found = log_densities(self.likelihood, parameters(free), self.left_out)
        return Fitted(parameters, free, found)

    def __call__(
        self,
        start: Fitted,
        mask: Free,
        steps: int,
        rng: np.random.Generator,
        *,
        anneals: bool = False,
        stops_early: bool = True,
    ) -> Fitted:
        """Moves the entries of the `mask`. If it `anneals`, the blur fades over all its steps."""
        parameters, size = start.parameters, _SAMPLED_BATCH if self.likelihood.paths else _BATCH
        best, state, waited = start, (start.free, _OPTIMISER.init(start.free)), 0
        for shares in (np.arange(steps) / steps).reshape(-1, _CHUNK):
            stop_if_abandoned()
            batches = [self.data.batch(self.mixtures, size, rng) for _ in shares]
            batches = [dataclasses.replace(batch, mixtures=None) for batch in batches]
            decay = np.ones(_CHUNK) if anneals else np.cos(np.pi / 2 * shares) ** 2
            decay = as_float32(decay * np.minimum((shares * steps + 1) / _CHUNK, 1))
            rates = Free(
                _CONSTANTS_RATE * np.outer(decay, mask.constants),
                tuple(_WEIGHTS_RATE * decay * each for each in mask.weights),
            )
            blurs = as_float32(np.outer(anneals * _LAST_BLUR**shares, self.blur))
            state = _descend.used_for("seconds")(
                self.likelihood,
                parameters,
                state,
                self.mixtures,
                jax.tree.map(lambda *values: np.stack(values), *batches),
                _Schedule(rates, blurs, jr.split(next_key(rng), _CHUNK)),
            )
            state = to_host(state)
            if anneals or not stops_early:
                continue
            now = self.scored(parameters, state[0])
            is_better = now.left_out.sum() >= best.left_out.sum()
            best, waited = (now, 0) if is_better else (best, waited + 1)
            # A high rate hides gains behind its own jitter.
            if waited >= _PATIENCE and shares[0] > 0.5:
                break
        return best if stops_early and not anneals else self.scored(parameters, state[0])
