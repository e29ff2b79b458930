"""Principal components, of rows that may be too many to hold at once."""

from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float

from .._arrays import random

_MOST_EXACT_COLUMNS = 512  # Beyond this, the whole covariance is slow to diagonalise.
_POWER_ITERATIONS, _SPARE_AXES = 4, 32
Blocks = Callable[[], Iterable[np.ndarray]]
Axes = Float[np.ndarray, "dim axes"]


def principal_components(
    blocks: Blocks, dim: int, count: int
) -> tuple[Float[np.ndarray, " axes"], Axes]:
    """The sums of squares along the widest axes, and those axes, of blocks of centred rows.

    An axis has its largest entry positive, so that similar data is never mirrored.
    """
    width, basis = count + max(_SPARE_AXES, count // 4), None
    if dim > max(_MOST_EXACT_COLUMNS, 2 * width):
        basis = random.normal(random.fixed_key(), (dim, width))
        for _ in range(_POWER_ITERATIONS):
            basis = np.linalg.qr(np.asarray(sum(x.T @ (x @ basis) for x in blocks()))).Q
    scores = ((x if basis is None else x @ basis).astype(np.float64, copy=False) for x in blocks())
    squares, axes = np.linalg.eigh(np.asarray(sum(x.T @ x for x in scores)))
    axes = (axes if basis is None else basis @ axes)[:, ::-1][:, :count]
    signs = np.sign(axes[np.abs(axes).argmax(0), np.arange(axes.shape[1])])
    return squares[::-1][:count], axes * signs


def principal_axes(centred: Float[np.ndarray, "_rows dim"], count: int) -> Axes:
    """Widest first. There are no more of them than rows or columns."""
    return principal_components(lambda: [centred], centred.shape[1], min(count, *centred.shape))[1]
