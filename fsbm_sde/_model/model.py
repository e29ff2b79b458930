"""The trained model."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import frames, storage
from .._arrays.checks import (
    as_count,
    as_key,
    as_times,
    check_direction,
    check_finite,
)
from .._arrays.columns import Columns, as_named_input, column_names
from .._arrays.convert import as_model_input
from .._arrays.devices import Devices, as_mesh, check_hosts_agree
from .._arrays.types import Data, Direction, Point, Sigma, is_traced
from .._sde.guided import GuidedSDE
from .._sde.simulation import simulate_guided
from .._sde.solve import build_solver, solver_fields
from .._sde.terms import diffrax_terms
from .._sde.times import step_grid
from .user_code import strip


@storage.storable
class Model(eqx.Module):
    """A learned bridge: one SDE from source to target, and one back.

    Attributes:
        forward: The SDE from source to target; None until a round has trained it.
        backward: The SDE from target to source; None until a round has trained it.
        sigma: Their diffusion: one number, or one for each column where those differ.
        solver: The name of the Diffrax solver. `with_solver` changes it.
        solver_steps: The number of its steps.
        columns: The source's and the target's column names, where they were frames, in the
            order that outputs have.
        scan_kind: The solver's own field of that name, if you set it.
    """

    forward: GuidedSDE | None
    backward: GuidedSDE | None
    sigma: Sigma
    solver: str = eqx.field(static=True)
    solver_steps: int = eqx.field(static=True)
    columns: tuple[Columns, Columns] = eqx.field(static=True)
    scan_kind: str | None = eqx.field(static=True, default=None)

    def trajectories(
        self,
        x: Data,
        ts: Data,
        *,
        key: PRNGKeyArray,
        direction: Direction = "forward",
        live: bool = False,
        devices: Devices = None,
    ) -> Float[Array, "n times dim"]:
        """Simulates one path for each row of `x`.

        Args:
            x: Samples of the source, or of the target if going backward, as (n, dim).
            ts: Times in [0, 1], in any order. 0 is the source side in either direction.
            key: Seeds the noise. One key gives the same ends, whatever `ts`.
            direction: "forward" or "backward".
            live: Takes a population prior's field from these particles, not from training.
            devices: Splits the rows over these JAX devices.

        Returns:
            The paths, as (n, len(ts), dim).
        """
        sde, forward = self._sde(direction), direction == "forward"
        dim, names = sde.learned.baseline.mean.shape[1], self.columns[0 if forward else 1]
        x, ts = as_named_input(x, "x", dim, names), as_times(ts)
        key, mesh = as_key(key), as_mesh(devices)
        if mesh is not None and not is_traced(x, jr.key_data(key)):
            check_hosts_agree(
                mesh, "Give each all the rows, and one key.", x=x, key=jr.key_data(key)
            )
        paths = simulate_guided(
            sde,
            self.sigma,
            x,
            ts if forward else 1 - ts,
            key,
            solver=build_solver(self.solver, self.scan_kind),
            steps=self.solver_steps,
            mesh=mesh,
            live=live,
        )
        remedy = "Check that `x` is in the training data's units, or raise the solver's steps."
        check_finite(paths, "The simulation", remedy)
        return jnp.asarray(paths)

    def transport(
        self,
        x: Data,
        *,
        key: PRNGKeyArray,
        direction: Direction = "forward",
        live: bool = False,
        devices: Devices = None,
    ) -> Float[Array, "n dim"]:
        """Carries each row of `x` to the other side. Arguments are as for `trajectories`."""
        end = [1.0 if direction == "forward" else 0.0]
        paths = self.trajectories(x, end, key=key, direction=direction, live=live, devices=devices)
        return paths[:, 0] if is_traced(paths) else jnp.asarray(np.asarray(paths)[:, 0])

    def sample(
        self,
        x: Data,
        draws: int,
        *,
        key: PRNGKeyArray,
        direction: Direction = "forward",
        devices: Devices = None,
    ) -> Float[Array, "n draws dim"]:
        """Transports each row of `x` several times, with independent noise."""
        check_direction(direction)
        x = as_named_input(x, "x", self.dim, self.columns[direction == "backward"])
        draws = as_count(draws, "draws")
        ends = self.transport(
            x.repeat(draws, axis=0), key=key, direction=direction, devices=devices
        )
        return ends.reshape(len(x), draws, -1)

    def predict(
        self,
        x: Data,
        *,
        key: PRNGKeyArray,
        draws: int = 16,
        direction: Direction = "forward",
        devices: Devices = None,
    ) -> Float[Array, "n dim"]:
        """One best guess for each row of `x`: the mean of `sample`. Its spread is too small."""
        return self.sample(x, draws, key=key, direction=direction, devices=devices).mean(1)

    def to_frame(self, outputs: Data, like: Data, direction: Direction = "forward") -> Any:
        """Outputs as a frame, with the index of the input and the far side's column names.

        Args:
            outputs: What `transport` or `predict` returned.
            like: The pandas or polars frame that they were given. An AnnData gives pandas.
            direction: The direction that they were given.
        """
        check_direction(direction)
        if not (frames.is_pandas(like) or frames.is_polars(like) or frames.is_anndata(like)):
            raise ValueError(f"`like` is a {type(like).__name__}. Pass the input's frame.")
        values = np.array(as_model_input(outputs, "outputs", self.dim))
        if len(values) != len(like):
            raise ValueError(
                f"`outputs` has {len(values)} rows but `like` has {len(like)}. Pass the frame "
                "from which these outputs came."
            )
        near, far = self.columns if direction == "forward" else self.columns[::-1]
        return frames.frame_like(like, values, far or near or column_names(like))

    def terms(
        self,
        brownian: diffrax.AbstractPath,
        direction: Direction = "forward",
        start: Point | None = None,
        *,
        key: PRNGKeyArray | None = None,
    ) -> diffrax.MultiTerm:
        """The SDE of one sample, for `diffrax.diffeqsolve`.

        Solve from 0 to 1 in either direction: backward, the solver's time is 1 − t. A population
        prior keeps its field from training.

        Args:
            brownian: A Brownian path of shape (dim,), with the Lévy area that your solver needs.
            direction: "forward" or "backward".
            start: The solve's `y0`. Every drift but the Markov one needs it.
            key: Draws a routed drift's route. By default it follows from `brownian`'s key.
        """
        sde, last_start = self._sde(direction), step_grid(self.solver_steps)[-2]
        return diffrax_terms(sde, self.sigma, float(last_start), brownian, start, key)

    def grid(self, direction: Direction = "forward") -> Float[Array, " nodes"]:
        """The steps that `transport` takes, in the direction's own time, for `diffrax.StepTo`."""
        check_direction(direction)
        return jnp.asarray(step_grid(self.solver_steps))

    def _sde(self, direction: Direction) -> GuidedSDE:
        check_direction(direction)
        sde = self.forward if direction == "forward" else self.backward
        if sde is None:
            raise ValueError(f"No round has trained the {direction} direction yet. Run one more.")
        return sde

    @property
    def dim(self) -> int:
        """The samples' dimension."""
        if self.forward is None:
            raise ValueError("No round has trained this model yet. Call `step` first.")
        return self.forward.learned.baseline.mean.shape[1]

    def with_solver(
        self, solver: diffrax.AbstractSolver | None = None, steps: int | None = None
    ) -> "Model":
        """The same model, simulated by another Diffrax solver or in another number of steps."""
        name, scan_kind = (self.solver, self.scan_kind) if solver is None else solver_fields(solver)
        return dataclasses.replace(
            self,
            solver=name,
            scan_kind=scan_kind,
            solver_steps=self.solver_steps if steps is None else as_count(steps, "steps"),
        )

    def save(self, path: storage.FilePath) -> None:
        """Writes the model to one file, atomically. `fsbm_sde.load` reads it."""
        storage.write(path, {"model": for_file(self)})


def map_sdes(function: Any, model: Model) -> Model:
    """Applies a function to each direction that has been trained."""
    forward, backward = (sde and function(sde) for sde in (model.forward, model.backward))
    return dataclasses.replace(model, forward=forward, backward=backward)


def for_file(model: Model) -> Model:
    return map_sdes(strip, model)
