"""Reads the snapshots, and words the user's options for each leg in its own time."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_sigma, check_same_dim
from .._arrays.columns import Columns, column_names, for_each_column, in_order, leading_names
from .._arrays.convert import as_matrix
from .._arrays.types import HostPoints
from .._arrays.weights import Weights, as_weights
from .._data.clones import Clones
from .._data.keypoints import clones_of
from .._data.samples import SAMPLER_DRAWS, drawn
from .._defaults.adapters import costs_on_leg
from .._defaults.conditions import Conditions
from .._defaults.dataset import one_for_each, read_angles
from .._defaults.options import Request
from .._defaults.reduction import choose_subspace
from .._model.growth import GrowthField
from .._model.timeline import Times, read_times
from .._reference.given import as_noise
from .._reference.noise import AbstractNoise, noise_on_leg
from .._reference.priors import as_prior
from .._reference.subspace import Subspace
from .._reference.transform import on_leg
from .clock import check_resolved

_NOT_FOR_SERIES = {
    "guidance": "tracks say who goes where, and leave no route to keep beside",
    "objective": "pass its state costs as `costs`",
    "duration": "`times` already says how long each leg takes",
    "held_out": "score `trajectories` on the tracks or the snapshot that you leave out",
}


@dataclasses.dataclass(frozen=True)
class _Named:
    """Samples that pass for a frame."""

    values: HostPoints
    columns: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostPoints:
        return self.values


def read_snapshots(snapshots: Any, key: PRNGKeyArray) -> tuple[dict[str, HostPoints], Columns]:
    keys = random.stream(key)
    is_matrix = len(getattr(snapshots, "shape", ())) == 2
    is_one_table = is_matrix or isinstance(snapshots, Mapping) or column_names(snapshots)
    if is_one_table or not hasattr(snapshots, "__iter__") or len(sets := list(snapshots)) < 2:
        raise ValueError(
            "`snapshots` must be a list of two or more sets of samples, one for each time. Split "
            "a table by its time column, as in `[x[t == time] for time in times]`."
        )
    given = {f"snapshots[{place}]": data for place, data in enumerate(sets)}
    tables = {name: drawn(data, name, SAMPLER_DRAWS, next(keys)) for name, data in given.items()}
    names = leading_names(tables.values())
    samples = {
        name: in_order(as_matrix(data, name), column_names(data), names, name, "the first")
        for name, data in tables.items()
    }
    check_same_dim(**samples)
    return samples, names


def _leg_weights(given: Any, samples: dict[str, HostPoints]) -> list[tuple[Weights | None, ...]]:
    """From one entry for each snapshot, or from a pair of them for each leg."""
    names, legs = list(samples), len(samples) - 1

    def read(data: Any, name: str, snapshot: int) -> Weights | None:
        return as_weights(data, name, len(samples[names[snapshot]]), names[snapshot])

    if isinstance(given, tuple | list) and len(given) == legs:
        pairs = (
            one_for_each(pair, f"weights[{k}]", 2, "(growth, None)") for k, pair in enumerate(given)
        )
        return [
            tuple(read(pair[side], f"weights[{k}][{side}]", k + side) for side in (0, 1))
            for k, pair in enumerate(pairs)
        ]
    entries = one_for_each(given, "weights", len(samples), "[w0, None, …]")
    each = [read(data, f"weights[{k}]", k) for k, data in enumerate(entries)]
    return [(each[k], each[k + 1]) for k in range(legs)]


class Series(NamedTuple):
    """The checked snapshots and the user's options; and the reasons for any that were filled in."""

    samples: list[HostPoints]
    times: Times
    names: Columns
    weights: list[tuple[Weights | None, ...]]
    conditions: Conditions | None
    request: Request
    reasons: Mapping[str, str] = MappingProxyType({})
    clones: Clones | None = None
    growth: tuple[GrowthField, ...] | None = None

    @classmethod
    def read(
        cls,
        snapshots: Any,
        times: Any,
        request: Request,
        key: PRNGKeyArray,
        keypoints: Any = None,
    ) -> "Series":
        for name in _NOT_FOR_SERIES.keys() & request.given.keys():
            raise ValueError(f"`fit_snapshots` takes no `{name}`: {_NOT_FOR_SERIES[name]}.")
        samples, names = read_snapshots(snapshots, random.fold_in(key, "samples"))
        sets, earlier = list(samples.values()), request.warm_start
        if earlier is not None and len(getattr(earlier, "times", ())) != len(sets):
            raise ValueError("`warm_start` must be the model of a series with as many snapshots.")
        request = request.with_current_code(sets[0].shape[1])
        noise = as_noise(request.sigma, names, sets[0].shape[1])
        sigma = noise or for_each_column(request.sigma, "sigma", names, "each snapshot")
        angles = read_angles(request.periods, keypoints, names, sets)
        request = request._replace(sigma=sigma, periods=angles)
        times = read_times(times, len(samples))
        check_resolved(times, request, sets[0])
        weights = _leg_weights(request.weights, samples)
        entries = one_for_each(request.conditions, "conditions", len(samples), "[c0, c1, …]")
        has_conditions = any(entry is not None for entry in entries)
        conditions = (
            Conditions.read(entries, samples, random.fold_in(key, "conditions"))
            if has_conditions
            else None
        )
        clones = clones_of(keypoints, names)
        return cls(sets, times, names, weights, conditions, request, clones=clones)

    def reduced(self, has_tracks: bool) -> "Series":
        """With one subspace for all legs, or none."""
        has_pairs = has_tracks and self.clones is None
        subspace, reason = choose_subspace(self.samples, self.request, None, has_pairs)
        reasons = {**self.reasons, "components": reason} if reason else self.reasons
        request = self.request._replace(components=subspace or "all")
        return self._replace(request=request, reasons=reasons)

    @property
    def subspace(self) -> Subspace | None:
        return found if isinstance(found := self.request.components, Subspace) else None

    @property
    def dim(self) -> int:
        return self.samples[0].shape[1]

    def sides(self, leg: int) -> list[Any]:
        ends = self.samples[leg : leg + 2]
        return ends if self.names is None else [_Named(x, self.names) for x in ends]

    def request_of(self, leg: int) -> Request:
        """In the leg's own time, from 0 to 1."""
        (start, end), request = self.times[leg : leg + 2], self.request
        sigma, prior, costs = request.sigma, request.prior, request.costs
        if isinstance(sigma, AbstractNoise):
            sigma = noise_on_leg(sigma, start, end)
        elif sigma is not None:
            sigma = as_sigma(sigma, self.dim) * (end - start) ** 0.5
        angles: Any = request.periods
        return request._replace(
            periods=angles and angles._replace(lows=angles.lows[leg : leg + 2]),
            weights=self.weights[leg],
            warm_start=request.warm_start and request.warm_start.legs[leg],
            conditions=self.conditions and self.conditions.of_leg(leg),
            sigma=sigma,
            prior=None if prior is None else on_leg(as_prior(prior), start, end),
            costs=None if costs is None else costs_on_leg(costs, start, end),
        )
