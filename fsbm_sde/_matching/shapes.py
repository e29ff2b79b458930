"""The drift in each column that carries its whole law, and not just its mean and variance."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arrays.threads import map_in_threads
from .._arrays.types import HostPoints
from .._paths.bridge import GaussianBridge
from .._sde.corrections import Shapes, SpanMixing
from .._sde.drift import Baseline
from .baseline import control_points, mean_weights, noise_moments

_NUMBERS, _LEAST_ROWS, _MOST_ROWS = 2**17, 512, 8192

Knots = Float[np.ndarray, "columns knots"]


def _fit_pieces(
    x: Float[np.ndarray, "columns n"],
    wanted: Float[np.ndarray, "columns n"],
    pull: Float[np.ndarray, " columns"],
    pieces: int,
) -> tuple[Knots, Knots]:
    """Least squares on hat functions between quantiles, which are closest in the tails.

    The bridges' own noise adds `pull` times a hat's mean slope, by Stein's lemma. Its draws would
    give the same on average, but scatter without bound towards the arrival.
    """
    order, rows = np.argsort(x, axis=1), x.shape[1]
    x, wanted = (np.take_along_axis(a, order, 1) for a in (x, wanted))
    edges = np.round((1 - np.cos(np.linspace(0, np.pi, pieces + 1))) / 2 * rows).astype(int)
    knots, counts = x[:, edges.clip(max=rows - 1)], np.diff(edges)
    widths = np.diff(knots).clip(1e-6)
    along = (x - knots[:, :-1].repeat(counts, 1)) / widths.repeat(counts, 1)
    first, second, total, late = (
        np.add.reduceat(a, edges[:-1], axis=1).astype(np.float64)
        for a in (along, along**2, wanted, wanted * along)
    )
    flux = pull[:, None] * counts / widths
    left, right = np.arange(pieces), np.arange(1, pieces + 1)
    gram, moments = np.zeros((len(x), pieces + 1, pieces + 1)), np.zeros((len(x), pieces + 1))
    gram[:, left, left] = counts - 2 * first + second
    gram[:, right, right] += second
    gram[:, left, right] = gram[:, right, left] = first - second
    moments[:, left] = total - late - flux
    moments[:, right] += late + flux
    return knots, np.linalg.solve(gram + 0.1 * np.eye(pieces + 1), moments[..., None])[..., 0]


def _linear_part(baseline: Baseline, node: int, x: HostPoints) -> HostPoints:
    """`Baseline.restoring` over `std`, on the host, where it needs no compiling."""
    drift = x * (baseline.pull[node] / baseline.std[node] ** 2)
    if baseline.mixing is not None:
        drift += x @ baseline.mixing[node]
    if baseline.span is not None and baseline.basis is not None:
        row = SpanMixing(*(table[node] for table in dataclasses.astuple(baseline.span)))
        drift += row(x, baseline.basis)
    return drift


def with_shapes(
    baseline: Baseline,
    bridges: GaussianBridge,
    sigma: float,
    shaped: Bool[np.ndarray, " dim"],
    pieces: int,
) -> Baseline:
    """The baseline, with what it leaves of each shaped column's drift given that column alone."""
    count, dim = bridges.start.shape
    tables = np.zeros((2, len(baseline.std), pieces + 1, dim), np.float32)
    if not shaped.any():
        return dataclasses.replace(baseline, shapes=Shapes(*tables))
    most = int(np.clip(_NUMBERS // dim, _LEAST_ROWS, _MOST_ROWS))
    rows = np.arange(count * max(most // count, 1))[:most] % count
    points = control_points(jax.tree.map(lambda leaf: leaf[rows], bridges))
    centre = points.mean(0, dtype=np.float64)
    points = np.ascontiguousarray((points - centre.astype(np.float32)).transpose(1, 0, 2))
    weights = mean_weights(len(points) - 2)
    # These rows' mean is not quite the baseline's.
    shifts = (weights @ centre - np.stack([baseline.mean, baseline.velocity])).astype(np.float32)
    widths, pulls = (m.astype(np.float32) for m in noise_moments(bridges, sigma))
    noise = np.random.default_rng(0).standard_normal(points.shape[1:], np.float32)

    def at(node: int) -> tuple[Knots, Knots]:
        std = baseline.std[node]
        means, velocities = (
            np.tensordot(np.float32(weights[:, node]), points, 1) + shifts[:, node, None]
        ) / std
        x = means + widths[node] / std * noise
        left = velocities - _linear_part(baseline, node, x)
        x, left = (np.ascontiguousarray(a.T[shaped]) for a in (x, left))
        return _fit_pieces(x, left, (pulls[node] / std**2)[shaped], pieces)

    # Measured at every other table time, which are a solver's usual steps.
    measured = np.array(map_in_threads(at, range(0, len(baseline.std), 2)), np.float32)
    tables[:, ::2, :, shaped] = measured.transpose(1, 0, 3, 2)
    tables[:, 1::2] = (tables[:, :-1:2] + tables[:, 2::2]) / 2
    return dataclasses.replace(baseline, shapes=Shapes(*tables))
