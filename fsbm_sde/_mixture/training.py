"""Fits a mixture of Gaussian bridges, by LightSB's likelihood unless told otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import to_host
from .._arrays.types import AnyArray, HostPoints, Points, Scalar, array_module, as_float32
from .._sde.closed_form import NO_WEIGHT, ClosedForm
from .._stats.distances import kmeans_labels
from .._stats.training import descend, in_stages, optimiser_state
from .coordinates import Coordinates

Vectors = Float[AnyArray, "components dim"]
Loss = Callable[["Mixture", "Parameters", Points, Points, PRNGKeyArray], Scalar]
_CLUSTERED_ROWS = 2048
_RATE, _BATCH = 0.02, 256
_STRETCH = 150  # Steps in one call of the compiled loop, which so serves descents of any length.
_BLOCK_NUMBERS = 2**21
_LEAST_VARIANCE = 1e-5  # Without a floor, the likelihood of a repeated value is unbounded.
_ADAM = optax.adam(1.0, b2=0.99, eps=1e-9)


class Parameters(NamedTuple):
    """What Adam moves. Each component is described at its own anchor, a point of the source.

    A step in `ClosedForm`'s a, r or S would change a component's weight by about 1/ε, which
    switches components off for good when ε is small.

    Attributes:
        means: Where each component sends its anchor.
        log_widths: Those of its ends, beyond the least that are allowed.
        tilts: The triangles that turn the components; with no columns for diagonal ones.
    """

    heights: Float[AnyArray, " components"]
    means: Vectors
    log_widths: Vectors
    tilts: Float[AnyArray, "components dim _dim"]


def _gaussian_slope(variance: np.ndarray | float, epsilon: np.ndarray) -> np.ndarray:
    """The slope S of the bridge from N(0, 1) to N(0, variance): the root of S² + εS = variance."""
    return 2 * variance / (np.sqrt(epsilon**2 + 4 * variance) + epsilon)


def _squares(
    maps: Float[Array, "components dim ..."], centres: Vectors, rows: Points
) -> Float[Array, "components n"]:
    """Each |A(row − centre)|². Diagonal maps come as vectors."""
    if maps.ndim == 3:
        images = (maps.reshape(-1, rows.shape[1]) @ rows.T).reshape(*centres.shape, -1)
        return jnp.sum((images - jnp.sum(maps * centres[:, None], 2, keepdims=True)) ** 2, axis=1)
    constants = jnp.sum((maps * centres) ** 2, axis=1, keepdims=True)
    return maps**2 @ rows.T**2 - 2 * (maps**2 * centres) @ rows.T + constants


class Mixture(NamedTuple):
    """A plan in training. Its methods take centred rows, in the data's own columns.

    Attributes:
        anchors: For each component, a point of the source.
        variances: Those of the target within its clusters.
        tilt_units: How far one unit of `tilts` moves each entry of a triangle.
    """

    coordinates: Coordinates
    parameters: Parameters
    anchors: Vectors
    log_shares: Float[np.ndarray, " components"]
    variances: Float[np.ndarray, " dim"]
    tilt_units: Float[AnyArray, "dim _dim"]
    least_variances: Float[AnyArray, " dim"]

    @classmethod
    def around(
        cls, y: HostPoints, coordinates: Coordinates, components: int, key: PRNGKeyArray
    ) -> "Mixture":
        """One component for each cluster of the target. A single one is the Gaussian bridge."""
        keys = random.stream(key)
        epsilon, dim = coordinates.epsilon, y.shape[1]
        if components == 1:
            means, shares = np.zeros((1, dim)), np.ones(1)
            variances = np.var(coordinates.apply(y, coordinates.terminal), axis=0)
        else:
            y = y[random.permutation(next(keys), len(y))[: max(_CLUSTERED_ROWS, components)]]
            labels = np.unique(kmeans_labels(y, components, next(keys)), return_inverse=True)[1]
            y = coordinates.apply(y, coordinates.terminal)
            members = labels == np.arange(labels.max() + 1)[:, None]
            means, shares = members @ y / members.sum(1)[:, None], members.mean(1)
            variances = np.mean((y - means[labels]) ** 2, axis=0)
        slopes = _gaussian_slope(variances + _LEAST_VARIANCE, epsilon)
        log_widths = np.tile(np.log(slopes * epsilon) / 2, (len(means), 1))
        tilts = np.zeros((len(means), dim, dim * coordinates.rotates))
        # A tilt between a sharp coordinate and a noisy one moves the slopes far.
        sharpness = np.sqrt(np.maximum(slopes / epsilon, 1))
        rows, columns = sharpness[:, None], sharpness[: tilts.shape[2]]
        units = np.tril(np.minimum(rows / columns, columns / rows), -1)
        start = (np.zeros(len(means)), means, log_widths, tilts)
        parameters = Parameters(*(a.astype(np.float32) for a in start))
        fixed = (
            _gaussian_slope(1.0, epsilon) * means,
            np.log(shares),
            variances,
            units,
            _gaussian_slope(_LEAST_VARIANCE, epsilon) * epsilon,
        )
        return cls(coordinates, parameters, *(a.astype(np.float32) for a in fixed))

    @property
    def components(self) -> int:
        return len(self.anchors)

    @property
    def epsilon(self) -> Float[np.ndarray, " dim"]:
        return self.coordinates.epsilon.astype(np.float32)

    def roots(self, parameters: Parameters) -> Float[AnyArray, "components dim ..."]:
        """Of the components' covariances. Diagonal ones come as vectors."""
        xp = array_module(parameters)
        widths = xp.sqrt(xp.exp(2 * parameters.log_widths) + self.least_variances)
        if not self.coordinates.rotates:
            return widths
        identity = np.eye(len(self.variances), dtype=np.float32)
        return widths[:, :, None] * (identity + parameters.tilts * self.tilt_units)

    def _heights(self, parameters: Parameters, variances: Vectors) -> np.ndarray:
        """Less each component's usual quadratic term, so that its width barely moves its weight."""
        unit = 1 + array_module(self).linalg.norm(1 / self.epsilon)  # The logits' own spread.
        usual = variances @ (self.variances / self.epsilon**2) / 2
        return self.log_shares + unit * parameters.heights - usual

    def likelihood(self, parameters: Parameters, x: Points, y: Points, key: PRNGKeyArray) -> Scalar:
        """LightSB's loss, which is the plan's KL divergence but for a constant.

        A component takes its anchor c to N(m, LLᵀ). With E = diag(ε), its term for a source row is
        |LᵀE⁻¹(x − c)|² / 2, and that for a target row is −|L⁻¹(y − m)|² / 2.
        """
        epsilon = self.epsilon
        anchors = self.anchors
        means = parameters.means
        roots = self.roots(parameters)
        if self.coordinates.rotates:
            identities = jnp.broadcast_to(jnp.eye(len(epsilon), dtype=jnp.float32), roots.shape)
            maps = roots.mT / epsilon, solve_triangular(roots, identities, lower=True)
            widths, variances = jnp.diagonal(roots, 0, 1, 2), jnp.sum(roots**2, axis=2)
        else:
            maps, widths, variances = (roots / epsilon, 1 / roots), roots, roots**2
        heights = self._heights(parameters, variances)
        middle = jnp.sum(means * anchors / epsilon, 1) / 2
        initial = _squares(maps[0], anchors, x) / 2 + (means / epsilon) @ x.T
        terminal = -_squares(maps[1], means, y) / 2 - (anchors / epsilon) @ y.T
        initial += (heights - middle)[:, None]
        terminal += (heights + middle - jnp.log(widths).sum(1))[:, None]
        return jnp.mean(jax.nn.logsumexp(initial, 0) - jax.nn.logsumexp(terminal, 0))

    def trained(
        self,
        x: HostPoints,
        y: HostPoints,
        steps: int,
        key: PRNGKeyArray,
        learning_rate: float = _RATE,
        loss: Loss = likelihood,
        room: int = 0,
    ) -> "Mixture":
        """Components without weight fill it up to `room`, so that other numbers share the loop."""
        keys, order = random.stream(key), np.arange(max(room, self.components)) % self.components
        log_shares = np.where(
            np.arange(len(order)) < self.components, self.log_shares[order], NO_WEIGHT
        )
        parameters = jax.tree.map(lambda leaf: leaf[order], self.parameters)
        mixture = self._replace(
            parameters=parameters, anchors=self.anchors[order], log_shares=log_shares
        )
        sides = [
            self.coordinates.apply(z, as_float32(a))
            for z, a in zip((x, y), self.coordinates[:2], strict=True)
        ]
        rows = _BATCH * int(np.clip(_BLOCK_NUMBERS // (_BATCH * x.shape[1]), 16, _STRETCH))
        progress, state = np.arange(1, steps + 1) / (steps + 1), optimiser_state(_ADAM, parameters)
        schedule = learning_rate * np.minimum(20 * progress, 1) * np.cos(np.pi / 2 * progress) ** 2
        for rates in in_stages(schedule, (_STRETCH,)):
            blocks = [z[random.even_draws(next(keys), len(z), rows)] for z in sides]
            parameters, state = _stretch(
                loss, mixture, parameters, state, *blocks, rates, next(keys)
            )
        return self._replace(
            parameters=jax.tree.map(lambda leaf: leaf[: self.components], to_host(parameters))
        )

    def potential(
        self, parameters: Parameters, roots: Float[AnyArray, "components dim ..."]
    ) -> tuple[Float[np.ndarray, " components"], Vectors]:
        """`ClosedForm`'s log a and r, in the mixture's coordinates. JAX can trace diagonal ones."""
        means, epsilon = parameters.means, self.coordinates.epsilon.astype(roots.dtype)
        pulls = self.anchors / epsilon[None]
        if self.coordinates.rotates:
            images, variances = np.einsum("kd,kde->ke", pulls, roots), np.sum(roots**2, axis=2)
            offsets = means - np.einsum("kde,ke->kd", roots, images)
        else:
            images, variances = pulls * roots, roots**2
            offsets = means - roots * images
        heights = self._heights(parameters, variances)
        return heights + (images**2 - means * pulls).sum(1) / 2, offsets

    def closed_form(self) -> ClosedForm:
        roots = np.nan_to_num(self.roots(self.parameters).astype(np.float64))
        return self.coordinates.closed_form(*self.potential(self.parameters, roots), roots)


@compiled
def _stretch(
    loss: Loss,
    mixture: Mixture,
    parameters: Parameters,
    state: optax.OptState,
    x: Points,
    y: Points,
    rates: Float[AnyArray, " steps"],
    key: PRNGKeyArray,
) -> tuple[Parameters, optax.OptState]:
    """Goes through the rows in order, as often as the steps need."""

    def on_batch(parameters: Parameters, step: Array) -> tuple[Scalar, None]:
        some_x, some_y = (
            jax.lax.dynamic_slice_in_dim(z, step * _BATCH % len(z), _BATCH) for z in (x, y)
        )
        return loss(mixture, parameters, some_x, some_y, jr.fold_in(key, step)), None

    with jax.numpy_rank_promotion("allow"):  # The code is NumPy's too.
        return descend(on_batch, parameters, state, _ADAM, jnp.arange(len(rates)), rates)[:2]
