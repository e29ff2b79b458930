"""Pictures of whole populations in any dimension."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import random
from .._arrays.checks import check_same_dim
from .._arrays.columns import as_matched
from .._arrays.convert import as_matrix
from .._arrays.types import Data
from .._stats.distances import blocks
from . import _style as style
from ._plane import Plane, frame, limits, size_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PAIRS = 20_000


def directional_similarity(x: Data, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draws the histogram of cosines between 20,000 random pairs of different samples.

    A polarised population has peaks near −1 and 1. In many dimensions, one without camps has a
    single peak at 0. Samples at the origin have no direction, and are left out.

    Args:
        x: Samples, (n, dim).
        label: A name for the legend, for comparing populations on the same axes.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    x = as_matrix(x, "x")
    lengths = np.linalg.norm(x.astype(np.float64), axis=1)
    directions = x[lengths > 0] / lengths[lengths > 0, None]
    n = len(directions)
    if n < 2:
        raise ValueError(f"`x` has {n} row(s) away from the origin. Pass at least two.")
    keys = random.stream(random.fixed_key())
    first = random.integers(next(keys), n, _PAIRS)
    second = (first + 1 + random.integers(next(keys), n - 1, _PAIRS)) % n
    cosines = np.concatenate(
        [(directions[first[rows]] * directions[second[rows]]).sum(1) for rows in blocks(_PAIRS)]
    )
    ax = style.panel(ax, (4.8, 3.2))
    palette = (style.SOURCE, style.OUTPUT, style.KEYPOINT, style.MUTED)
    density, edges = np.histogram(np.clip(cosines, -1, 1), 60, (-1, 1), density=True)
    colour = palette[len(ax.patches) % len(palette)]
    ax.stairs(density, edges, fill=True, color=colour, alpha=0.7, label=label)
    ax.set(xlim=(-1, 1), xlabel="cosine between two samples", ylabel="density")
    if label is not None:
        style.legend(ax)
    return ax


def principal_components(sets: Mapping[str, Data], *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draws each set in its own panel, on the principal components of all the sets together.

    The panels have the same limits. One-dimensional sets are drawn as histograms.

    Args:
        sets: Samples, (n, dim), by their panel's title.
        axes: One axes for each set. By default those of a new figure.

    Returns:
        The figure.
    """
    if not isinstance(sets, Mapping) or not sets:
        raise ValueError('`sets` must map titles to samples, as in `{"source": x, "output": y}`.')
    matched = as_matched(**{f"sets[{name!r}]": data for name, data in sets.items()})
    arrays = dict(zip(map(str, sets), matched.values(), strict=True))
    check_same_dim(**arrays)
    plane = Plane.through(*arrays.values(), rotate=True)
    drawn = [plane.project(points) for points in arrays.values()]
    box = limits(*drawn)
    axes = style.panels(axes, len(drawn), size_for(box, 3.3))
    colours = style.time_colours()(np.linspace(0, 1, len(drawn)))
    for ax, name, points, colour in zip(axes, arrays, drawn, colours, strict=True):
        ax.set_title(name, fontsize=10)
        if len(plane.labels) == 1:
            ax.hist(
                points[:, 0],
                np.linspace(box[0, 0], box[1, 0], 50).tolist(),
                density=True,
                color=colour,
            )
            ax.set(xlim=box[:, 0], xlabel=plane.labels[0], ylabel="density")
        else:
            style.dots(ax, points, color=colour, alpha=0.6)
            frame(ax, box, plane.labels, equal=True)
    return style.figure_of(axes)
