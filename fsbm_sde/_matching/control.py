"""The Markovian projection under any noise: a control regressed on Brownian increments."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.fft import dct, idct

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import to_host
from .._arrays.types import AnyArray, HostPoints, Scalar, as_float32
from .._bridges.steered import SteeredPaths
from .._problem import Pairs, Problem
from .._reference.diffusion import Diffusion
from .._reference.grids import step_grid
from .._sde.anchoring import AbstractFrame
from .._sde.controlled import ControlledDrift, Feedback, correction, levers, observed
from .._sde.drift import Network
from .._sde.guided import GuidedSDE
from .averaging import AbstractIncrements, AveragedDescent, Batches
from .matching import Regressed

Table = Float[AnyArray, "steps n _values"]

_RIDGE = 1e-4  # Of a value's variance. A linear prior's flow tells nothing that the place does not.
_MARGIN = 2.0  # Feedback on the flow heeds values this many times as far out as the paths went.
_BEYOND = 0.1  # The margin about the ends, as a share of their range.
_SIGNIFICANT = 2.0  # A ratio of powers.
_WORTHWHILE = 0.03  # Nats for each path and channel, over the later half of a descent.


@compiled
def _seen_on_paths(
    diffusion: Diffusion, times: Float[AnyArray, " steps"], places: Table, frames: AbstractFrame
) -> tuple[Table, Float[Array, "steps n 2 channels"]]:
    def at_time(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        s, x = inputs
        seen = jax.vmap(observed, (None, None, 0, 0))(diffusion, s, x, frames)
        return seen, jax.vmap(levers, (None, None, 0))(diffusion, s, x)

    return jax.lax.map(at_time, (times, places))


def _smoothed(series: Float[np.ndarray, "steps ..."]) -> Float[np.ndarray, "steps ..."]:
    """Without its white noise, whose size the upper half of the frequencies shows."""
    spectrum = np.asarray(dct(series, axis=0, norm="ortho"))
    noise = np.median(spectrum[len(series) // 2 :] ** 2, axis=0) / 0.455  # That of a χ².
    # A frequency is judged with its neighbours, lest single ones pass by chance.
    power = np.pad(spectrum**2, [(2, 2)] + [(0, 0)] * (series.ndim - 1), "reflect")
    power = np.mean([power[k : k + len(series)] for k in range(5)], axis=0)
    kept = np.clip(1 - (_SIGNIFICANT * noise / (power + 1e-30)) ** 2, 0, 1)
    return np.asarray(idct(spectrum * kept, axis=0, norm="ortho"))


def _feedback(
    seen: Table, increments: Table, grid: Float[np.ndarray, " nodes"], unbounded: int
) -> tuple[Feedback, Table]:
    """By least squares at each step. Also the whitened values. The first so many have no bound."""
    mean = seen.mean(1, np.float64).astype(np.float32)
    offsets, lengths = seen - mean[:, None], np.diff(grid)[:, None]
    covariance = (offsets.swapaxes(1, 2) @ offsets / seen.shape[1]).astype(np.float64)
    covariance[0] = (covariance[0] + covariance[1]) / 2  # All paths may leave from one point.
    variance = np.diagonal(covariance, 0, 1, 2)
    least = _RIDGE * variance + _RIDGE**2 * (variance.max(0) + _RIDGE * mean**2) + 1e-20
    lower = np.linalg.cholesky(covariance + least[..., None] * np.eye(mean.shape[1]))
    whitening = np.linalg.inv(lower).swapaxes(1, 2).astype(np.float32)
    whitened = offsets @ whitening
    bound = _MARGIN * np.abs(whitened).max(1)
    bound[:, :unbounded] = 1e30
    # In units of their own noise, which is then alike at all times.
    roots, noises = np.sqrt(lengths), increments / np.sqrt(lengths)[:, None]
    gains = _smoothed(whitened.swapaxes(1, 2) @ noises / seen.shape[1]) / roots[:, None]
    offset = _smoothed(noises.mean(1)) / roots
    size = np.sqrt(np.sum(gains**2, axis=1) + 1 / (1.05 - grid[:-1, None]))
    tables = (mean, whitening, bound, gains, offset, size)
    return Feedback(*(table.astype(np.float32) for table in tables)), whitened


def _arrivals(ends: HostPoints, diffusion: Diffusion) -> Float[np.ndarray, "2 dim"]:
    """The centre of a box about the ends, and its half width."""
    space = diffusion.space
    middle = space.located(space.embedded(ends).mean(0, keepdims=True))
    offsets = space.shortest(ends - middle)
    low, high = offsets.min(0), offsets.max(0)
    reach = (high - low) / 2 + _BEYOND * (high - low + diffusion.sigma)
    return as_float32([middle[0] + (low + high) / 2, reach])


class _Residuals(AbstractIncrements):
    """What the linear feedback leaves of each increment, and all that the network needs beside."""

    residuals: Table
    changes: Table  # Of the linear feedback, over each step.
    inputs: Table
    levers: Float[AnyArray, "steps n 2 channels"]
    size: Float[AnyArray, "steps channels"]
    grid: Float[AnyArray, " nodes"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.residuals.shape[1], self.residuals.shape[0]

    def loss(self, networks: Network, batch: Batches, key: PRNGKeyArray) -> Scalar:
        """An increment's mean is that of the control at both ends of its step.

        The later control only corrects the gradient, or it would learn the noise that led to it.
        """
        fixed = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, networks)

        def control(network: Network, node: Array, row: Array) -> Array:
            known = (self.inputs[node, row], self.size[node], self.levers[node, row])
            return correction(network, self.grid[node], *known)

        def square(node: Array, row: Array) -> Array:
            h, first = self.grid[node + 1] - self.grid[node], control(networks, node, row)
            later = control(fixed, jnp.minimum(node + 1, len(self.size) - 1), row)
            change = self.changes[node, row] + later - (held := jax.lax.stop_gradient(first))
            return (self.residuals[node, row] - h * first) ** 2 / h + h * change * (first - held)

        return jnp.mean(jax.vmap(jax.vmap(square, (None, 0)))(batch.nodes, batch.rows))


class FeedbackMatching(eqx.Module):
    """Learns a control by the likelihood of the increments that drove the paths.

    Attributes:
        network: The one to begin with.
        solver_steps: The user's; None takes those of the paths.
        repeats: The most times that the descent runs, for as long as it still gains.
    """

    network: Network
    descent: AveragedDescent
    solver_steps: int | None
    repeats: int

    def __call__(
        self,
        problem: Problem,
        pairs: Pairs,
        paths: SteeredPaths,
        previous: GuidedSDE | None,
        key: PRNGKeyArray,
    ) -> Regressed:
        """`paths` are some of each pair, in forward time."""
        assert problem.control.diffusion is not None
        diffusion, order = problem.control.diffusion.towards(problem.direction), problem.order
        pair = np.arange(len(paths.positions)).repeat(paths.positions.shape[1])
        places, increments = (
            a.reshape(-1, *a.shape[2:]).swapaxes(0, 1)[::order] for a in map(np.asarray, paths)
        )
        frames = jax.tree.map(lambda leaf: leaf[pair], pairs.frames)
        grid = step_grid(len(increments))
        seen, known = to_host(_seen_on_paths(diffusion, grid[:-1], places[:-1], frames))
        width = diffusion.space.embedded(places[0]).shape[1]
        increments = order * increments
        feedback, whitened = _feedback(seen, increments, grid, width)
        drift = ControlledDrift(
            network=self.network if previous is None else previous.learned.network,
            feedback=feedback,
            centre=feedback.mean[:, :width].mean(0),
            scale=seen[:, :, :width].std((0, 1), np.float64).astype(np.float32)
            + diffusion.sigma / 100,
            arrivals=_arrivals(places[-1], diffusion),
            diffusion=diffusion,
            anchoring=pairs.anchoring,
            conditioning=problem.conditioning,
            solver_steps=self.solver_steps or len(increments),
        )
        linear = feedback.offset[:, None] + whitened @ feedback.gains
        residuals = increments - np.diff(grid)[:, None, None] * linear
        data = _Residuals(
            residuals,
            np.diff(linear, axis=0, append=linear[-1:]),
            drift.inputs(seen, whitened, known),
            known,
            feedback.size,
            grid,
        )
        network, losses, steps = self._descend(drift.network, data, pairs.is_validation[pair], key)
        drift = dataclasses.replace(drift, network=network)
        return Regressed(GuidedSDE(drift, diffusion.prior, problem.direction), losses, steps)

    def _descend(
        self, network: Network, data: _Residuals, is_held: np.ndarray, key: PRNGKeyArray
    ) -> tuple[Network, Float[np.ndarray, "checks 2"], int]:
        keys = random.stream(key)
        losses, steps = np.zeros((0, 2)), 0
        for _ in range(self.repeats):
            network, found, taken = self.descent(network, data, is_held, next(keys))
            losses, steps = np.vstack([losses, found]), steps + taken
            if (found[(len(found) - 1) // 2, 1] - found[-1, 1]) * data.shape[1] / 2 < _WORTHWHILE:
                break
        return network, losses, steps
