"""Reads a source and a target, each an array or a sampler."""

import inspect

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import check_same_dim
from .._arrays.columns import column_names, in_order, order_by_name
from .._arrays.convert import as_matrix
from .._arrays.types import Data, HostPoints, Sampler
from .._stats.distances import spread

SAMPLER_DRAWS = 32768


def _takes_key_and_count(sampler: Sampler) -> bool:
    try:
        inspect.signature(sampler).bind("key", "n")
    except TypeError:
        return False
    except ValueError:  # Compiled functions may have no signature.
        pass
    return True


def drawn(data: Data | Sampler, name: str, draws: int, key: PRNGKeyArray) -> Data:
    """The samples themselves, or `draws` of them from a sampler, with any column names."""
    if not callable(data):
        return data
    remedy = "Make it map (key, n) to an array of shape (n, dim)."
    try:
        samples = data(key, draws)
    except TypeError as error:
        if _takes_key_and_count(data):
            raise
        raise ValueError(
            f"The sampler `{name}` takes {inspect.signature(data)}, but is called with two "
            f"arguments: a JAX key and a number of rows. {remedy}"
        ) from error
    if (rows := len(as_matrix(samples, name))) != draws:
        raise ValueError(
            f"The sampler `{name}` returned {rows} rows when asked for {draws}. {remedy}"
        )
    return samples


def read_side(data: Data | Sampler, name: str, draws: int, key: PRNGKeyArray) -> HostPoints:
    """The checked samples themselves, or `draws` of them from a sampler."""
    return as_matrix(drawn(data, name, draws, key), name)


def read_sides(
    source: Data | Sampler,
    target: Data | Sampler,
    draws: int,
    key: PRNGKeyArray,
    any_widths: bool = False,
) -> tuple[HostPoints, HostPoints]:
    """Both sides as checked float32 arrays, in the source's order. A sampler gives `draws` rows."""
    keys = random.stream(key)
    tables = {
        "source": drawn(source, "source", draws, next(keys)),
        "target": drawn(target, "target", draws, next(keys)),
    }
    sides = {name: as_matrix(data, name) for name, data in tables.items()}
    if not any_widths:
        check_same_dim(**sides)
    names = (column_names(tables["target"]), column_names(tables["source"]))
    if callable(source) and not callable(target) and names[0] != names[1] and order_by_name(*names):
        # The model keeps no names of a sampler's, and so would mislabel its outputs.
        raise ValueError(
            "The sampler `source` returns the columns of `target` in another order. Give both the "
            "same order."
        )
    sides["target"] = in_order(sides["target"], *names, "target", "`source`")
    share_units = sides["source"].shape[1] == sides["target"].shape[1]
    for name, samples in sides.items():
        scale = spread(*sides.values()) if share_units else spread(samples)
        if 0 < scale < 1e-7:
            raise ValueError(
                f"The samples have a spread of {scale:.2g}: too small for float32. Multiply "
                "`source` and `target` by one factor."
            )
        sizes = np.abs(samples).max(0)
        if scale > 0 and np.spacing(np.float32(sizes.max())) > 0.02 * scale:
            raise ValueError(
                f"`{name}` reaches {sizes.max():.3g} in column {sizes.argmax()}, where float32 "
                f"cannot resolve the data's spread of {scale:.3g}. Subtract one offset, such as "
                "the source's mean, from both sides and the keypoints."
            )
    source, target = (np.ascontiguousarray(side, np.float32) for side in sides.values())
    return source, target
