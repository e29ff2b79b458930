"""The parts of a baseline that go beyond a Gaussian in each coordinate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._paths.bridge import GaussianBridge
from .._sde.drift import Baseline
from .correlation import with_correlations
from .shapes import with_shapes

# Up to here a network learns the columns' shapes unaided, and would only have to undo ours.
_MOST_DIM_FOR_NETWORK_ALONE = 4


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
) -> Baseline:
    if structure is None:
        return baseline
    if structure.basis is not None:
        baseline = with_correlations(baseline, bridges, sigma, structure.basis)
    if not structure.pieces:
        return baseline
    # Tables of zeros keep one compilation for both cases.
    wanted = not has_network or len(structure.shaped) > _MOST_DIM_FOR_NETWORK_ALONE
    return with_shapes(baseline, bridges, sigma, structure.shaped & wanted, structure.pieces)
