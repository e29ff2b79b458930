"""Each direction's way from the units of training to the user's columns."""

import numpy as np

from .._arrays.convert import widened
from .._arrays.types import HostPoints
from .._defaults.units import PerColumn, Units
from .._sde.landing import Landing
from .._sde.layout import Layout


def even_layouts(
    source: HostPoints, target: HostPoints, units: Units
) -> tuple[Layout | None, Layout | None]:
    """One for each direction, or none at all, so that both share their compilation."""
    first, last = Landing.on(source), Landing.on(target)
    if np.all(units.lengths == 1) and not (first.is_needed or last.is_needed or units.by_column):
        return None, None
    before, after = (np.where(units.still, x[0], 0) for x in (source, target))
    return (
        Layout(units.lengths, last, units.still, before, after),
        Layout(units.lengths, first, units.still, after, before),
    )


def uneven_layout(far: HostPoints, scales: PerColumn, width: int) -> Layout:
    landing, none = Landing.on(widened(far, width)), np.zeros(width, np.float32)
    return Layout(widened(scales, width, 1), landing, none > 0, none, none, starts_at_guess=True)
