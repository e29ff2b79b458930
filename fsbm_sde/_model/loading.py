"""Opens saved models."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

from .._arrays import storage
from .._arrays.devices import to_devices, training_settings
from .._mixture.lightsb import LightSB
from .._reference.given import SDELike, current_sde, read_sde
from .._reference.noise import AbstractNoise, noise_on_leg
from .._reference.priors import as_prior
from .._reference.transform import on_leg
from .._sde.guided import GuidedSDE
from . import migration
from .model import Model, map_sdes
from .snapshots import SnapshotModel
from .user_code import OwnPart, restore

_LARGE = {"network", "baseline", "feedback", "anchoring", "closed_form"}


def _on_device(model: Model) -> Model:
    """With its large arrays on the default device, so that no call has to send them again."""

    def sent(sde: GuidedSDE) -> GuidedSDE:
        names = _LARGE.intersection(field.name for field in dataclasses.fields(sde.learned))
        parts = to_devices({name: getattr(sde.learned, name) for name in names}, None)
        return dataclasses.replace(sde, learned=dataclasses.replace(sde.learned, **parts))

    return dataclasses.replace(map_sdes(sent, model), laws=to_devices(model.laws, None))


def load(
    path: storage.FilePath,
    *,
    prior: "SDELike | None" = None,
    sigma: Callable[..., Any] | None = None,
    network: Callable[..., Any] | None = None,
) -> Any:
    """Opens a file that `save` wrote, or a checkpoint. It runs nothing that the file names.

    Args:
        path: The file.
        prior: The prior that you passed to `fit`, if any of it is your own code.
        sigma: The `sigma` that you passed to `fit`, if it was a function.
        network: The network that you passed to `fit`, if it is your own code.

    Returns:
        The `Model`, `SnapshotModel` or `LightSB` that was saved.
    """
    model, sde = migration.read(path).get("model"), read_sde(prior, sigma)

    def restored(leg: Model, span: tuple[float, float] | None) -> Model:
        with training_settings():
            drift, noise = current_sde(*sde, leg.forward.learned.dim) if leg.forward else sde
        given = {"prior": drift, "sigma": noise, "network": network}
        if span is not None and prior is not None:
            given["prior"] = on_leg(as_prior(drift), *span)
        if span is not None and isinstance(noise, AbstractNoise):
            given["sigma"] = noise_on_leg(noise, *span)
        if sigma is None and not isinstance(leg.forward and leg.forward.noise, OwnPart):
            given["sigma"] = None  # It came with the prior, but the file has it already.
        return _on_device(map_sdes(functools.partial(restore, given=given, path=path), leg))

    if isinstance(model, Model):
        return restored(model, None if model.duration is None else (0, model.duration))
    if isinstance(model, SnapshotModel):
        spans = itertools.pairwise(model.times)
        return dataclasses.replace(model, legs=tuple(map(restored, model.legs, spans)))
    if not isinstance(model, LightSB):
        raise ValueError(f"{path} holds no model. Pass a file that `save` wrote.")
    if sigma is not None:
        raise ValueError(f"{path} holds a LightSB model, with its own noise. Leave `sigma` out.")
    if prior is not None or network is not None:
        raise ValueError(f"{path} holds a LightSB model. Leave `prior` and `network` out.")
    return model
