"""The picture of a fit's check."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._arrays.checks import as_count
from . import _style as style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAR_SIDES = {"forward": "target", "backward": "source"}


def arrivals(history: Any, columns: int = 4, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draws the outputs over the side that they should reach, in the columns that differ most.

    The first row is the forward direction, and the second the backward one. The worst comes first.
    A series has two such rows for each leg.

    Args:
        history: The history that `fsbm_sde.fit` returns.
        columns: The most columns to draw for each direction, up to 8.
        axes: One axes for each panel. By default those of a new figure.

    Returns:
        The figure.
    """
    found = getattr(history, "arrivals", None)
    if not found:
        raise ValueError(
            "`history` holds no check. Pass the second value that `fit` returns, or `check(state)`."
        )
    count = min(as_count(columns, "columns"), len(found[0].columns))
    axes = style.panels(axes, len(found) * count, (3.1, 2.3), most_columns=count)
    for index, ax in enumerate(axes):
        arrival, column = found[index // count], index % count
        outputs, goal = arrival.outputs[:, column], arrival.goal[:, column]
        edges, far = _edges(outputs, goal), _FAR_SIDES[arrival.direction]
        far = far if arrival.time is None else f"time {arrival.time:.12g}"
        ax.stairs(_shares(goal, edges), edges, fill=True, color=style.OBSTACLE, label=far)
        label = f"{arrival.direction} outputs"
        ax.stairs(_shares(outputs, edges), edges, color=style.OUTPUT, linewidth=1.4, label=label)
        ax.set_xlabel(arrival.columns[column], parse_math=False)
        ax.locator_params(nbins=5)
        if column == 0:
            ax.set_ylabel("share of rows")
            style.legend(ax)
    return style.figure_of(axes)


def _edges(*sets: Float[np.ndarray, " _rows"]) -> Float[np.ndarray, " edges"]:
    """Bins that cover all but the outliers, which `_shares` counts in the outer ones."""
    limits = np.array([np.quantile(x, [0.005, 0.995]) for x in sets], np.float64)
    bins = int(np.clip(1.5 * np.sqrt(min(map(len, sets))), 5, 40))
    return np.histogram_bin_edges(limits, bins)


def _shares(x: Float[np.ndarray, " _rows"], edges: Float[np.ndarray, " edges"]) -> np.ndarray:
    return np.histogram(x.astype(np.float64).clip(edges[0], edges[-1]), edges)[0] / len(x)
