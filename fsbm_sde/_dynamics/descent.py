"""Raises the likelihood of an SDE, for as long as that of the observations left out follows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import to_host
from .._arrays.types import AnyArray, Point, Scalar, as_float32
from .._stats.soap import scale_by_soap
from .._stats.training import Descended, descend
from .likelihood import Dynamics, Likelihood
from .observations import Batch, Mixtures, Observations
from .parameters import Free, Parameters

_CHUNK, _PATIENCE = 25, 6  # Steps between validations; and validations without a gain.
_BATCH, _SAMPLED_BATCH, _JUDGING_PATHS = 512, 128, 32
_CONSTANTS_RATE, _WEIGHTS_RATE = 0.05, 0.01
_LAST_BLUR = 0.01
_CALM = 0.01  # Nats for a drift whose slope is one over a leg's time.
_SOAP = optax.chain(optax.clip_by_global_norm(10.0), scale_by_soap())

LogDensities = Float[np.ndarray, " observations"]


def _update(updates: Any, state: optax.OptState, params: Any = None) -> tuple[Any, optax.OptState]:
    """SOAP's rotation would move an entry that is held, and one bad batch would spoil them all."""
    is_finite = jnp.isfinite(optax.tree.norm(updates))
    slopes = jax.tree.map(lambda slope: jnp.where(is_finite, slope, 0), updates)
    moves, state = _SOAP.update(slopes, state)
    rates = Free(_CONSTANTS_RATE, (_WEIGHTS_RATE,) * len(slopes.weights))

    def step(move: Array, slope: Array, rate: float) -> Array:
        return jnp.where(slope == 0, 0, -rate * move.clip(-3, 3))

    return jax.tree.map(step, moves, slopes, rates), state


@compiled
def _descend(
    likelihood: Likelihood,
    parameters: Parameters,
    free: Free,
    state: optax.OptState,
    mask: Free,
    mixtures: Mixtures | None,
    batches: tuple[Batch, Float[AnyArray, "steps dim"]],
    rates: Float[AnyArray, " steps"],
    key: PRNGKeyArray,
) -> Descended:
    """`batches` come with each one's blur."""

    def loss(free: Free, inputs: tuple[Batch, Point, PRNGKeyArray]) -> tuple[Scalar, None]:
        batch, blur, key = dataclasses.replace(inputs[0], mixtures=mixtures), *inputs[1:]
        held = jax.lax.stop_gradient(free)
        dynamics = parameters(jax.tree.map(lambda m, *x: jnp.where(m > 0, *x), mask, free, held))
        found = -jnp.sum(batch.weights * likelihood(dynamics, batch, blur, key))
        if parameters.has_flexible_drift and mixtures is not None:
            # Snapshots cannot tell a calm flow from much noise under a strong pull.
            found += _CALM * likelihood.roughness(dynamics, batch, key)
        return found, None

    optimiser = optax.GradientTransformation(_SOAP.init, _update)
    return descend(loss, free, state, optimiser, (*batches, jr.split(key, len(rates))), rates)


@compiled
def _log_densities(
    likelihood: Likelihood, dynamics: Dynamics, batch: Batch, blur: Point, key: PRNGKeyArray
) -> Float[Array, " observations"]:
    return likelihood(dynamics, batch, blur, key)


def log_densities(
    likelihood: Likelihood,
    dynamics: Dynamics,
    batch: Batch,
    key: PRNGKeyArray,
    blur: Point | None = None,
) -> LogDensities:
    """Of the observations that count. One that is not finite gets minus infinity."""
    changes = (
        {"paths": _JUDGING_PATHS} if likelihood.paths else {"steps": np.int32(likelihood.steps)}
    )
    blur = as_float32(0 * likelihood.units if blur is None else blur)
    found = _log_densities(dataclasses.replace(likelihood, **changes), dynamics, batch, blur, key)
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
    """`blur` is the noise that is added at first, when no guess comes near the data.

    `key` gives every rival the same luck on the observations that are left out.
    """

    likelihood: Likelihood
    data: Observations
    mixtures: Mixtures | None
    left_out: Batch
    blur: Point
    key: PRNGKeyArray

    def scored(self, parameters: Parameters, free: Free) -> Fitted:
        found = log_densities(self.likelihood, parameters(free), self.left_out, self.key)
        return Fitted(parameters, free, found)

    def __call__(
        self,
        start: Fitted,
        mask: Free,
        steps: int,
        key: PRNGKeyArray,
        *,
        anneals: bool = False,
        stops_early: bool = True,
    ) -> Fitted:
        """Moves the entries of the `mask`. If it `anneals`, the blur fades over all its steps."""
        keys = random.stream(key)
        parameters, size = start.parameters, _SAMPLED_BATCH if self.likelihood.paths else _BATCH
        best, state, waited = start, (start.free, _SOAP.init(start.free)), 0
        for shares in (np.arange(steps) / steps).reshape(-1, _CHUNK):
            batches = [self.data.batch(self.mixtures, size, next(keys)) for _ in shares]
            batches = [dataclasses.replace(batch, mixtures=None) for batch in batches]
            decay = np.ones(_CHUNK) if anneals else np.cos(np.pi / 2 * shares) ** 2
            decay = as_float32(decay * np.minimum((shares * steps + 1) / _CHUNK, 1))
            blurs = as_float32(np.outer(anneals * _LAST_BLUR**shares, self.blur))
            data = (
                self.mixtures,
                (jax.tree.map(lambda *values: np.stack(values), *batches), blurs),
            )
            found = _descend(self.likelihood, parameters, *state, mask, *data, decay, next(keys))
            state = to_host(found[:2])
            if anneals or not stops_early:
                continue
            now = self.scored(parameters, state[0])
            is_better = now.left_out.sum() >= best.left_out.sum()
            best, waited = (now, 0) if is_better else (best, waited + 1)
            # A high rate hides gains behind its own jitter.
            if waited >= _PATIENCE and shares[0] > 0.5:
                break
        return best if stops_early and not anneals else self.scored(parameters, state[0])
