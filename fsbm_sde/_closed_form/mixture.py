"""Fits a closed form on the host, by LightSB's likelihood."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from .._arrays.distances import blocks
from .._arrays.random import even_draws
from .._arrays.seeding import kmeans_labels
from .._arrays.types import HostPoints
from .._lightsb.training import LEAST_VARIANCE, gaussian_slope
from .._sde.closed_form import ClosedForm
from . import spreads
from .coordinates import Coordinates
from .spreads import Matrices, Terms, Vectors

_CLUSTERED_ROWS, _SCORED_BLOCK = 2048, 1024
_RATE, _MOMENTUM, _MEMORY = 0.02, 0.9, 0.99


class Parameters(NamedTuple):
    """What Adam moves. As in LightSB's own training, each component is described at its anchor.

    Attributes:
        tilts: The triangles that turn the components; with no columns for diagonal ones.
    """

    heights: Float[np.ndarray, " components"]
    means: Vectors
    log_widths: Vectors
    tilts: Float[np.ndarray, "components dim _dim"]


def _responsibilities(terms: Terms) -> Terms:
    # Smaller shares would slow the products down as subnormal numbers.
    odds = np.exp(np.maximum(terms - terms.max(0), -30, dtype=np.float32))
    return odds / (odds.sum(0) * odds.shape[1])


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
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
    tilt_units: Float[np.ndarray, "dim dim"]

    @classmethod
    def around(
        cls, y: HostPoints, coordinates: Coordinates, components: int, rng: np.random.Generator
    ) -> "Mixture":
        """One component for each cluster of the target. A single one is the Gaussian bridge."""
        epsilon, dim = coordinates.epsilon, y.shape[1]
        means, shares = np.zeros((1, dim)), np.ones(1)
        variances = np.var(y @ coordinates.far, axis=0) if components == 1 else np.ones(dim)
        if components > 1:
            y = y[rng.permutation(len(y))[:_CLUSTERED_ROWS]]
            labels = np.unique(kmeans_labels(y, components, rng), return_inverse=True)[1]
            y, members = y @ coordinates.far, labels == np.arange(labels.max() + 1)[:, None]
            means, shares = members @ y / members.sum(1)[:, None], members.mean(1)
            variances = np.mean((y - means[labels]) ** 2, axis=0)
        slopes = gaussian_slope(variances + LEAST_VARIANCE, epsilon)
        log_widths = np.tile(np.log(slopes * epsilon) / 2, (len(means), 1))
        tilts = np.zeros((len(means), dim, dim * coordinates.rotates))
        # A tilt between a sharp coordinate and a noisy one moves the slopes far.
        sharpness = np.sqrt(np.maximum(slopes / epsilon, 1))
        units = np.tril(
            np.minimum(sharpness[:, None] / sharpness, sharpness / sharpness[:, None]), -1
        )
        start = (np.zeros(len(means)), means, log_widths, tilts)
        parameters = Parameters(*(a.astype(np.float32) for a in start))
        fixed = (gaussian_slope(1.0, epsilon) * means, np.log(shares), variances, units)
        return cls(coordinates, parameters, *(a.astype(np.float32) for a in fixed))

    @property
    def components(self) -> int:
        return len(self.anchors)

    @property
    def _epsilon(self) -> Float[np.ndarray, " dim"]:
        return self.coordinates.epsilon.astype(np.float32)

    def _roots(self, parameters: Parameters) -> Matrices:
        widths, identity = np.exp(parameters.log_widths), np.eye(len(self.variances), dtype="f")
        tilts = parameters.tilts * self.tilt_units if self.coordinates.rotates else 0
        return widths[:, :, None] * (identity + tilts)

    def _heights(self, parameters: Parameters, variances: Vectors) -> np.ndarray:
        """Less each component's usual quadratic term, so that its width barely moves its weight."""
        unit = 1 + np.linalg.norm(1 / self._epsilon)  # The logits' own spread.
        usual = variances @ (self.variances / self._epsilon**2) / 2
        return self.log_shares + unit * parameters.heights - usual

    def _terms(self, parameters: Parameters, x: HostPoints, y: HostPoints) -> tuple:
        """Each component's log weight for x, its log density at y, and the loss's gradient."""
        epsilon, anchors, means = self._epsilon, self.anchors, parameters.means
        if self.coordinates.rotates:
            roots = self._roots(parameters)
            quadratics = spreads.full(x, y, anchors, means, roots, epsilon)
            variances = np.einsum("kde,kde->kd", roots, roots)
        else:
            roots = np.exp(parameters.log_widths)
            quadratics, variances = spreads.diagonal(x, y, anchors, means, roots, epsilon), roots**2
        heights, middle = (
            self._heights(parameters, variances),
            np.sum(means * anchors / epsilon, 1) / 2,
        )
        near = quadratics.near + (means / epsilon) @ x.T + (heights - middle)[:, None]
        far_heights = heights + middle - parameters.log_widths.sum(1)
        far = quadratics.far - (anchors / epsilon) @ y.T + far_heights[:, None]

        def gradient() -> list[np.ndarray]:
            p, q = _responsibilities(near), _responsibilities(far)
            sent, found = p.sum(1, keepdims=True), q.sum(1, keepdims=True)
            in_means, in_widths, *in_roots = quadratics.gradients(p, q)
            in_means = in_means + (p @ x - (sent + found) / 2 * anchors) / epsilon
            surplus = (sent - found) * self.variances / epsilon**2
            in_widths = in_widths + found - surplus * variances
            # Adam ignores the positive factors between a root's entries and the tilts.
            in_tilts = in_roots[0] - surplus[:, :, None] * roots if in_roots else parameters.tilts
            return [(sent - found)[:, 0], in_means, in_widths, in_tilts]

        return near, far, gradient

    def _standard(self, x: HostPoints, y: HostPoints) -> tuple[HostPoints, HostPoints]:
        return x @ np.float32(self.coordinates.near), y @ np.float32(self.coordinates.far)

    def trained(
        self, x: HostPoints, y: HostPoints, steps: int, batch: int, rng: np.random.Generator
    ) -> "Mixture":
        """Adam, written out because Optax would send every step through JAX."""
        x, y = self._standard(x, y)
        parameters = Parameters(*(a.copy() for a in self.parameters))
        moments = [(np.zeros_like(a), np.zeros_like(a)) for a in parameters]
        least = np.log(gaussian_slope(LEAST_VARIANCE, self._epsilon) * self._epsilon) / 2
        rows = [even_draws(rng, len(z), steps * batch).reshape(steps, batch) for z in (x, y)]
        for step, (i, j) in enumerate(zip(*rows, strict=True), 1):
            progress = step / (steps + 1)
            rate = _RATE * min(20 * progress, 1) * float(np.cos(np.pi / 2 * progress)) ** 2
            rate *= (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
            gradient = self._terms(parameters, x[i], y[j])[2]()
            for value, slope, (first, second) in zip(parameters, gradient, moments, strict=True):
                first += (1 - _MOMENTUM) * (slope - first)
                second += (1 - _MEMORY) * (slope**2 - second)
                value -= rate * first / (np.sqrt(second) + 1e-9)
            np.maximum(parameters.log_widths, least, out=parameters.log_widths)
        return dataclasses.replace(self, parameters=parameters)

    def losses(self, x: HostPoints, y: HostPoints) -> list[Float[np.ndarray, " _rows"]]:
        """For each side's rows. Their two means add up to the KL divergence and a constant."""
        near, far = [], []
        x, y = self._standard(x, y)
        for rows in blocks(max(len(x), len(y)), _SCORED_BLOCK):
            terms = self._terms(self.parameters, x[rows], y[rows])
            near.append(logsumexp(terms[0], axis=0))
            far.append(logsumexp(terms[1], axis=0))
        return [np.hstack(near), -np.hstack(far) - np.linalg.slogdet(self.coordinates.far)[1]]

    def closed_form(self) -> ClosedForm:
        roots, means = self._roots(self.parameters).astype(np.float64), self.parameters.means
        pulls = self.anchors / self.coordinates.epsilon
        images = np.einsum("kd,kde->ke", pulls, roots)
        heights = self._heights(self.parameters, np.sum(roots**2, axis=2))
        log_weights = heights + np.sum(images**2 - means * pulls, axis=1) / 2
        offsets = means - np.einsum("kde,ke->kd", roots, images)
        return self.coordinates.closed_form(log_weights, offsets, roots)
