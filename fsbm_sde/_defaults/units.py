"""The default noise, and each column's share of it, by which standard coordinates divide."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy.special import gammaincinv

from .._arrays.checks import as_sigma
from .._arrays.columns import Columns, for_each_column
from .._arrays.types import HostPaths, HostPoints, as_float32
from .._data.keypoints import Keypoints
from .._data.tracks import resample
from .._reference.clock import Clock
from .._reference.coordinates import AbstractCoordinates, Rescaling
from .._reference.given import as_noise
from .._reference.lamperti import Lamperti
from .._reference.noise import AbstractNoise, ConstantNoise
from .._reference.priors import Brownian
from .._reference.space import StateSpace
from .._stats.distances import spread
from .options import Choice, Request
from .small_moves import moves_are_small

PerColumn = Float[np.ndarray, " dim"]

# The last step leaves noise of a thirtieth of sigma: at this sigma, under 1% of a column's spread.
_MOST_SIGMA_OVER_SPREAD = 4.0
_LEAST_SHARE = 0.1  # With less noise, a narrow side cannot fan out into a wide one's modes.
_SPECTRUM_ORDER, _SPECTRUM_GAP = 0.8, 10.0
_ROWS_FOR_QUANTILES = 8192


def usual_sigma(source: HostPoints, target: HostPoints, pair_error: float | None) -> Choice:
    """The sigma that follows from the samples, and from any pairs."""
    scale = spread(source, target) or 0.05 * spread(np.vstack([source, target]))
    if scale == 0:
        raise ValueError(
            "Every row of `source` and `target` is the same point, so they have no scale. "
            "Check the data, or pass `sigma`."
        )
    if pair_error is None:
        return Choice(0.5 * scale, "half the data's spread")
    sigma = float(np.clip(0.25 * pair_error, 0.01 * scale, 0.25 * scale))
    return Choice(sigma, "a quarter of the pairs' scatter, held to 1% to 25% of the data's spread")


def roughness(routes: Keypoints) -> float:
    """The sigma of a Brownian motion whose second differences are those of the median route.

    Smooth bends inflate it over long steps, and a tracker's jitter over short ones, so this is
    the least over the steps' lengths.
    """
    paths, ts = np.asarray(routes.paths, np.float64), np.asarray(routes.ts, np.float64)
    median_of_chi_squared = 2 * gammaincinv(paths.shape[2] / 2, 0.5)

    def over(steps: int) -> float:
        second = np.diff(resample(paths, ts, np.linspace(0, 1, steps + 1)), 2, axis=1)
        return np.median(np.sum(second**2, axis=2)) * steps / (2 * median_of_chi_squared)

    finest = max(len(ts) - 1, 2)
    return float(np.sqrt(min(over(finest >> i) for i in range(finest.bit_length() - 1))))


def _size_of_moves(paths: HostPaths) -> float:
    return float(np.sqrt(np.mean((paths - paths[:, :1]) ** 2, dtype=np.float64)))


def routed_sigma(routes: Keypoints, usual: Choice) -> Choice:
    """A guide brings its own roughness, to which a third as much again adds little length."""
    paths = np.asarray(routes.paths)
    # Of the field, or of the moves where those are the smaller.
    least = 0.003 * min(spread(paths.reshape(-1, paths.shape[2])), _size_of_moves(paths))
    if (third := roughness(routes) / 3) > least:
        return Choice(third, "a third of the routes' own roughness")
    return Choice(least, "very little, as the routes are smooth") if least else usual


class Standardisation(NamedTuple):
    """Column j has the noise `sigma * lengths[j]`, or none if `is_constant[j]`.

    Attributes:
        sigma: The user's, or a default lower than usual. None leaves it to the usual choice.
        curved: The coordinates, if they are more than a division by `lengths`.
        clock: Standard time, if the noise varies with the time.
        noise: The user's own, in a time from 0 to 1; None if it is a size for each column.
        space: Where the prior lives, if it must be simulated as it is; or else None.
        shares: Then, how much of the noise that reaches each column is its own.
        note: What was done about the noise, or about any angles.
    """

    lengths: PerColumn
    is_constant: Bool[np.ndarray, " dim"]
    sigma: float | None = None
    reason: str = ""
    curved: AbstractCoordinates | None = None
    clock: Clock | None = None
    noise: AbstractNoise | None = None
    space: StateSpace | None = None
    shares: PerColumn | None = None
    note: str = ""

    @classmethod
    def of(cls, sigmas: PerColumn, reason: str = "") -> "Standardisation":
        is_constant = sigmas == 0
        sigma = float(np.sqrt(np.mean(sigmas[~is_constant] ** 2)))
        return cls(
            np.where(is_constant, 1, sigmas / sigma).astype(np.float32), is_constant, sigma, reason
        )

    @property
    def coordinates(self) -> AbstractCoordinates:
        return self.curved or Rescaling(self.lengths)

    @property
    def noisy_shares(self) -> PerColumn:
        return as_float32(~self.is_constant) if self.shares is None else self.shares

    @property
    def shapes_paths(self) -> bool:
        """Whether a path with a bend added to it would no longer be one that the noise allows."""
        return bool(self.space or self.clock or isinstance(self.curved, Lamperti))

    def sigmas(self, sigma: float) -> Float[np.ndarray, "*dim"]:
        """The noise in the user's units: one number, unless the columns differ."""
        if np.all(self.lengths * self.noisy_shares == 1):
            return np.asarray(sigma, np.float32)
        return (self.noisy_shares * sigma * self.lengths).astype(np.float32)


def _constant_columns(x: HostPoints) -> Bool[np.ndarray, " dim"]:
    return x.min(0) == x.max(0)


def moves_freely(request: Request, keypoints: Keypoints | None) -> bool:
    """Whether nothing could bend a path into a column that is constant at both ends."""
    has_routes = keypoints is not None and keypoints.are_routes
    is_steered = request.costs or request.objective or request.guidance not in (None, "none")
    is_curved = isinstance(request.sigma, AbstractNoise) or request.periods is not None
    return not (has_routes or is_steered or is_curved) and type(request.prior) in (
        type(None),
        Brownian,
    )


def _given_units(
    sigma: Any, names: Columns, may_be_constant: Bool[np.ndarray, " dim"]
) -> Standardisation | ConstantNoise:
    dim = len(may_be_constant)
    sigmas = as_sigma(for_each_column(sigma, "sigma", names, "`source`"), dim)
    if sigmas.ndim == 0:
        return Standardisation(np.ones(dim, np.float32), np.zeros(dim, bool), float(sigmas))
    if np.any((sigmas == 0) & ~may_be_constant):
        return ConstantNoise(sigmas.astype(np.float32))
    return Standardisation.of(sigmas)


def _is_spectrum(spreads: PerColumn) -> bool:
    """Whether the spreads fall steadily from column to column, as principal components' do."""
    if len(spreads) < 3:
        return False
    order = np.corrcoef(np.argsort(-spreads), np.arange(len(spreads)))[0, 1]
    gaps = -np.diff(np.log(np.sort(spreads)[::-1]))
    return order >= _SPECTRUM_ORDER and np.quantile(gaps, 0.9) < np.log(_SPECTRUM_GAP)


def _narrowest_bulk(*sides: HostPoints) -> PerColumn:
    """The least spread on either side, outliers apart. A constant side is met exactly anyway."""
    thinned = [x[:: -(-len(x) // _ROWS_FOR_QUANTILES)].astype(np.float64) for x in sides]
    deciles = [np.ptp(np.quantile(x, [0.1, 0.9], axis=0), axis=0) / 2.56 for x in thinned]
    spreads = np.array([*deciles, *(x.std(0) for x in thinned)])
    return np.where(spreads > 0, spreads, np.inf).min(0)


def _ranges(
    keypoints: Keypoints, source: HostPoints, target: HostPoints, key: PRNGKeyArray
) -> list[PerColumn]:
    paths = np.asarray(keypoints.paths, np.float64)
    moves = paths - paths[:, :1]
    if keypoints.are_routes:
        return [paths.std((0, 1)), moves.std((0, 1))]
    return [moves[:, -1].std(0)] * moves_are_small(moves[:, -1], source, target, key)


def _spreads(source: HostPoints, target: HostPoints, ranges: list[PerColumn]) -> PerColumn:
    spreads = np.sqrt((source.var(0, dtype=np.float64) + target.var(0, dtype=np.float64)) / 2)
    # A narrow door is no sign of other units, if the keypoints range widely in that direction.
    # Nor is a narrow channel, if they move as far across it as along it.
    size = np.linalg.norm(spreads)
    for ranged in ranges:
        spreads = np.maximum(spreads, size * ranged / (np.linalg.norm(ranged) or 1.0))
    sizes = np.maximum(np.abs(source).max(0), np.abs(target).max(0))
    least = np.maximum(200 * np.spacing(sizes), 1e-12)  # Lest rounding pass for variation.
    return np.where(spreads > 0, np.maximum(spreads, least), 0)


def _usual_units(
    source: HostPoints, target: HostPoints, ranges: list[PerColumn] | None, is_constant: np.ndarray
) -> Standardisation:
    """`ranges` are those of any keypoints."""
    spreads, ones = _spreads(source, target, ranges or []), np.ones(len(is_constant), np.float32)
    varies = spreads > 0
    if not varies.any():
        return Standardisation(ones, np.zeros_like(is_constant))
    usual = 0.5 * np.sqrt(np.mean(spreads[varies] ** 2))
    sigmas, reason = np.full(len(spreads), usual), ""
    if usual > _MOST_SIGMA_OVER_SPREAD * spreads[varies].min():
        if _is_spectrum(spreads[varies]):
            sigmas[varies] = np.minimum(usual, _MOST_SIGMA_OVER_SPREAD * spreads[varies])
            reason = "the columns fall in spread like principal components, so most share one"
        else:
            sigmas[varies] = 0.5 * spreads[varies]
            reason = "in proportion to each column's spread, since their units seem to differ"
    if ranges is None:
        most = 2 * _MOST_SIGMA_OVER_SPREAD * _narrowest_bulk(source, target)
        if np.any(most < sigmas):
            sigmas = np.clip(most, _LEAST_SHARE * sigmas, sigmas)
            reason = reason or "less where the usual noise would blur one side of a column"
    if not reason:
        return Standardisation(
            ones, is_constant, None, "none in the constant columns" if is_constant.any() else ""
        )
    return Standardisation.of(np.where(is_constant, 0, sigmas), reason)


def choose_units(
    request: Request,
    source: HostPoints,
    target: HostPoints,
    keypoints: Keypoints | None,
    names: Columns,
    key: PRNGKeyArray,
) -> Standardisation | AbstractNoise:
    """Or the user's noise, if it is more than a size for each column that moves."""
    if (noise := as_noise(request.sigma, names, source.shape[1])) is not None:
        return noise
    is_constant = (
        _constant_columns(source) & _constant_columns(target) & moves_freely(request, keypoints)
    )
    if request.sigma is not None:
        return _given_units(request.sigma, names, is_constant)
    ranges = None if keypoints is None else _ranges(keypoints, source, target, key)
    units = _usual_units(source, target, ranges, is_constant)
    return units if keypoints is None else units._replace(sigma=None)  # Keypoints set its size.


def own_scales(x: HostPoints) -> PerColumn:
    """Where the sides differ in width: the lengths that give one side a spread of one."""
    lengths = _usual_units(x, x, None, _constant_columns(x)).lengths
    size = np.sqrt(np.mean(x.var(0, dtype=np.float64) / lengths**2))
    return (lengths * (size or 1.0)).astype(np.float32)
