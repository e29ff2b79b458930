"""Reads a source and a target, each an array or a sampler."""

import numpy as np

from .checks import check_same_dim
from .columns import column_names, in_order
from .convert import as_matrix
from .distances import spread
from .random import next_key
from .types import Data, HostPoints, Sampler

SAMPLER_DRAWS = 32768


def read_side(data: Data | Sampler, name: str, draws: int, rng: np.random.Generator) -> HostPoints:
    """The checked samples themselves, or `draws` of them from a sampler."""
    key = next_key(rng)  # Drawn for arrays too, so that the other side's key does not depend on it.
    if not callable(data):
        return as_matrix(data, name)
    samples = as_matrix(data(key, draws), name)
    if len(samples) != draws:
        raise ValueError(
            f"The sampler `{name}` returned {len(samples)} rows when asked for {draws}. "
            "Make it map (key, n) to an array of shape (n, dim)."
        )
    return samples


def read_sides(
    source: Data | Sampler,
    target: Data | Sampler,
    draws: int,
    rng: np.random.Generator,
    any_widths: bool = False,
) -> tuple[HostPoints, HostPoints]:
    """Both sides as checked float32 arrays, in the source's order. A sampler gives `draws` rows."""
    sides = {
        "source": read_side(source, "source", draws, rng),
        "target": read_side(target, "target", draws, rng),
    }
    if not any_widths:
        check_same_dim(**sides)
    names = (column_names(target), column_names(source))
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
