"""A fit's options, once every default is filled in."""

import dataclasses
from collections.abc import Callable

import numpy as np
import optax
from jax.sharding import Mesh

from .._arrays.types import Sigma
from .._coupling.base import AbstractCoupling
from .._matching.drift_regression import Schedule
from .._matching.structure import Structure
from .._objective.bridge_fit import BridgeFitter
from .._objective.problem import PathProblem
from .._paths.hold import Hold
from .._sde.anchoring import AbstractAnchoring
from .._sde.drift import Network
from .units import Units


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """The options, checked, with every default filled in. All are in the `units` of training."""

    problem: PathProblem
    units: Units
    parts: dict[str, str | None]  # The names of their classes.
    coupling: AbstractCoupling | None  # None for a routed drift, which holds its own plan.
    drift: type[AbstractAnchoring]
    shares: str | None
    ends_on_map: bool
    network: Network | Callable[..., Network]
    optimiser: optax.GradientTransformation
    solver: str
    scan_kind: str | None
    solver_steps: int
    rounds: int
    steps: int
    batch_size: int
    bridges: int
    bridge_fitter: BridgeFitter
    exact_bridges: bool
    hold: Hold | None
    mixes: bool
    structure: Structure | None
    watches_pairing: bool
    stops_when_settled: bool
    tries_closed_form: bool
    always_steps: bool
    early_stopping: bool
    mesh: Mesh | None
    reasons: dict[str, str]
    route_trial: dict[str, float] | None

    @property
    def sigma(self) -> Sigma:
        """The noise in the user's units."""
        return self.units.sigmas(float(self.problem.sigma))

    @property
    def schedule(self) -> Schedule:
        return Schedule(
            self.steps,
            self.batch_size,
            self.optimiser,
            self.early_stopping,
            self.mesh,
            self.exact_bridges,
            self.hold is not None,
        )

    def plain_values(self) -> dict[str, str | int]:
        """The settings that are one word or one whole number."""
        values = {name: v for name, v in vars(self).items() if isinstance(v, str | int)}
        for follows_from_others in (
            "ends_on_map",
            "mixes",
            "watches_pairing",
            "stops_when_settled",
            "tries_closed_form",
            "always_steps",
        ):
            del values[follows_from_others]
        values["spline_steps"] = self.bridge_fitter.spline_steps
        if self.exact_bridges:
            values["sampling_steps"] = self.bridge_fitter.sampling_steps
        if "hold" in self.reasons:
            values["hold"] = "none" if self.hold is None else f"until {self.hold.release}"
        return {"drift": self.drift.kind} | values

    def describe(self) -> dict[str, float | str | None]:
        noise: dict[str, float | str | None] = {"sigma": float(self.problem.sigma)}
        if np.ptp(self.sigma) or (self.sigma.ndim and not self.units.by_column):
            noise["sigma by column"] = f"{self.sigma.min():.3g} to {self.sigma.max():.3g}"
        return noise | self.parts | self.plain_values()


def part_names(problem: PathProblem) -> dict[str, str | None]:
    parts = {
        "prior": problem.prior,
        "objective": problem.objective,
        "guidance": getattr(problem.objective, "guidance", None),
        "coupling": None,
    }
    names = {name: None if part is None else type(part).__name__ for name, part in parts.items()}
    costs = getattr(problem.objective, "costs", ())
    return names | {"costs": "+".join(type(cost).__name__ for cost in costs) or None}
