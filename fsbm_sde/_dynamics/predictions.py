"""What a learned SDE predicts, on the host."""

import dataclasses

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.compilation import compiled
from .._arrays.devices import to_host
from .._arrays.types import HostPoints
from .likelihood import Dynamics, Likelihood
from .observations import Mixtures, Steps

_after_steps = compiled(Likelihood.after_steps)
_after_legs = compiled(Likelihood.after_legs)


def _with_any_steps(likelihood: Likelihood) -> Likelihood:
    return dataclasses.replace(likelihood, steps=np.int32(likelihood.steps))


def standardised_misses(likelihood: Likelihood, dynamics: Dynamics, steps: Steps) -> HostPoints:
    """Of each step's end from its mean, in each column's predicted standard deviation."""
    means, covariances = to_host(_after_steps(_with_any_steps(likelihood), dynamics, steps))
    variances = covariances if covariances.ndim == 2 else np.diagonal(covariances, 0, 1, 2)
    misses = likelihood.space.shortest(steps.ends - means) / likelihood.units
    return np.nan_to_num(misses / np.sqrt(variances.astype(np.float64) + 1e-10))


def next_snapshots(
    likelihood: Likelihood, dynamics: Dynamics, mixtures: Mixtures, rows: int, key: PRNGKeyArray
) -> Float[np.ndarray, "snapshots rows dim"]:
    """Where each snapshot is one leg later. Rivals get the same luck."""
    means, covariances = to_host(_after_legs(_with_any_steps(likelihood), dynamics, mixtures))
    keys, found = random.stream(key), []
    for leg, logs in enumerate(mixtures.log_weights):
        k = random.resampled(next(keys), np.exp(logs), rows)
        kicks = random.normal(next(keys), means[leg, k].shape)
        spreads = np.nan_to_num(covariances[leg])
        if spreads.ndim == 2:
            kicks *= np.sqrt(spreads[k])
        else:
            values, axes = np.linalg.eigh(spreads.astype(np.float64))
            roots = axes * np.sqrt(values.clip(0))[:, None] @ axes.swapaxes(1, 2)
            kicks = np.einsum("nab,nb->na", roots[k], kicks)
        found.append(np.nan_to_num(means[leg, k]) + kicks * likelihood.units)
    return np.array(found)
