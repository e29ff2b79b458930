"""The trained model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import frames, random, storage
from .._arrays.checks import (
    ExtrapolationWarning,
    as_count,
    as_key,
    as_time,
    as_times,
    check_direction,
    check_finite,
    warn,
)
from .._arrays.columns import Columns, as_named_input, column_names, in_order
from .._arrays.convert import as_model_input
from .._arrays.devices import Devices, to_host
from .._arrays.types import (
    AnyArray,
    Data,
    Direction,
    HostPoints,
    Point,
    Points,
    Scalar,
    Sigma,
    is_traced,
)
from .._pairing.law import PartnerLaw
from .._reference.grids import step_grid, stretched_grid
from .._reference.subspace import moved_to, reduced
from .._reference.transform import Transform
from .._sde.flow import Flow, flowed, scores
from .._sde.guided import GuidedSDE
from .._sde.simulation import simulate_guided
from .._sde.solve import build_solver, check_solver, solver_fields
from .._sde.terms import diffrax_terms, leg_terms
from .densities import check_has_density, check_has_score, check_markov, log_densities
from .fates import Fates, blurred
from .partners import (
    LabelShares,
    Partners,
    Plans,
    likeliest,
    plans_of_draws,
    plans_of_law,
    shares_of,
)
from .starts import Predictor, Starts, from_law, placed
from .support import Seen, Support, some_rows
from .user_code import strip

END = np.ones(1, np.float32)  # The time of arrival, in a direction's own time.


@storage.storable
class Model(eqx.Module):
    """A learned bridge: one SDE from source to target, and one back.

    Attributes:
        forward: The SDE from source to target; None until a round has trained it.
        backward: The SDE from target to source; None until a round has trained it.
        sigma: The size of their noise: one number, or one for each column where those differ. Of
            a matrix or a function, it is each column's root mean square over the samples.
        solver: The name of the Diffrax solver. `with_solver` changes it.
        solver_steps: The number of its steps.
        columns: The source's and the target's column names, where they were frames, in the
            order that outputs have.
        scan_kind: The solver's own field of that name, if you set it.
        laws: What pairs taught about a sample's partner, forward and backward; or None.
        scales: Where the sides differ in width, the unit of each of their columns; or None.
        always_steps: Whether the solver runs even where a closed form allows exact draws.
        supports: Where the source and the target lay. Starts far from there get an
            `ExtrapolationWarning`. None where the rows were too few, or routes draw strays in.
        duration: The time from source to target, if the fit had one; otherwise it is 1.
        fates: What `label_shares` adds to the draws, forward and backward; or None.
        reuses_drift: Whether Heun's method runs in its PEC mode, with one drift for each step.
    """

    forward: GuidedSDE | None
    backward: GuidedSDE | None
    sigma: Sigma
    solver: str = eqx.field(static=True)
    solver_steps: int = eqx.field(static=True)
    columns: tuple[Columns, Columns] = eqx.field(static=True)
    scan_kind: str | None = eqx.field(static=True, default=None)
    laws: tuple[PartnerLaw, PartnerLaw] | None = None
    scales: tuple[Float[AnyArray, " _source"], Float[AnyArray, " _target"]] | None = None
    always_steps: bool | None = eqx.field(static=True, default=None)
    supports: tuple[Support | None, Support | None] | None = None
    duration: float | None = eqx.field(static=True, default=None)
    fates: tuple[Fates, Fates] | None = None
    reuses_drift: bool | None = eqx.field(static=True, default=None)

    def trajectories(
        self,
        x: Data,
        ts: Data,
        *,
        key: PRNGKeyArray,
        direction: Direction = "forward",
        condition: Data = None,
        live: bool = False,
        devices: Devices = None,
    ) -> Float[Array, "n times dim"]:
        """Simulates one path for each row of `x`.

        Args:
            x: Samples of the source, or of the target if going backward, as (n, dim).
            ts: Times from 0 to 1, or to the `duration`, in any order. 0 is the source side in
                either direction.
            key: Seeds the noise. One key gives the same ends, whatever `ts`.
            direction: "forward" or "backward".
            condition: If the fit had `conditions`: one for each row, or one for them all.
            live: Takes a population prior's field from these particles, not from training.
            devices: Splits the rows over these JAX devices.

        Returns:
            The paths, as (n, len(ts), dim). If the sides differ in width, they lie in the columns
            of the side that they reach, and set out from the map's guess for the partner.
        """
        starts, ts = self._starts(x, condition, direction), as_times(ts, "ts", self._length)
        own_times = ts if direction == "forward" else 1 - ts
        return self._decoded(
            x, self._paths(starts, own_times, key, direction, live, devices), direction
        )

    def transport(
        self,
        x: Data,
        *,
        key: PRNGKeyArray,
        direction: Direction = "forward",
        condition: Data = None,
        live: bool = False,
        devices: Devices = None,
    ) -> Float[Array, "n dim"]:
        """Carries each row of `x` to the other side. Arguments are as for `trajectories`."""
        starts = self._starts(x, condition, direction)
        return self._decoded(
            x, self._paths(starts, END, key, direction, live, devices), direction, 0
        )

    def sample(
        self,
        x: Data,
        draws: int,
        *,
        key: PRNGKeyArray,
        direction: Direction = "forward",
        condition: Data = None,
        devices: Devices = None,
    ) -> Float[Array, "n draws dim"]:
        """Draws partners for each row of `x`, whose spread shows how sure the model is.

        With pairs they come from the law that those taught, which allows for the map's error and
        for several modes. Otherwise each is a `transport` with noise of its own.
        """
        starts, draws = self._starts(x, condition, direction), as_count(draws, "draws")
        return self._decoded(x, self._draws(starts, draws, key, direction, devices), direction)

    def predict(
        self,
        x: Data,
        *,
        key: PRNGKeyArray,
        draws: int = 16,
        direction: Direction = "forward",
        condition: Data = None,
        devices: Devices = None,
    ) -> Float[Array, "n dim"]:
        """One best guess for each row of `x`. Together they spread less than real rows do.

        With pairs it is the map that those taught, which needs no noise. Otherwise it is the mean
        of `draws` from `sample`.
        """
        starts, draws = self._starts(x, condition, direction), as_count(draws, "draws")
        count = draws if self.laws is None else None
        ends = jnp.asarray(self._draws(starts, count, key, direction, devices))
        return self._decoded(
            x, self._transform(direction).terminal.mean(ends)[:, None], direction, 0
        )

    def likely_partners(
        self,
        x: Data,
        candidates: Data,
        count: int = 5,
        *,
        key: PRNGKeyArray,
        draws: int = 128,
        direction: Direction = "forward",
        condition: Data = None,
    ) -> Partners:
        """Each row's likeliest partners among the candidates. No whole plan is ever held.

        With pairs and no conditions, the probabilities are tuned on pairs left out. Otherwise a
        candidate's is the share of `draws` that end nearest to it. It runs on the host, and so not
        under `jit`.

        Args:
            x: Samples of the side that it leaves, as (n, dim).
            candidates: Rows of the side that it reaches, seen in the fit or not.
            count: How many to return for each sample.
            key: Seeds the draws.
            draws: Their number for each sample, where draws are needed.
            direction: "forward" or "backward".
            condition: As for `trajectories`.
        """
        starts = self._starts(x, condition, direction)
        rows = self._candidates(candidates, direction)
        return likeliest(self._plans(starts, rows, draws, key, direction), count, len(rows))

    def label_shares(
        self,
        x: Data,
        candidates: Data,
        labels: Data,
        *,
        key: PRNGKeyArray,
        draws: int = 128,
        direction: Direction = "forward",
        condition: Data = None,
    ) -> LabelShares:
        """Each row's probability of reaching each label: its fates, or a transferred label.

        `labels` holds text or a number for each candidate. The rest is as for `likely_partners`.
        With clones, or without any keypoints or `sigma`, fates have a wider noise than paths do.
        """
        starts = self._starts(x, condition, direction)
        rows = self._candidates(candidates, direction)
        if (fates := self._fates(direction)) is None:
            return shares_of(self._plans(starts, rows, draws, key, direction), labels, len(rows))
        draw = functools.partial(self._fate_draws, as_count(draws, "draws"), direction)
        plans = plans_of_draws(draw, starts, self._transform(direction), rows, key)
        return shares_of(blurred(plans, rows, [fates]), labels, len(rows))

    def score(self, t: float, x: Data, *, condition: Data = None) -> Float[Array, "n dim"]:
        """The score ∇ log p of the population at the time `t`, at each row of `x`.

        It is the sum of the two controls over the noise's variance, and so is rough where `sigma`
        is small. The drift must be Markov, and the noise must reach every direction.
        """
        flow, starts = self._flow(), self._read_starts(x, condition, "forward")
        check_has_score(flow)
        found = scores(flow, as_time(t, self._length), *starts)
        check_finite(found, "The score", "Check that the noise has full rank at `x`.")
        return found

    def flow(
        self, x: Data, direction: Direction = "forward", *, condition: Data = None
    ) -> Float[Array, "n dim"]:
        """Carries each row of `x` to the other side by the probability-flow ODE.

        That has the SDE's population at every time, but gives each start one end, and the other
        direction undoes it. Its ends are not rounded to the values that a column takes. The drift
        must be Markov.
        """
        ends, _ = self._flowed(self._starts(x, condition, direction), direction, has_volume=False)
        return self._decoded(x, ends[:, None], direction, 0)

    def log_prob(
        self, y: Data, base_log_prob: Callable[[Point], Scalar], *, condition: Data = None
    ) -> Float[Array, " n"]:
        """The log-density at each row of `y` of the source, once `flow` has carried it.

        Args:
            y: Points on the target's side, as (n, dim).
            base_log_prob: The source's log-density at one sample, written with `jax.numpy`.
            condition: As for `trajectories`.
        """
        starts, volumes = self._flowed(self._starts(y, condition, "backward"), "backward", True)
        return (
            log_densities(base_log_prob, self._decoded(y, starts[:, None], "backward", 0)) + volumes
        )

    def to_frame(self, outputs: Data, like: Data, direction: Direction = "forward") -> Any:
        """Outputs as a frame, with the index of the input and the terminal side's column names.

        Args:
            outputs: What `transport` or `predict` returned.
            like: The pandas, polars or Arrow table that they were given. An AnnData gives pandas.
            direction: The direction that they were given.
        """
        check_direction(direction)
        if not (frames.is_frame(like) or frames.is_anndata(like)):
            raise ValueError(f"`like` is a {type(like).__name__}. Pass the input's frame.")
        width = self._widths(direction)[1]
        values = np.array(as_model_input(outputs, "outputs", width))
        if len(values) != like.shape[0]:
            raise ValueError(
                f"`outputs` has {len(values)} rows but `like` has {like.shape[0]}. Pass the frame "
                "from which these outputs came."
            )
        near, far = self.columns if direction == "forward" else self.columns[::-1]
        if self.scales is not None:
            far = far or tuple(map(str, range(width)))
        # An embedding's columns are not those of the AnnData that holds it.
        names = far or near or (column_names(like) if like.shape[1] == width else None)
        values = in_order(values, column_names(outputs), names, "outputs", "the fit")
        return frames.frame_like(like, values, names)

    def terms(
        self,
        brownian: diffrax.AbstractPath,
        direction: Direction = "forward",
        start: Point | None = None,
        *,
        key: PRNGKeyArray | None = None,
        condition: Data = None,
    ) -> diffrax.MultiTerm:
        """The SDE of one sample, for `diffrax.diffeqsolve`.

        Solve from 0 to 1, or to the `duration`, in either direction: backward, the solver's time is
        what is left of that. A population prior keeps its field from training. The terms are
        Itô's: where the noise depends on the position, use `diffrax.Euler` or `ItoMilstein`, since
        `Heun` and the other Stratonovich solvers would converge to another SDE's solution.

        Args:
            brownian: A Brownian path of shape (dim,), or (m,) for a noise with m columns, and with
                the Lévy area that your solver needs.
            direction: "forward" or "backward".
            start: The solve's `y0`. Every drift but the Markov one needs it.
            key: Draws a routed drift's route. By default it follows from `brownian`'s key.
            condition: The sample's, if the fit had `conditions`.
        """
        if self.scales is not None:
            raise ValueError(
                "The sides differ in width, so no one SDE leads from a start to its output. Use "
                "`trajectories`, or fit in one dimension with `latent.LinearLatent`."
            )
        sde, last_start = self._sde(direction), step_grid(self.solver_steps)[-2]
        sigma, straight = self.sigma * self._length**0.5, np.zeros(self.dim, np.float32)
        terms = diffrax_terms(sde, sigma, float(last_start), brownian, start, key, condition)
        return (
            terms if self.duration is None else leg_terms(terms, self.duration, straight, straight)
        )

    def grid(self, direction: Direction = "forward") -> Float[Array, " nodes"]:
        """The solver's steps, in the direction's own time, for `diffrax.StepTo`."""
        return self._grid(direction, self.duration)

    def _grid(self, direction: Direction, length: float | None) -> Float[Array, " nodes"]:
        check_direction(direction)
        shares, sde = step_grid(self.solver_steps), self.forward
        if sde is not None and (clock := to_host(sde._transform.clock)) is not None:
            shares = np.unique(
                np.r_[np.float32(0), clock.towards(direction).users(shares)[1:-1], np.float32(1)]
            )
        return stretched_grid(shares, length)

    @property
    def _length(self) -> float:
        return self.duration or 1.0

    def _sde(self, direction: Direction) -> GuidedSDE:
        check_direction(direction)
        sde = self.forward if direction == "forward" else self.backward
        if sde is None:
            raise ValueError(f"No round has trained the {direction} direction yet. Run one more.")
        return sde

    def _flow(self) -> Flow:
        forward, backward = map(self._sde, ("forward", "backward"))
        check_markov(forward)
        sigma = self.sigma * self._length**0.5 * np.ones(forward.learned.dim, np.float32)
        return Flow(forward, backward, sigma, np.asarray(step_grid(self.solver_steps)[-2]))

    def _flowed(
        self, starts: Starts, direction: Direction, has_volume: bool
    ) -> tuple[Points, Float[Array, " n"]]:
        flow = self._flow()
        if has_volume:
            check_has_density(flow)
        ends, volumes = flowed(flow, *starts, direction, has_volume)
        check_finite(ends, "The flow", "Check that the rows lie where the fit's samples did.")
        return self._transform(direction).terminal.in_range(ends), volumes

    def _law(self, direction: Direction) -> PartnerLaw | None:
        return None if self.laws is None else self.laws[direction == "backward"]

    def _transform(self, direction: Direction) -> Transform:
        return self._sde(direction)._transform

    def _widths(self, direction: Direction) -> tuple[int, int]:
        """Of the user's rows, on the side that it leaves and on that which it reaches."""
        sde = self._sde(direction)
        return sde._transform.widths if sde.subspace is None else (sde._width, sde._width)

    def _fates(self, direction: Direction) -> Fates | None:
        return self.fates and self.fates[direction == "backward"]

    def _standard_sigma(self, direction: Direction) -> Sigma:
        """For each column. Between sides of different width, `sigma` is standard already."""
        lengths = self._transform(direction).of_paths.lengths
        sigma = self.sigma if self.duration is None else self.sigma * self.duration**0.5
        return sigma / (lengths if self.scales is None else np.ones(len(lengths), np.float32))

    def _seen(self, starts: Starts, direction: Direction) -> Seen | None:
        """Some of the starts, beside the side that they leave; None if it cannot tell."""
        sde = getattr(self, direction)
        support = self.supports and self.supports[direction == "backward"]
        if sde is None or support is None or is_traced(starts, self):
            return None
        transform, conditioning, some = to_host(
            (sde._transform, sde.learned.conditioning, jax.tree.map(some_rows, starts))
        )
        return to_host(support).seen(
            some.offsets(transform, conditioning), transform.initial.lengths
        )

    def _starts(self, x: Data, condition: Data, direction: Direction) -> Starts:
        starts = self._read_starts(x, condition, direction)
        if (seen := self._seen(starts, direction)) and (share := seen.share_outside()):
            near, other = (
                ("source", "backward") if direction == "forward" else ("target", "forward")
            )
            warn(
                f"{share:.1%} of `x` lies far outside the {near}, so where it goes is a guess. "
                f"Check its units, and whether you meant `direction={other!r}`. To carry a new "
                "kind of sample, fit with some of its rows.",
                ExtrapolationWarning,
            )
        return starts

    def _rows(self, x: Data, name: str, direction: Direction, side: int = 0) -> Points:
        """Checked rows of the side that it leaves, or with `side` 1 of that which it reaches."""
        names = self.columns[(direction == "backward") != side]
        return as_named_input(x, name, self._widths(direction)[side], names)

    def _read_starts(self, x: Data, condition: Data, direction: Direction) -> Starts:
        sde = self._sde(direction)
        x = reduced(sde.subspace, self._rows(x, "x", direction))
        return Starts(x, sde.learned.encoded(condition, len(x)))

    def _decoded(
        self,
        x: Data,
        outputs: Float[AnyArray, "n places dim"],
        direction: Direction,
        places: int | slice = slice(None),
    ) -> Array:
        """These places of the outputs for the user's `x`, in all of its columns."""
        if (subspace := self._sde(direction).subspace) is not None:
            outputs = moved_to(subspace, self._rows(x, "x", direction), outputs)
        return jax.device_put(outputs[:, places])  # `jnp.asarray` would compile for each shape.

    def _candidates(self, rows: Data, direction: Direction) -> HostPoints:
        """In standard coordinates."""
        rows = reduced(self._sde(direction).subspace, self._rows(rows, "candidates", direction, 1))
        return np.asarray(self._transform(direction).reversed().inward(rows))

    def _paths(
        self,
        starts: Starts,
        own_times: Float[AnyArray, " times"],
        key: PRNGKeyArray,
        direction: Direction,
        live: bool,
        devices: Devices,
    ) -> Float[AnyArray, "n times dim"]:
        sde, sigma, key = self._sde(direction), self._standard_sigma(direction), as_key(key)
        with placed((self, own_times), starts, key, devices) as mesh:
            paths = simulate_guided(
                sde._in_standard_coordinates(),
                sigma,
                starts.x if sde.transform is None else sde.transform.inward(starts.x),
                sde._transform.standard_times(own_times, direction),
                key,
                solver=build_solver(self.solver, self.scan_kind, self.reuses_drift),
                steps=self.solver_steps,
                mesh=mesh,
                live=live,
                conditions=starts.conditions,
                always_steps=bool(self.always_steps),
            )
        remedy = "Check that `x` is in the training data's units, or raise the solver's steps."
        check_finite(paths, "The simulation", remedy)
        if sde.transform is None:
            return paths
        xp = np if isinstance(paths, np.ndarray) and not is_traced(own_times) else jnp
        times, ends = own_times[None, :, None], sde.transform.outward(paths, sigma)
        paths = (
            ends if own_times is END else xp.where(times == 1, ends, sde.transform.outward(paths))
        )
        # At the start, return x itself, free of the round trip's rounding.
        return paths if self.scales else xp.where(times == 0, starts.x[:, None], paths)

    def _draws(
        self,
        starts: Starts,
        draws: int | None,
        key: PRNGKeyArray,
        direction: Direction,
        devices: Devices,
    ) -> Float[AnyArray, "n draws dim"]:
        """With None for `draws`, the best guess of the law."""
        if (law := self._law(direction)) is None:
            ends = self._paths(starts.repeated(draws or 1), END, key, direction, False, devices)
            return ends.reshape(len(starts.x), draws, -1)
        sde, sigma, key = self._sde(direction), self._standard_sigma(direction), as_key(key)
        parts = (law, sde._transform, sde.learned.conditioning, sigma)
        with placed(self, starts, key, devices) as mesh:
            ends = from_law(Predictor(*parts), starts, draws, key, mesh)
        check_finite(ends, "The map", "Check that `x` is in the training data's units.")
        return ends

    def _fate_draws(
        self, count: int, direction: Direction, starts: Starts, key: PRNGKeyArray
    ) -> Float[np.ndarray, "n draws dim"]:
        """Some are the later cells of known clones that began nearby."""
        ends = np.asarray(self._draws(starts, count, key, direction, None))
        fates = self._fates(direction)
        if fates is None or fates.relatives is None:
            return ends
        transform, keys = to_host(self._transform(direction)), random.stream(key)
        theirs, is_theirs = fates.relatives.draws(transform.inward(starts.x), count, next(keys))
        return np.where(is_theirs[:, :, None], transform.outward(theirs), ends)

    def _plans(
        self, starts: Starts, rows: HostPoints, draws: int, key: PRNGKeyArray, direction: Direction
    ) -> Plans:
        transform, law = self._transform(direction), self._law(direction)
        draws, key = as_count(draws, "draws"), as_key(key)
        if law is not None and starts.conditions is None:
            return plans_of_law(
                to_host(law), np.asarray(transform.inward(np.asarray(starts.x))), rows
            )
        return plans_of_draws(
            lambda some, key: self._draws(some, draws, key, direction, None),
            starts,
            transform,
            rows,
            key,
        )

    @property
    def dim(self) -> int:
        """The samples' dimension; the source's, if the sides differ."""
        if self.scales is not None:
            return len(self.scales[0])
        if self.forward is None:
            raise ValueError("No round has trained this model yet. Call `step` first.")
        return self.forward._width

    def with_solver(
        self, solver: diffrax.AbstractSolver | None = None, steps: int | None = None
    ) -> "Model":
        """The same model, simulated by another Diffrax solver or in another number of steps.

        A closed form then takes the solver's steps too, in place of its exact draws.
        """
        if solver is not None:
            check_solver(solver, self.forward and self.forward.learned.diffusion)
        own = (self.solver, self.scan_kind, self.reuses_drift)
        name, scan_kind, reuses_drift = own if solver is None else solver_fields(solver)
        return dataclasses.replace(
            self,
            solver=name,
            scan_kind=scan_kind,
            reuses_drift=reuses_drift,
            always_steps=True,
            solver_steps=self.solver_steps if steps is None else as_count(steps, "steps"),
        )

    def save(self, path: storage.FilePath) -> None:
        """Writes the model to one file, atomically. `fsbm_sde.load` reads it."""
        storage.save_model(path, for_file(self))


def map_sdes(function: Any, model: Model) -> Model:
    """Applies a function to each direction that has been trained."""
    forward, backward = (sde and function(sde) for sde in (model.forward, model.backward))
    return dataclasses.replace(model, forward=forward, backward=backward)


def for_file(model: Model) -> Model:
    return map_sdes(strip, model)
