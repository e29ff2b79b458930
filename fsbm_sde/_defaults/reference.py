"""Whether the quick methods can serve the user's SDE, or it must be controlled as it is."""

import numpy as np

from .._arrays import random
from .._arrays.types import HostPoints, as_float32, scalar
from .._reference.coordinates import Rescaling
from .._reference.diffusion import Diffusion, FreeEnds, stays_positive
from .._reference.linearity import linearity
from .._reference.noise import AbstractNoise, ConstantNoise, StandardNoise, noise_sizes
from .._reference.population import depends_on_population
from .._reference.priors import Brownian, StandardPrior
from .._reference.space import StateSpace
from .._reference.stiffness import steps_needed
from .angles import may_cut
from .noise import flattening
from .refusals import (
    UNREACHED,
    needs_constant_noise,
    needs_plain_units,
    refuse_options,
    refuse_unreachable,
)
from .setting import Setting
from .units import PerColumn, Standardisation, usual_sigma

_ROWS, _LEAST_STEPS = 512, 64
_INDIRECT = 10.0  # The noise that the prior brings to a column, over its own.
_ROUND, _STEERED = "paths go round a circle", "so the prior is simulated as it is, and steered"


def _some(x: HostPoints) -> HostPoints:
    return random.spread_out(x, _ROWS)


def _free_ends(setting: Setting, noise: AbstractNoise, sizes: PerColumn) -> FreeEnds:
    """In the user's units."""
    x, dim, spreads = _some(setting.source), len(sizes), setting.rows.std(0)
    lengths = as_float32(np.select([sizes > 0, spreads > 0], [sizes, spreads], 1))
    coordinates, y = setting.periodic(Rescaling(lengths)), _some(setting.rows) / lengths
    prior, noise = StandardPrior(setting.prior, coordinates), StandardNoise(noise, coordinates)
    space = StateSpace.of(setting.periods / lengths, np.zeros(dim))
    steps = max(steps_needed(prior, y, scalar(1)), _LEAST_STEPS)
    free = FreeEnds.of(Diffusion.of(prior, noise, space, 1.0, y), x / lengths, steps, setting.key)
    return FreeEnds(free.means * lengths, free.covariance * np.outer(lengths, lengths))


def _is_nearly_degenerate(setting: Setting, noise: AbstractNoise, sizes: PerColumn) -> bool:
    """Whether a column gets nearly all of its noise from the others, which no spline can follow."""
    if sizes.max() < _INDIRECT * sizes.min() or setting.keypoints or needs_constant_noise(setting):
        return False
    if linearity(
        setting.prior, setting.source, setting.target, float(sizes.min()), setting.key
    ).diagonal:
        return False
    gains = np.sqrt(np.diag(_free_ends(setting, noise, sizes).covariance)) / sizes
    return bool(gains.max() > _INDIRECT * max(gains.min(), 1))


def _as_it_is(
    setting: Setting, noise: AbstractNoise, sizes: PerColumn, why: str
) -> Standardisation:
    """Each column is measured in the noise that reaches it, its own or that of the others."""
    refuse_options(setting, why)
    free, spreads = _free_ends(setting, noise, sizes), setting.rows.std(0)
    scales = np.maximum(sizes, np.sqrt(np.diag(free.covariance)))
    scales = np.where(scales > UNREACHED * spreads, scales, spreads)
    scales = np.where(scales > 0, scales, np.maximum(np.abs(setting.rows).max(0), 1))
    is_positive = np.asarray(stays_positive(setting.prior, noise, _some(setting.source)))
    is_positive = is_positive & (setting.source.min(0) >= 0) & (setting.periods == 0)
    refuse_unreachable(setting, free, scales, is_positive)
    sigma = float(np.sqrt(np.mean(sizes[sizes > 0] ** 2)))
    lengths = setting.kept[1] if setting.kept else as_float32(scales / sigma)
    return Standardisation(
        lengths,
        np.zeros(len(sizes), bool),
        sigma,
        curved=setting.periodic(Rescaling(lengths)),
        noise=noise,
        shares=as_float32(sizes / (sigma * lengths)),
        space=StateSpace.of(setting.periods / lengths, is_positive),
        note=f"{why}, {_STEERED}",
    )


def _for_plain_sigma(setting: Setting, units: Standardisation, may_switch: bool) -> Standardisation:
    """`units` are those of a `sigma` that is the default, or is positive in each column."""
    request, lengths = setting.request, units.lengths
    may_switch = may_switch and request.sigma is not None and not units.is_constant.any()
    if not may_switch and setting.angles is None:
        return units
    sides = (setting.source / lengths, setting.target / lengths)
    sizes = lengths * (units.sigma or usual_sigma(*sides, None).value)
    if may_switch:
        noise = ConstantNoise(as_float32(sizes))
        if _is_nearly_degenerate(setting, noise, sizes):
            return _as_it_is(setting, noise, sizes, "a column has next to no noise of its own")
    if setting.angles is None:
        return units
    units = units._replace(curved=setting.periodic(Rescaling(lengths)))
    if may_cut(setting, sizes):
        return units._replace(note="the paths keep to part of each circle, which is cut open")
    refuse_options(setting, _ROUND)
    none = np.zeros(len(lengths), bool)
    space = StateSpace.of(setting.periods / lengths, is_positive=none)
    return units._replace(is_constant=none, space=space, note=f"{_ROUND}, {_STEERED}")


def standard_reference(
    setting: Setting, given: Standardisation | AbstractNoise, may_switch: bool
) -> Standardisation:
    """From the units of a plain `sigma`, or from any other noise, in a time from 0 to 1.

    Unless it `may_switch`, a plain `sigma` keeps the quick methods.
    """
    if isinstance(given, Standardisation):
        return _for_plain_sigma(setting, given, may_switch)
    noise, x = given, setting.rows
    # The user's code sees angles in the user's range.
    own_range = setting.periodic(Rescaling(np.ones(x.shape[1], np.float32)))
    seen = noise if setting.angles is None else StandardNoise(noise, own_range)
    sizes = setting.kept[0] if setting.kept else noise_sizes(seen, x)
    if not sizes.any():
        raise ValueError("`sigma` is 0 at all samples. A bridge needs noise in some column.")
    alone = Brownian() if depends_on_population(setting.prior) else setting.prior
    flat = flattening(seen, alone, x, sizes, random.fold_in(setting.key, "noise"))
    if flat is None:
        why = "the noise varies" if sizes.all() else "some columns have no noise"
        return _as_it_is(
            setting, noise, sizes, f"{why}, and no change of coordinates makes it constant"
        )
    is_curved = flat.coordinates.linear is not flat.coordinates
    if setting.angles is not None and (is_curved or not may_cut(setting, sizes)):
        return _as_it_is(setting, noise, sizes, _ROUND)
    if (is_curved or flat.clock is not None) and (fault := needs_plain_units(setting)):
        raise ValueError(
            f"A noise that varies with the time or the place cannot serve {fault}. Leave that "
            "out, or pass a constant `sigma`."
        )
    if not is_curved and _is_nearly_degenerate(setting, noise, sizes):
        return _as_it_is(setting, noise, sizes, "a column has next to no noise of its own")
    return Standardisation(
        flat.coordinates.lengths,
        np.zeros(len(sizes), bool),
        flat.sigma,
        curved=setting.periodic(flat.coordinates),
        clock=flat.clock,
        noise=noise,
        note=flat.reason,
    )
