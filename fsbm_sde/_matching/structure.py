"""The correlations and the columns' shapes that a baseline carries without its network."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._arrays import random
from .._arrays.threads import map_in_threads
from .._arrays.types import HostPoints
from .._reference.bridge import GaussianBridge
from .._reference.grids import EDGE, table_times
from .._sde.drift import Baseline, Shapes, SpanMixing
from .baseline import control_points, mean_weights, noise_moments

MOST_DIM_FOR_MIXING = 128  # Its table holds dim² numbers for each time.

_Ends = Float[np.ndarray, "2 _n _columns"]  # The centred starts and ends.
Blocks = Float[np.ndarray, "2 2 ..."]  # Their products with themselves and with each other.
Basis = Float[np.ndarray, "dim rank"]
_NUMBERS, _LEAST_ROWS, _MOST_ROWS = 2**17, 512, 8192

Knots = Float[np.ndarray, "columns knots"]
# Up to here a network learns the columns' shapes unaided, and would only have to undo ours.
_MOST_DIM_FOR_NETWORK_ALONE = 4


def _covariances(ends: _Ends) -> Blocks:
    return np.array([[a.T @ b for b in ends] for a in ends], np.float64) / ends.shape[1]


def _variances(ends: _Ends) -> Blocks:
    return np.array([[np.mean(a * b, axis=0, dtype=np.float64) for b in ends] for a in ends])


def _over_time(blocks: Blocks, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position's products with itself and with the drift, at each table time."""
    t = table_times().astype(np.float64)
    position, velocity = np.stack([1 - t, t], 1), np.array([-1.0, 1.0])
    t = t.clip(EDGE, 1 - EDGE).reshape(-1, *[1] * noise.ndim)
    own = np.einsum("tp,tq,pq...->t...", position, position, blocks, optimize=True)
    moving = np.einsum("tp,q,pq...->t...", position, velocity, blocks, optimize=True)
    return own + t * (1 - t) * noise, moving - t * noise


def _linear_drift(blocks: Blocks, sigma: float) -> Float[np.ndarray, "times _a _b"]:
    return np.linalg.solve(*_over_time(blocks, sigma**2 * np.eye(blocks.shape[2])))


def _cleaned_covariances(ends: _Ends, basis: Basis) -> Blocks:
    """In full along the basis. Beside it, the columns count as independent."""
    dim, rank = basis.shape
    if rank == dim:
        return _covariances(ends)
    spreads = ends.std(1, dtype=np.float64)
    standard = ends / np.where(spreads > 0, spreads, 1).astype(np.float32)[:, None]
    joint = _covariances(standard).transpose(0, 2, 1, 3).reshape(2 * dim, 2 * dim)
    both = np.kron(np.eye(2), basis.astype(np.float64))
    explained = joint @ both @ np.linalg.pinv(both.T @ joint @ both, 1e-6, True) @ both.T @ joint
    explained, left = (
        m.reshape(2, dim, 2, dim).transpose(0, 2, 1, 3) for m in (explained, joint - explained)
    )
    beside = np.eye(dim) - basis @ basis.T
    own = np.einsum("pqaa->pqa", left) / np.diag(beside).clip(0.01)
    blocks = explained + (beside * own[:, :, None]) @ beside
    factors = spreads / np.sqrt(np.einsum("ppaa->pa", blocks).clip(1e-12))  # Exact variances.
    return blocks * factors[:, None, :, None] * factors[None, :, None]


def _span_mixing(baseline: Baseline, ends: _Ends, sigma: float, basis: Basis) -> SpanMixing:
    scores = ends @ basis
    room = (1 - np.sum(basis.astype(np.float64) ** 2, axis=1)).clip(1e-4)
    variance, moving = _over_time(_variances(ends - scores @ basis.T), sigma**2 * room)
    within = _linear_drift(_covariances(scores), sigma)
    tables = (baseline.std, within, moving / variance, baseline.pull / baseline.std**2)
    return SpanMixing(*(table.astype(np.float32) for table in tables))


def with_correlations(
    baseline: Baseline, bridges: GaussianBridge, sigma: float, basis: Basis
) -> Baseline:
    ends = np.stack([bridges.start, bridges.end])
    ends = ends - ends.mean(1, np.float64, keepdims=True).astype(np.float32)
    if len(basis) > MOST_DIM_FOR_MIXING:
        span = _span_mixing(baseline, ends, sigma, basis)
        return dataclasses.replace(baseline, span=span, basis=basis)
    drift, std = _linear_drift(_cleaned_covariances(ends, basis), sigma), baseline.std
    alone = (baseline.pull / std**2)[:, None] * np.eye(len(basis))
    mixing = drift * std[:, :, None] / std[:, None] - alone
    return dataclasses.replace(baseline, mixing=mixing.astype(np.float32))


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
    order += rows * np.arange(len(x))[:, None]  # Flat indices are several times faster.
    x, wanted = x.take(order), wanted.take(order)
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
    key: PRNGKeyArray,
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
    noise = random.normal(key, points.shape[1:])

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


class Structure(NamedTuple):
    """What the samples bear out.

    Attributes:
        basis: Orthonormal directions along which columns are correlated, or None. Up to
            `MOST_DIM_FOR_MIXING` they are those of the standardised columns.
        shaped: The columns that are not normal.
        pieces: The number of straight pieces in such a column's drift; 0 for no such tables.
    """

    basis: Float[np.ndarray, "dim rank"] | None
    shaped: Bool[np.ndarray, " dim"]
    pieces: int


def with_structure(
    baseline: Baseline,
    bridges: GaussianBridge,
    sigma: float,
    structure: Structure | None,
    has_network: bool,
    key: PRNGKeyArray,
) -> Baseline:
    if structure is None:
        return baseline
    if structure.basis is not None:
        baseline = with_correlations(baseline, bridges, sigma, structure.basis)
    if not structure.pieces:
        return baseline
    # Tables of zeros keep one compilation of the solver for both cases.
    wanted = not has_network or len(structure.shaped) > _MOST_DIM_FOR_NETWORK_ALONE
    return with_shapes(baseline, bridges, sigma, structure.shaped & wanted, structure.pieces, key)
