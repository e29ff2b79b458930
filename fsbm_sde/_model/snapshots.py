"""The model of several snapshots."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import storage
from .._arrays.checks import ExtrapolationWarning, as_count, as_key, check_direction, warn
from .._arrays.columns import Columns
from .._arrays.devices import Devices
from .._arrays.types import AnyArray, Data, Direction, HostPoints, HostTimes, Point, Points, Scalar
from .._reference.subspace import lifted
from .._reference.transform import Transform
from .._sde.terms import leg_terms
from .densities import log_densities
from .descendants import fate_plans
from .forecast import forecast, has_prior
from .growth import GrowthField
from .model import END, Model, for_file
from .partners import LabelShares, Partners, likeliest, plans_of_draws, shares_of
from .starts import Starts
from .support import likelier_side
from .timeline import Bend, Times, leg_key, legs_between, listed, one_time, places, snapshots_at

_OFF_THE_GRID = 0.123456  # Fills every leg's times up to one shape, which then compiles once.


@storage.storable
class SnapshotModel(eqx.Module):
    """An SDE through several snapshots, forwards and backwards, in the user's time.

    Its methods are those of `Model`, with `start` and `end`. `start` is the time of the snapshot
    where `x` is: by default the first, or the last if `direction` is "backward". `end` is any time
    on either side of it: by default that of the snapshot at the other end. Past the last
    snapshot, a model with a prior goes on under that prior alone.

    Attributes:
        legs: The bridge from each snapshot to the next, without its bend, in a time from 0 to 1.
        times: The snapshots' times.
        bends: For each leg, what makes its paths smooth, forward and backward; or None.
        growth: Each leg's, if it was learned. Read it with `growth_rate`.
    """

    legs: tuple[Model, ...]
    times: Times = eqx.field(static=True)
    bends: tuple[tuple[Bend, Bend], ...] | None = None
    growth: tuple[GrowthField, ...] | None = None

    def trajectories(
        self,
        x: Data,
        ts: Data,
        *,
        key: PRNGKeyArray,
        start: float | None = None,
        direction: Direction = "forward",
        condition: Data = None,
        live: bool = False,
        devices: Devices = None,
    ) -> Float[Array, "n times dim"]:
        """One path for each row of `x`, as (n, len(ts), dim).

        `ts` are in the units of `times` and in any order. Those before `start` are reached
        backwards. Each leg draws its own noise from `key`, whatever `ts` holds.
        """
        first, wanted = self._first(start, direction), self._places(ts, "ts")
        starts = self._starts(x, condition, start, direction)
        return self._decoded(x, self._paths(starts, first, wanted, as_key(key), live, devices))

    def weighted_trajectories(
        self,
        x: Data,
        ts: Data,
        *,
        key: PRNGKeyArray,
        start: float | None = None,
        direction: Direction = "forward",
        devices: Devices = None,
    ) -> tuple[Float[Array, "n times dim"], Float[Array, "n times"]]:
        """The paths that `trajectories` gives, and how many cells each stands for at each time.

        The weights are 1 at `start`. With them, the paths follow the snapshots of a population
        that grows. A cell keeps the rate of growth of the place at which it began its leg.
        """
        growth, first = self._growth(), self._first(start, direction)
        wanted, starts = places(self.times, ts, "ts"), self._starts(x, None, start, direction)
        legs = np.arange(int(min(wanted.min(), first)), int(np.ceil(max(wanted.max(), first))))
        paths = self._paths(starts, first, np.r_[wanted, legs], as_key(key), False, devices)
        logs = jnp.zeros((len(starts.x), len(wanted)), jnp.float32)
        for k, leg in enumerate(legs, len(wanted)):
            shares = jnp.asarray(np.clip(wanted - leg, 0, 1) - (leg < first), jnp.float32)
            logs += jnp.outer(growth[leg](paths[:, k]), shares)
        return self._decoded(x, paths[:, : len(wanted)]), jnp.exp(logs)

    def growth_rate(self, x: Data, t: float) -> Float[Array, " n"]:
        """Births less deaths for each cell at `x` at the time `t`, per unit of `times`.

        At a snapshot it is that of the leg which begins there. Unless the fit had the population's
        sizes or known rates, it is relative to the growth of the whole.
        """
        place = places(self.times, one_time(t, "t"), "t")[0]
        leg = min(int(place), len(self.legs) - 1)
        field, x = self._growth()[leg], self.legs[0]._read_starts(x, None, "forward").x
        return field(x, place - leg) / self._length(leg)

    def transport(
        self,
        x: Data,
        *,
        key: PRNGKeyArray,
        start: float | None = None,
        end: float | None = None,
        direction: Direction = "forward",
        condition: Data = None,
        live: bool = False,
        devices: Devices = None,
    ) -> Float[Array, "n dim"]:
        """Carries each row of `x` from `start` to `end`."""
        (first, last) = self._span(start, end, direction)
        starts = self._starts(x, condition, start, direction)
        paths = self._paths(starts, first, np.array([last]), as_key(key), live, devices)
        return self._decoded(x, paths, 0)

    def sample(
        self,
        x: Data,
        draws: int,
        *,
        key: PRNGKeyArray,
        start: float | None = None,
        end: float | None = None,
        direction: Direction = "forward",
        condition: Data = None,
        devices: Devices = None,
    ) -> Float[Array, "n draws dim"]:
        """Draws of where each row is at `end`. Whole legs with tracks use the law of those."""
        span = self._span(start, end, direction)
        starts = self._starts(x, condition, start, direction)
        return self._decoded(x, self._draws(starts, as_count(draws, "draws"), span, key, devices))

    def predict(
        self,
        x: Data,
        *,
        key: PRNGKeyArray,
        draws: int = 16,
        start: float | None = None,
        end: float | None = None,
        direction: Direction = "forward",
        condition: Data = None,
        devices: Devices = None,
    ) -> Float[Array, "n dim"]:
        """The mean of `draws` from `sample`."""
        span = self._span(start, end, direction)
        starts = self._starts(x, condition, start, direction)
        ends = self._draws(starts, as_count(draws, "draws"), span, key, devices)
        return self._decoded(x, self.legs[0]._transform("forward").terminal.mean(ends)[:, None], 0)

    def likely_partners(
        self,
        x: Data,
        candidates: Data,
        count: int = 5,
        *,
        key: PRNGKeyArray,
        draws: int = 128,
        start: float | None = None,
        end: float | None = None,
        direction: Direction = "forward",
        condition: Data = None,
    ) -> Partners:
        """The candidates at `end` to which most of each row's draws come nearest."""
        span = self._span(start, end, direction)
        starts = self._starts(x, condition, start, direction)
        (transform, rows), draws = self._candidates(candidates, span), as_count(draws, "draws")

        def draw(some: Starts, key: PRNGKeyArray) -> Float[AnyArray, "n draws dim"]:
            return self._draws(some, draws, span, key, None)

        return likeliest(plans_of_draws(draw, starts, transform, rows, key), count, len(rows))

    def label_shares(
        self,
        x: Data,
        candidates: Data,
        labels: Data,
        *,
        key: PRNGKeyArray,
        draws: int = 128,
        start: float | None = None,
        end: float | None = None,
        direction: Direction = "forward",
        condition: Data = None,
    ) -> LabelShares:
        """Each row's fates: how its descendants divide among the candidates' labels at `end`."""
        span = self._span(start, end, direction)
        starts = self._starts(x, condition, start, direction)
        plans, rows = fate_plans(self, starts, candidates, draws, span, key)
        return shares_of(plans, labels, rows)

    def score(self, t: float, x: Data, *, condition: Data = None) -> Float[Array, "n dim"]:
        """As `Model.score`. Between snapshots it needs a fit with `smooth=False`."""
        self._check_keeps_mass()
        place = places(self.times, one_time(t, "t"), "t")[0]
        if self.bends is not None and place % 1:
            raise ValueError(
                "A bent path remembers where it entered its leg, so there is no score between "
                "snapshots. Fit with `smooth=False`."
            )
        leg = min(int(place), len(self.legs) - 1)
        return self.legs[leg].score(place - leg, x, condition=condition)

    def flow(
        self,
        x: Data,
        direction: Direction = "forward",
        *,
        start: float | None = None,
        end: float | None = None,
        condition: Data = None,
    ) -> Float[Array, "n dim"]:
        """As `Model.flow`, from the snapshot at `start` to that at `end`."""
        starts = self._starts(x, condition, start, direction)
        ends, _ = self._flowed(starts, self._span(start, end, direction), has_volume=False)
        return self._decoded(x, ends[:, None], 0)

    def log_prob(
        self,
        y: Data,
        base_log_prob: Callable[[Point], Scalar],
        *,
        start: float | None = None,
        end: float | None = None,
        condition: Data = None,
    ) -> Float[Array, " n"]:
        """As `Model.log_prob`, at the snapshot at `end`, given the density of that at `start`."""
        self._check_keeps_mass()
        end = self.times[-1] if end is None else end
        span = self._first(end, "forward"), self._first(start, "forward")
        starts, volumes = self._flowed(self._starts(y, condition, end, "forward"), span, True)
        return log_densities(base_log_prob, self._decoded(y, starts[:, None], 0)) + volumes

    def to_frame(self, outputs: Data, like: Data, direction: Direction = "forward") -> Any:
        """Outputs as a frame, with the index of the input and the snapshots' column names."""
        return self.legs[0].to_frame(outputs, like, direction)

    def terms(
        self,
        brownian: diffrax.AbstractPath,
        direction: Direction = "forward",
        start: Point | None = None,
        *,
        leg: int,
        condition: Data = None,
    ) -> diffrax.MultiTerm:
        """The SDE of one sample along one leg, for `diffrax.diffeqsolve`.

        Solve from 0 to the leg's length in either direction, and then go on with the next leg's
        terms and another Brownian path. Here `start` is the solve's `y0`, which a bend needs.
        """
        length, model = self._length(leg), self.legs[leg]
        terms = model.terms(brownian, direction, start, condition=condition)
        early = np.zeros(self.dim, np.float32)
        if self.bends is None:
            return leg_terms(terms, length, early, early)
        if start is None:
            raise ValueError("A bend depends on where the particle entered its leg. Pass `start`.")
        starts = model._read_starts(jnp.asarray(start)[None], condition, direction)
        bend = self.bends[leg][direction == "backward"]
        sde = model._sde(direction)
        early, late = (lifted(sde.subspace, slope[0]) for slope in bend.slopes(starts, sde))
        return leg_terms(terms, length, early, late)

    def grid(self, direction: Direction = "forward", *, leg: int) -> Float[Array, " nodes"]:
        """The steps that `transport` takes, from 0 to the leg's length, for `diffrax.StepTo`.

        The last is exactly `times[leg + 1] - times[leg]`, and so they are float64 under x64.
        """
        length = self._length(leg)
        return self.legs[leg]._grid(direction, length)

    def with_solver(
        self, solver: diffrax.AbstractSolver | None = None, steps: int | None = None
    ) -> "SnapshotModel":
        """The same model, simulated by another solver or in another number of steps a leg."""
        legs = tuple(leg.with_solver(solver, steps) for leg in self.legs)
        return dataclasses.replace(self, legs=legs)

    def save(self, path: storage.FilePath) -> None:
        """Writes the model to one file, atomically. `fsbm_sde.load` reads it."""
        storage.save_model(path, series_for_file(self))

    @property
    def dim(self) -> int:
        """The samples' dimension."""
        return self.legs[0].dim

    @property
    def columns(self) -> Columns:
        """The snapshots' column names, where they were frames, in the order that outputs have."""
        return self.legs[0].columns[0]

    @property
    def sigma(self) -> Float[np.ndarray, "..."]:
        """The diffusion in the user's time: one number if all agree, or else as (legs, dim)."""
        sigmas = np.array([leg.sigma for leg in self.legs]) / np.sqrt(np.diff(self.times))[:, None]
        is_one = np.ptp(sigmas) <= 1e-5 * sigmas.max()
        return np.asarray(sigmas.mean() if is_one else sigmas, np.float32)

    def _length(self, leg: int) -> float:
        if as_count(leg, "leg", least=0) >= len(self.legs):
            raise ValueError(f"`leg` is {leg}. Pass a number from 0 to {len(self.legs) - 1}.")
        return self.times[leg + 1] - self.times[leg]

    def _growth(self) -> tuple[GrowthField, ...]:
        if self.growth is None:
            raise ValueError('This model knows no growth. Fit it with `growth="learn"`.')
        return self.growth

    def _check_keeps_mass(self) -> None:
        if self.growth is not None:
            raise ValueError(
                "Growth changes this population's density, which the drifts do not show. Weigh "
                "samples by `weighted_trajectories`, or fit without `growth`."
            )

    def _flowed(
        self, starts: Starts, span: tuple[int, float], has_volume: bool
    ) -> tuple[Points, Float[Array, " n"]]:
        if span[1] % 1 or span[1] > len(self.legs):
            raise ValueError(f"A flow ends at a snapshot. Choose `end` from {listed(self.times)}.")
        total = jnp.zeros(len(starts.x), jnp.float32)
        for leg, _, direction in legs_between(*span):
            ends, volumes = self.legs[leg]._flowed(starts, direction, has_volume)
            starts, total = starts._replace(x=ends), total + volumes
        return starts.x, total

    def _decoded(
        self, x: Data, outputs: Float[AnyArray, "n places dim"], places: int | slice = slice(None)
    ) -> Array:
        return self.legs[0]._decoded(x, outputs, "forward", places)

    def _starts(
        self, x: Data, condition: Data, start: float | None, direction: Direction
    ) -> Starts:
        starts = self.legs[0]._read_starts(x, condition, "forward")
        first = self._first(start, direction)
        if doubt := self._doubt(starts, first, is_given=start is not None):
            warn(doubt, ExtrapolationWarning)
        return starts

    def _doubt(self, starts: Starts, first: int, is_given: bool) -> str | None:
        """A sentence, if these rows do not seem to come from the snapshot `first`."""
        exits: list[tuple[Model, Direction]] = [(leg, "forward") for leg in self.legs]
        exits.append((self.legs[-1], "backward"))
        if (own := exits[first][0]._seen(starts, exits[first][1])) is None:
            return None
        share, likeliest = own.share_outside(), first
        if share or (not is_given and own.is_unusual()):
            seen = {
                k: view for k, (leg, way) in enumerate(exits) if (view := leg._seen(starts, way))
            }
            likeliest = likelier_side(first, seen)
        time, remedy = f"{self.times[first]:.12g}", "the time at which it was seen as `start`."
        if likeliest != first:
            other = f"the snapshot at {self.times[likeliest]:.12g}"
            return f"`x` sets out from time {time}, but looks like {other}. Pass {remedy}"
        fault = f"{share:.1%} of `x` lies far outside the snapshot at time {time}"
        return (
            f"{fault}, so where it goes is a guess. Check its units, and pass {remedy}"
            if share
            else None
        )

    def _places(self, ts: Data, name: str) -> HostTimes:
        found = places(self.times, ts, name, beyond=True)
        if found.min(initial=0) < 0:
            places(self.times, np.min(ts), name)  # It words the error.
        if found.max(initial=0) > len(self.legs) and not has_prior(self.legs[-1]):
            raise ValueError(
                f"`{name}` holds {np.max(ts):.12g}, but the snapshots run from "
                f"{self.times[0]:.12g} to {self.times[-1]:.12g}, and this model has no prior to go "
                "on under. For a forecast, fit with a `prior`, such as one from `learn_prior`."
            )
        return found

    def _first(self, start: float | None, direction: Direction) -> int:
        check_direction(direction)
        if start is None:
            return 0 if direction == "forward" else len(self.legs)
        return int(snapshots_at(self.times, one_time(start, "start"), "start")[0])

    def _span(
        self, start: float | None, end: float | None, direction: Direction
    ) -> tuple[int, float]:
        first = self._first(start, direction)
        if end is not None:
            return first, float(self._places(one_time(end, "end"), "end")[0])
        last = len(self.legs) if direction == "forward" else 0
        if first == last:
            raise ValueError(f"No snapshot lies {direction} of `start` = {start}. Pass `end`.")
        return first, last

    def _paths(
        self,
        starts: Starts,
        first: int,
        wanted: HostTimes,
        key: PRNGKeyArray,
        live: bool,
        devices: Devices,
    ) -> Float[AnyArray, "n times dim"]:
        """`wanted` are places on the timeline. Those at snapshots are the legs' own ends."""
        ahead, inner = np.unique(wanted[wanted > len(self.legs)]), wanted.clip(0, len(self.legs))
        between = np.unique(inner[inner != inner.round()])
        most = np.bincount(between.astype(int)).max(initial=0)
        found: dict[float, Any] = {first: starts.x}
        for last in (inner.max(), inner.min()):
            for leg, origin, direction in legs_between(first, last):
                if leg + (direction == "forward") in found:
                    continue
                here, inside = starts._replace(x=found[origin]), between[between.astype(int) == leg]
                own_times = np.float32(np.abs(inside - origin))
                fillers = np.full(most + bool(most) - len(inside), _OFF_THE_GRID, np.float32)
                asked, model = np.r_[END, own_times, fillers], self.legs[leg]
                paths = model._paths(
                    here, asked, leg_key(key, leg, direction), direction, live, devices
                )
                if self.bends is not None and len(inside):
                    bend = self.bends[leg][direction == "backward"]
                    paths = paths + bend(here, model._sde(direction), asked)
                    paths = model._transform(direction).terminal.in_range(paths)
                found[leg + (direction == "forward")] = paths[:, 0]
                found |= {place: paths[:, 1 + k] for k, place in enumerate(inside)}
        if len(ahead):
            count = len(self.legs)
            paths = forecast(
                self.legs[-1], found[count], ahead - count, leg_key(key, count, "forward")
            )
            found |= {place: paths[:, k] for k, place in enumerate(ahead)}
        positions = [found[place] for place in wanted]
        are_on_host = all(isinstance(position, np.ndarray) for position in positions)
        return (np if are_on_host else jnp).stack(positions, axis=1)

    def _draws(
        self,
        starts: Starts,
        draws: int,
        span: tuple[int, float],
        key: PRNGKeyArray,
        devices: Devices,
    ) -> Float[AnyArray, "n draws dim"]:
        (first, last), key, rows = span, as_key(key), len(starts.x)
        count = draws  # Of the first leg. Each of those goes on by one draw.
        for leg, origin, direction in legs_between(first, last):
            if abs(last - origin) < 1 or leg == len(self.legs):
                part = self._paths(
                    starts.repeated(count), origin, np.array([last]), key, False, devices
                )
                return part.reshape(rows, draws, -1)
            ends = self.legs[leg]._draws(
                starts, count, leg_key(key, leg, direction), direction, devices
            )
            starts, count = starts.repeated(count)._replace(x=ends.reshape(rows * draws, -1)), 1
        return starts.repeated(count).x.reshape(rows, draws, -1)

    def _candidates(
        self, candidates: Data, span: tuple[int, float]
    ) -> tuple[Transform, HostPoints]:
        """In the standard coordinates of the leg on which they lie."""
        leg = self.legs[np.clip(int(np.ceil(span[1])) - 1, 0, len(self.legs) - 1)]
        return leg._transform("forward"), leg._candidates(candidates, "forward")


def series_for_file(model: SnapshotModel) -> SnapshotModel:
    return dataclasses.replace(model, legs=tuple(map(for_file, model.legs)))
