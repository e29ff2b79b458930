"""The error of a learned plan against a known one."""

from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_count, as_key, check_same_dim
from .._arrays.columns import Columns, column_names, in_order
from .._arrays.convert import as_samples
from .._arrays.types import Data, HostPoints
from .._stats.distances import blocks
from ._gaussian import Moments, bures_wasserstein_squared, moments

_COVARIANCE_ENTRIES = 2**22  # How many are held at a time.


def cbw_uvp(
    model: Any,
    truth: Any,
    source: Data,
    *,
    key: PRNGKeyArray,
    inputs: int = 100,
    draws: int | None = None,
) -> float:
    """The conditional Bures–Wasserstein unexplained variance percentage.

    This is the mean, over inputs x, of the squared Bures–Wasserstein distance between the learned
    and the true law of the output given x, as a percentage of the target's total variance. Unlike
    a distance between marginals, it tells whether each input goes to the right place.

    The model's moments are estimated from `draws` outputs for each input. That alone would give
    a perfect model up to about 25 · (dim + 5) / draws percent, so the bias is removed by
    extrapolating from each half of the draws to all of them. With the defaults, a perfect model
    scores within 0.1 of zero, on either side, in up to 64 dimensions.

    Args:
        model: Anything with `transport(x, key=key)`.
        truth: A known bridge with `conditional_moments(x)`, such as `LightSB.random(...)`.
        source: Source samples, (n, dim). All of them go into the target's variance.
        key: A JAX random key.
        inputs: How many rows of `source`, chosen at random, are scored; all, if it has fewer.
        draws: Outputs drawn for each input. By default 16 · dim, and at least 1,000.

    Returns:
        A percentage: 0 is perfect, and always answering with the target's mean scores 100.
    """
    for name, value, method in (
        ("model", model, "transport"),
        ("truth", truth, "conditional_moments"),
    ):
        if not callable(getattr(value, method, None)):
            raise ValueError(
                f"`{name}` ({type(value).__name__}) has no `{method}` method. Pass the fitted "
                "model first, and then a known bridge such as `LightSB.random(dim, key=key)`."
            )
    names, wanted = column_names(source), _source_names(model) or _source_names(truth)
    source = in_order(as_samples(source, "source"), names, wanted, "source", "the fit")
    dim = source.shape[1]
    inputs = min(as_count(inputs, "inputs"), len(source))
    # Each half of the draws needs a covariance of full rank.
    count = max(16 * dim, 1000) if draws is None else as_count(draws, "draws", 2 * dim + 2)
    choice_key, draw_key = jr.split(as_key(key))
    variance = _target_variance(truth, source)

    chosen = random.permutation(choice_key, len(source))
    errors = []
    for index, x in enumerate(source[chosen[:inputs]]):
        outputs = model.transport(np.tile(x, (count, 1)), key=jr.fold_in(draw_key, index))
        outputs = as_samples(outputs, "model.transport(x)")
        check_same_dim(source=source, outputs=outputs)
        mean, covariance = (np.asarray(m, np.float64) for m in truth.conditional_moments(x[None]))
        errors.append(_debiased_error((mean[0], covariance[0]), outputs))
    return float(100 * np.mean(errors) / variance)


def _source_names(model: Any) -> Columns:
    """Those of a `Model` or a `LightSB`, which keep one tuple of names for each side."""
    columns = getattr(model, "columns", None)
    first = columns[0] if isinstance(columns, tuple) and columns else None
    return first if isinstance(first, tuple) else None


def _debiased_error(true: Moments, outputs: HostPoints) -> float:
    """Cancels the estimate's leading bias, which doubles when the draws are halved."""
    whole, *halves = (
        bures_wasserstein_squared(true, moments(part))
        for part in (outputs, *np.array_split(outputs, 2))
    )
    return 2 * whole - sum(halves) / 2


def _target_variance(truth: Any, source: HostPoints) -> float:
    """The variance of the conditional means plus the mean of the conditional variances."""
    means, within = [], 0.0
    for rows in blocks(len(source), max(_COVARIANCE_ENTRIES // source.shape[1] ** 2, 1)):
        mean, covariance = truth.conditional_moments(source[rows])
        means.append(np.asarray(mean, np.float64))
        within += np.einsum("nii->", np.asarray(covariance, np.float64))
    variance = float(np.concatenate(means).var(0).sum() + within / len(source))
    if not 0 < variance < np.inf:
        raise ValueError(
            f"`truth` gives the target a variance of {variance:g}. Pass a bridge whose "
            "conditional moments are finite, and a `source` of several different rows."
        )
    return variance
