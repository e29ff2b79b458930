"""How many whole turns each angle makes on a pair's way."""

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import log_softmax

from .._arrays import random
from .._arrays.types import HostPoints, as_float32
from .._reference.diffusion import Diffusion, FreeEnds

_TURNS = np.arange(-2, 3)
_BEAM = 32  # The likeliest windings, among which some are drawn.
_EXPLORING = 0.5  # The share of the chances that goes evenly to the two direct ways round.


def _log_chances(
    images: Float[np.ndarray, "pairs turns"],
    means: np.ndarray,
    variance: float,
    direct: np.ndarray,
    share: float,
) -> Float[np.ndarray, "pairs turns"]:
    """By the prior's own paths; but a barrier may make the long way the likelier."""
    likely = log_softmax(-((images - means[:, None]) ** 2) / (2 * variance), axis=1)
    with np.errstate(divide="ignore"):
        return np.logaddexp(likely + np.log1p(-share), np.log(share / 2 * direct))


def draw_windings(
    diffusion: Diffusion, x0: HostPoints, x1: HostPoints, steps: int, key: PRNGKeyArray
) -> tuple[Float[np.ndarray, "pairs windings dim"], Float[np.ndarray, "pairs windings"]]:
    """Each end in a few distinct windings, and the log of the chance that each was among them.

    Gumbel's trick draws them without replacement, so a likely one is all but sure to be there.
    """
    space, free = diffusion.space, FreeEnds.of(diffusion, x0, steps, random.fold_in(key, 0))
    ends, logs = (free.means + space.shortest(x1 - free.means))[:, None], np.zeros((len(x1), 1))
    rows, share = np.arange(len(x1))[:, None], _EXPLORING / len(space.angles)
    for j in space.angles:
        images = ends[:, 0, j, None] + space.periods[j] * _TURNS
        variance = max(free.covariance[j, j], float(diffusion.sigma) ** 2)
        direct = np.abs(images - x0[:, j, None]) < space.periods[j]
        chances = _log_chances(images, free.means[:, j], variance, direct, share)
        joint = (logs[:, :, None] + chances[:, None]).reshape(len(x1), -1)
        best = np.argsort(-joint, axis=1)[:, :_BEAM]
        ends, logs = ends[rows, best // len(_TURNS)], joint[rows, best]
        ends[..., j] = images[rows, best % len(_TURNS)]
    gumbel = -np.log(-np.log(random.uniform(random.fold_in(key, 1), logs.shape) + 1e-30))
    count, keys = 4 if len(space.angles) == 1 else 6, logs + gumbel
    order = np.argsort(-keys, axis=1)
    margins = logs[rows, order[:, :count]] - keys[rows, order[:, count, None]]
    inclusions = -np.expm1(-np.exp(margins.clip(-30, 30)))
    return as_float32(ends[rows, order[:, :count]]), as_float32(np.log(inclusions))
