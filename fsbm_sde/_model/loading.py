"""Opens saved models."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from .._arrays import storage
from .._lightsb.model import LightSB
from .._sde.leg_priors import on_leg
from .._sde.priors import PriorLike, as_prior
from .model import Model, map_sdes
from .snapshots import SnapshotModel
from .user_code import restore


def load(
    path: storage.FilePath,
    *,
    prior: "PriorLike | None" = None,
    network: Callable[..., Any] | None = None,
) -> Any:
    """Opens a file that `save` wrote, or a checkpoint. It runs nothing that the file names.

    Args:
        path: The file.
        prior: The prior that you passed to `fit`, if any of it is your own code.
        network: The network that you passed to `fit`, if it is your own code.

    Returns:
        The `Model`, `SnapshotModel` or `LightSB` that was saved.
    """
    model, given = storage.read(path).get("model"), {"prior": prior, "network": network}
    if isinstance(model, Model):
        return map_sdes(lambda sde: restore(sde, given, path), model)
    if isinstance(model, SnapshotModel):
        legs = []
        for leg, start, end in zip(model.legs, model.times, model.times[1:], strict=False):
            parts = given | {
                "prior": None if prior is None else on_leg(as_prior(prior), start, end)
            }
            legs.append(map_sdes(functools.partial(restore, given=parts, path=path), leg))
        return dataclasses.replace(model, legs=tuple(legs))
    if not isinstance(model, LightSB):
        raise ValueError(f"{path} holds no model. Pass a file that `save` wrote.")
    if prior is not None or network is not None:
        raise ValueError(f"{path} holds a LightSB model. Leave `prior` and `network` out.")
    return model
