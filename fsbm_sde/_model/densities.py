"""Which models have a flow, a density and a score."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays.checks import check_returns
from .._arrays.types import Point, Points, Scalar, is_traced
from .._sde.flow import Flow
from .._sde.guided import GuidedSDE


def check_markov(sde: GuidedSDE) -> None:
    if (anchoring := sde.learned.anchoring).sees_start:
        raise ValueError(
            f"This drift is of the kind {anchoring.kind!r}, which depends on where a particle "
            "started. Its paths may cross, so no flow follows them and its drifts give no score. "
            'Fit with `drift="markov"`.'
        )


def check_has_density(flow: Flow) -> None:
    constants = getattr(flow.forward.learned, "constants", None)
    if constants is not None and not is_traced(constants) and constants.mask.any():
        raise ValueError(
            f"Column {constants.mask.argmax()} is constant, so the samples have no density. Fit "
            "without it."
        )


def check_has_score(flow: Flow) -> None:
    check_has_density(flow)
    sde, remedy = flow.forward, "Fit with a `sigma` of full rank."
    is_partial = sde.subspace is not None
    if is_partial:
        remedy = 'Fit with `components="all"`.'
    elif sde.noise is not None and not is_traced(sde):
        places = sde._transform.terminal.users(sde.learned.typical_places())
        noise = np.asarray(sde.noise(np.float32(0.5), np.float32(places[1])))
        is_partial = np.linalg.matrix_rank(
            noise / (np.abs(noise).max(1, keepdims=True) + 1e-30)
        ) < len(noise)
    if is_partial:
        raise ValueError(
            "The drifts show the score only where the noise acts, which is not in every "
            f"direction. {remedy}"
        )


def log_densities(base_log_prob: Callable[[Point], Scalar], x: Points) -> Float[Array, " n"]:
    if not callable(base_log_prob):
        raise ValueError("`base_log_prob` must be a function of one source sample.")
    check_returns("base_log_prob", base_log_prob, (np.zeros(x.shape[1], np.float32),), ())
    return jax.vmap(base_log_prob)(x)
