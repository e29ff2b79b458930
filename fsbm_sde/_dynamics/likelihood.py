"""The likelihood of snapshots and tracks under an SDE, through its transition density."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.types import AnyArray, Point, Points, Scalar, Time
from .._reference.coordinates import wrapped
from .._reference.diffusion_priors import own_noise
from .._reference.noise import Matrix, as_matrix
from .._reference.space import StateSpace
from .observations import MOST_DIM_FOR_COVARIANCES, Batch, Covariances, Mixtures, Steps

_LEAST_VARIANCE, _ROUNDING = 1e-10, 1e-6  # Of a column's variance; and of a step's own.
_PROBES = 64


class Dynamics(eqx.Module):
    """All that is learned.

    Attributes:
        sigma: None if the prior carries its own noise.
        bandwidth: Its sigmoid is the share of a snapshot's variance that smooths its mixture.
    """

    prior: Callable[[Time, Point], Point]
    sigma: Callable[[Time, Point], Any] | None
    bandwidth: Scalar

    def noise(self, t: Time, x: Point) -> Matrix:
        noise: Any = own_noise(self.prior) if self.sigma is None else self.sigma
        return as_matrix(noise(t, x), len(x))


class Gaussians(NamedTuple):
    """Means in the user's units, and covariances in the columns' own; or only their diagonals."""

    means: Float[AnyArray, "*n dim"]
    covariances: Covariances


def _product(a: Matrix, b: Matrix) -> Matrix:
    """XLA fuses this, where it would call a routine for each of many tiny matrices."""
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def _log_normal(misses: Points, covariance: Covariances) -> Float[Array, " n"]:
    """Up to a constant. Gaussian elimination takes the columns one by one."""
    if covariance.ndim == 1:
        return -(misses**2 @ (1 / covariance) + jnp.sum(jnp.log(covariance))) / 2
    total, columns = jnp.zeros(len(misses), misses.dtype), misses.T
    least = _ROUNDING * jnp.diag(covariance) + _LEAST_VARIANCE
    for k in range(len(least)):
        variance = jnp.maximum(covariance[0, 0], 0) + least[k]
        gains = covariance[1:, :1] / variance
        total -= (columns[0] ** 2 / variance + jnp.log(variance)) / 2
        columns = columns[1:] - gains * columns[:1]
        covariance = covariance[1:, 1:] - gains * covariance[:1, 1:]
    return total


class Likelihood(eqx.Module):
    """A transition is the Gaussian of the SDE linearised along its flow, unless `paths` are drawn.

    Attributes:
        box: The user's code sees no point outside it, lest a poor guess overflow.
        lows: Where the range of each angle begins.
        steps: Of the flow. Gradients need a Python number; as an array, any number compiles once.
        paths: Bridges for each step of a track, whose importance weights estimate its density.
    """

    space: StateSpace
    units: Point
    box: Float[AnyArray, "2 dim"]
    lows: Point
    steps: Any
    paths: int = 0

    def _seen(self, x: Point) -> Point:
        x = wrapped(x, self.space.periods, self.lows) if self.space.angles else x
        return jnp.clip(x, self.box[0], self.box[1])

    def drift(self, dynamics: Dynamics, t: Time, x: Point) -> Point:
        return jnp.asarray(dynamics.prior(t, self._seen(x)), jnp.float32)

    def noise(self, dynamics: Dynamics, t: Time, x: Point) -> Matrix:
        """In the columns' own units."""
        return dynamics.noise(t, self._seen(x)) / self.units[:, None]

    def _carried(
        self, dynamics: Dynamics, first: Gaussians, time: Time, length: Scalar
    ) -> Gaussians:
        """By Runge–Kutta steps, with the drift's slope and the noise at the middle of each."""
        drift, h = functools.partial(self.drift, dynamics), length / jnp.float32(self.steps)
        eye = np.eye(len(self.units), dtype=np.float32)

        def advance(k: Array, state: Gaussians) -> Gaussians:
            (x, covariance), t = state, time + h * jnp.float32(k)
            k1 = drift(t, x)
            k2, slope = jax.linearize(lambda y: drift(t + h / 2, y), x + h / 2 * k1)
            k3 = drift(t + h / 2, middle := x + h / 2 * k2)
            moved = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + drift(t + h, x + h * k3))
            g = self.noise(dynamics, t + h / 2, middle)
            if covariance.ndim == 1:
                growth = jnp.exp(jnp.minimum(h * self._own_rates(dynamics, t), 2))
                return Gaussians(moved, growth * (growth * covariance + h * jnp.sum(g**2, axis=1)))
            a = h / 2 * jax.vmap(slope, out_axes=1)(eye * self.units[None]) / self.units[:, None]
            flow = eye + _product(a, eye + _product(a, eye + a / 3) / 2)
            halfway = _product(_product(flow, covariance), flow.T) + h * _product(g, g.T)
            return Gaussians(moved, _product(_product(flow, halfway), flow.T))

        return jax.lax.fori_loop(0, self.steps, advance, first)

    def roughness(self, dynamics: Dynamics, batch: Batch, key: PRNGKeyArray) -> Scalar:
        """The mean square of the drift's slope over one observation's time, near the data."""
        if (steps := batch.steps) is None:
            assert batch.mixtures is not None and batch.ends is not None
            mixtures, (legs, rows, dim) = batch.mixtures, batch.ends.shape
            starts, ends = jnp.repeat(mixtures.centres[:-1], rows, 0), batch.ends.reshape(-1, dim)
            times, lengths = (a[:legs].repeat(rows) for a in (mixtures.times, mixtures.lengths))
            steps = Steps(starts, ends, times, lengths)
        keys = jr.split(key, 3)
        some = jr.randint(keys[0], (_PROBES,), 0, len(steps.starts))
        steps = jax.tree.map(lambda a: a[some], steps)
        shares = jr.uniform(keys[1], (_PROBES, 1), "f")
        x = steps.starts + shares * self.space.shortest(steps.ends - steps.starts)

        def square(t: Time, x: Point, length: Scalar, signs: Point) -> Scalar:
            slope = jax.jvp(lambda y: self.drift(dynamics, t, y), (x,), (signs * self.units,))[1]
            return jnp.sum((length * slope / self.units) ** 2)

        signs = jr.rademacher(keys[2], x.shape, jnp.float32)
        return jnp.mean(jax.vmap(square)(steps.times, x, steps.lengths, signs))

    def _own_rates(self, dynamics: Dynamics, t: Time) -> Point:
        """In many columns: how each one's drift varies with itself, at the middle of the data."""
        return jnp.diag(jax.jacfwd(lambda y: self.drift(dynamics, t, y))(self.box.mean(0)))

    def after_steps(self, dynamics: Dynamics, steps: Steps) -> Gaussians:
        count, dim = steps.starts.shape
        none = jnp.zeros((count, dim, dim)[: 3 - (dim > MOST_DIM_FOR_COVARIANCES)], jnp.float32)
        carried = jax.vmap(functools.partial(self._carried, dynamics))
        return carried(Gaussians(steps.starts, none), steps.times, steps.lengths)

    def after_legs(self, dynamics: Dynamics, mixtures: Mixtures) -> Gaussians:
        """The smoothing keeps each snapshot's variance (Liu and West), and so is no noise."""
        share = jax.nn.sigmoid(dynamics.bandwidth)
        means = mixtures.centres[:, None] + jnp.sqrt(1 - share) * mixtures.offsets
        first = Gaussians(means, (1 - share) * mixtures.within + share * mixtures.overall[:, None])
        carried = jax.vmap(functools.partial(self._carried, dynamics), (0, None, None))
        return jax.vmap(carried)(first, mixtures.times, mixtures.lengths)

    def _log_density(self, ends: Points, law: Gaussians, blur: Point) -> Float[Array, " n"]:
        variances = (blur / self.units) ** 2 + _LEAST_VARIANCE
        covariance = law.covariances + (
            jnp.diag(variances) if law.covariances.ndim > 1 else variances
        )
        return _log_normal(
            self.space.shortest(ends - law.means[None]) / self.units[None], covariance
        )

    def _sampled(self, dynamics: Dynamics, step: Steps, key: PRNGKeyArray) -> Scalar:
        """Durham and Gallant's estimate for Euler's steps, with bridges about the prior's flow."""
        count = self.steps
        h, units = step.lengths / count, self.units
        times = step.times + h * np.arange(count, dtype=np.float32)
        drift, noise = (functools.partial(part, dynamics) for part in (self.drift, self.noise))

        def follow(x: Point, t: Time) -> tuple[Point, Point]:
            return x + (move := h * drift(t, x)), move

        last, flow = jax.lax.scan(follow, step.starts, times)
        end = last + self.space.shortest(step.ends - last)
        ahead = jnp.cumsum(flow[::-1], axis=0)[::-1]
        channels = jax.eval_shape(noise, step.times, step.starts).shape[1]

        def advance(x: Point, inputs: tuple[Any, ...]) -> tuple[Point, Scalar]:
            t, move, to_come, left, kick = inputs
            g, kept = jnp.sqrt(h) * noise(t, x), (left - 1) / left
            scatter = jnp.sum(g * kick[None], axis=1)
            moved = x + move + (end - x - to_come) / left + jnp.sqrt(kept) * scatter * units
            misses = jnp.stack([(moved - x - h * drift(t, x)) / units, scatter])
            prior, proposal = _log_normal(misses, _product(g, g.T))
            proposal -= len(x) / 2 * jnp.log(jnp.where(left > 1, kept, 1))
            return moved, prior - jnp.where(left > 1, proposal, 0)

        def log_weight(kicks: Float[Array, "steps channels"]) -> Scalar:
            left = np.arange(count, 0, -1, dtype=np.float32)
            return jax.lax.scan(advance, step.starts, (times, flow, ahead, left, kicks))[1].sum()

        kicks = jr.normal(key, (self.paths, count, channels), jnp.float32)
        return logsumexp(jax.vmap(log_weight)(kicks)) - jnp.log(jnp.float32(self.paths))

    def __call__(
        self, dynamics: Dynamics, batch: Batch, blur: Point, key: PRNGKeyArray
    ) -> Float[Array, " observations"]:
        """Each observation's log-density, up to a constant. `blur` widens every Gaussian."""
        density, found = functools.partial(self._log_density, blur=blur), []
        if (steps := batch.steps) is not None and self.paths:
            keys = jr.split(key, len(steps.starts))
            found.append(jax.vmap(functools.partial(self._sampled, dynamics))(steps, keys))
        elif steps is not None:
            found.append(jax.vmap(density)(steps.ends[:, None], self.after_steps(dynamics, steps)))
        if batch.mixtures is not None:
            mixtures = jax.tree.map(lambda values: values[:-1], batch.mixtures)
            laws = self.after_legs(dynamics, mixtures)
            each = jax.vmap(jax.vmap(density, (None, 0)))(batch.ends, laws)
            found.append(logsumexp(each + mixtures.log_weights[:, :, None], axis=1))
        return jnp.concatenate([values.ravel() for values in found])
