"""Scores for samples, paths, pairings and plans. Each returns a Python float."""

from ._collisions import collision_rate
from ._conditional import cbw_uvp
from ._energy import energy_distance, half_energy_distance
from ._gaussian import frechet_distance, gaussian_kl
from ._pairing import foscttm
from ._paths import path_energy_score
from ._sinkhorn import sinkhorn_divergence
from ._wasserstein import wasserstein2_squared

__all__ = [
    "cbw_uvp",
    "collision_rate",
    "energy_distance",
    "foscttm",
    "frechet_distance",
    "gaussian_kl",
    "half_energy_distance",
    "path_energy_score",
    "sinkhorn_divergence",
    "wasserstein2_squared",
]
