"""Fits a mixture of Gaussian bridges, by LightSB's likelihood unless told otherwise."""

from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float
from scipy.special import logsumexp

from .._arrays.random import even_draws
from .._arrays.types import AnyArray, HostPoints, array_module
from .._sde.closed_form import ClosedForm
from .._stats.distances import blocks, kmeans_labels
from .adam import (
    Adam,
    Batches,
    Gradient,
    Parameters,
    descend_on_device,
    descend_on_host,
    learning_rates,
)
from .coordinates import Coordinates
from .quadratics import Matrices, Terms, Vectors, diagonal, full

_CLUSTERED_ROWS, _SCORED_BLOCK = 2048, 1024
_RATE = 0.02
_WORTH_COMPILING = 4e9  # Products in a descent. NumPy does as many while JAX compiles.
_LEAST_VARIANCE = 1e-5  # Without a floor, the likelihood of a repeated value is unbounded.


def _gaussian_slope(variance: np.ndarray | float, epsilon: np.ndarray) -> np.ndarray:
    """The slope S of the bridge from N(0, 1) to N(0, variance): the root of S² + εS = variance."""
    return 2 * variance / (np.sqrt(epsilon**2 + 4 * variance) + epsilon)


def _responsibilities(terms: Terms) -> Terms:
    # Smaller shares would slow the products down as subnormal numbers.
    xp = array_module(terms)
    odds = xp.exp(xp.maximum((terms - terms.max(0)).astype(np.float32, copy=False), -30))
    return odds / (odds.sum(0) * odds.shape[1])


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
    tilt_units: Float[np.ndarray, "dim _dim"]

    @classmethod
    def around(
        cls, y: HostPoints, coordinates: Coordinates, components: int, rng: np.random.Generator
    ) -> "Mixture":
        """One component for each cluster of the target. A single one is the Gaussian bridge."""
        epsilon, dim = coordinates.epsilon, y.shape[1]
        if components == 1:
            means, shares = np.zeros((1, dim)), np.ones(1)
            variances = np.var(coordinates.apply(y, coordinates.terminal), axis=0)
        else:
            y = y[rng.permutation(len(y))[: max(_CLUSTERED_ROWS, components)]]
            labels = np.unique(kmeans_labels(y, components, rng), return_inverse=True)[1]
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
        fixed = (_gaussian_slope(1.0, epsilon) * means, np.log(shares), variances, units)
        return cls(coordinates, parameters, *(a.astype(np.float32) for a in fixed))

    @property
    def components(self) -> int:
        return len(self.anchors)

    @property
    def epsilon(self) -> Float[np.ndarray, " dim"]:
        return self.coordinates.epsilon.astype(np.float32)

    def _roots(self, parameters: Parameters) -> Matrices | Vectors:
        """Of the components' covariances. Diagonal ones come as vectors."""
        widths = array_module(parameters).exp(parameters.log_widths)
        if not self.coordinates.rotates:
            return widths
        identity = np.eye(len(self.variances), dtype=np.float32)
        return widths[:, :, None] * (identity + parameters.tilts * self.tilt_units)

    def _heights(self, parameters: Parameters, variances: Vectors) -> np.ndarray:
        """Less each component's usual quadratic term, so that its width barely moves its weight."""
        unit = 1 + array_module(self).linalg.norm(1 / self.epsilon)  # The logits' own spread.
        usual = variances @ (self.variances / self.epsilon**2) / 2
        return self.log_shares + unit * parameters.heights - usual

    def _terms(self, parameters: Parameters, x: HostPoints, y: HostPoints) -> tuple:
        """Each component's log weight for x, its log density at y, and the loss's gradient."""
        epsilon, anchors, means = self.epsilon, self.anchors, parameters.means
        roots = self._roots(parameters)
        if self.coordinates.rotates:
            quadratics = full(x, y, anchors, means, roots, epsilon)
            variances = array_module(roots).einsum("kde,kde->kd", roots, roots)
        else:
            quadratics, variances = diagonal(x, y, anchors, means, roots, epsilon), roots**2
        heights = self._heights(parameters, variances)
        middle = np.sum(means * anchors / epsilon, 1) / 2
        initial = quadratics.initial + (means / epsilon) @ x.T + (heights - middle)[:, None]
        terminal_heights = heights + middle - parameters.log_widths.sum(1)
        terminal = quadratics.terminal - (anchors / epsilon) @ y.T + terminal_heights[:, None]

        def gradient() -> list[np.ndarray]:
            p, q = _responsibilities(initial), _responsibilities(terminal)
            sent, found = p.sum(1, keepdims=True), q.sum(1, keepdims=True)
            in_means, in_widths, *in_roots = quadratics.gradients(p, q)
            in_means = in_means + (p @ x - (sent + found) / 2 * anchors) / epsilon
            surplus = (sent - found) * self.variances / epsilon**2
            in_widths = in_widths + found - surplus * variances
            # Adam ignores the positive factors between a root's entries and the tilts.
            in_tilts = in_roots[0] - surplus[:, :, None] * roots if in_roots else parameters.tilts
            return [(sent - found)[:, 0], in_means, in_widths, in_tilts]

        return initial, terminal, gradient

    def _gradient(self, parameters: Parameters, x: HostPoints, y: HostPoints) -> list[np.ndarray]:
        return self._terms(parameters, x, y)[2]()

    def _standard(self, x: HostPoints, y: HostPoints) -> tuple[HostPoints, HostPoints]:
        initial, terminal = (a.astype(np.float32) for a in self.coordinates[:2])
        return self.coordinates.apply(x, initial), self.coordinates.apply(y, terminal)

    def trained(
        self,
        x: HostPoints,
        y: HostPoints,
        steps: int,
        batch: int,
        rng: np.random.Generator,
        learning_rate: float = _RATE,
        gradient: Gradient | None = None,
    ) -> "Mixture":
        """Another loss's `gradient` gets each batch in the mixture's coordinates."""
        x, y = self._standard(x, y)
        least = np.log(_gaussian_slope(_LEAST_VARIANCE, self.epsilon) * self.epsilon) / 2
        rows = [even_draws(rng, len(z), steps * batch).reshape(steps, batch) for z in (x, y)]
        batches = Batches(x, y, np.stack(rows, axis=1), learning_rates(steps, learning_rate))
        is_large = steps * batch * self.parameters.tilts.size > _WORTH_COMPILING
        descend = descend_on_device if is_large and gradient is None else descend_on_host
        gradient = gradient or Partial(Mixture._gradient, self)
        return self._replace(parameters=descend(gradient, Adam.at(self.parameters, least), batches))

    def losses(self, x: HostPoints, y: HostPoints) -> list[Float[np.ndarray, " _rows"]]:
        """For each side's rows. Their two means add up to the KL divergence and a constant."""
        initial, terminal = [], []
        x, y = self._standard(x, y)
        for rows in blocks(max(len(x), len(y)), _SCORED_BLOCK):
            terms = self._terms(self.parameters, x[rows], y[rows])
            initial.append(logsumexp(terms[0], axis=0))
            terminal.append(logsumexp(terms[1], axis=0))
        return [np.hstack(initial), -np.hstack(terminal) - self.coordinates.log_determinant]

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
        roots = self._roots(self.parameters).astype(np.float64)
        return self.coordinates.closed_form(*self.potential(self.parameters, roots), roots)
