"""The options of `fit` and `init`, and the defaults that follow from the data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypedDict

import diffrax
import numpy as np
import optax
from jax.sharding import Mesh

from .._arrays.checks import as_count, as_positive, check_choice
from .._arrays.devices import Devices, as_mesh
from .._arrays.distances import spread
from .._arrays.types import HostPoints, Scalar, scalar
from .._coupling.base import AbstractCoupling, IndependentCoupling
from .._coupling.entropic import unguided_start
from .._coupling.learned import LearnedCoupling
from .._objective.guidance import AbstractGuidance, DistanceGuidance
from .._objective.lagrangian import AbstractObjective, Lagrangian
from .._objective.problem import PathProblem, check_problem
from .._paths.keypoints import Keypoints
from .._sde.drift import DriftKind
from .._sde.population import check_population_prior
from .._sde.priors import PriorLike, as_prior
from .._sde.solve import solver_name
from .optimiser import default_optimiser
from .pair_report import PairReport


class Options(TypedDict, total=False):
    """The keyword arguments of `fit` and `init`. One that is None takes its default.

    Attributes:
        sigma: The diffusion, in the data's units. By default half the data's spread; with pairs,
            a quarter of the error of regression on them.
        prior: The uncontrolled drift: a prior, or a function `(t, x) -> drift` for one sample.
        guidance: The feedback's G, or "none". By default `DistanceGuidance()` with routes, and
            none otherwise.
        costs: State costs, as for `Lagrangian`.
        objective: The whole objective, in place of `guidance` and `costs`.
        coupling: The static coupling. By default a `LearnedCoupling` with keypoints and an
            `EntropicCoupling` without; but `IndependentCoupling()` where `sigma` is so large that
            it mixes the samples anyway.
        drift: What the drift knows of a particle's start. By default "markov" without pairs and
            "remainder" with them. It is "anchored" if every sample is paired, or if `sigma` is as
            large as the pairs' scatter; but "markov" if the plain Schrödinger bridge at a
            `sigma` that you pass already predicts the pairs as well as regression on them does.
        network: A module `(t, x) -> output`, or a factory `(in_size, out_size, *, key)` that
            returns one. By default `ResidualMLP`.
        optimiser: Any Optax optimiser; it restarts each round. By default AdamW with cosine decay.
        solver: A Diffrax solver. By default `diffrax.Heun()`.
        solver_steps: Its steps. By default 32, or 48 with guidance or costs.
        rounds: Rounds, which train forward and backward in turn. By default 4 for a Markov drift
            without routes, and 2 otherwise.
        steps: The most matching steps in a round. By default 1,500.
        batch_size: Bridges in a matching step. By default 256.
        bridges: Pairs drawn for each round. By default one for each row, from 8,192 to 131,072;
            down to 4,096 where splines are fitted.
        spline_steps: Adam steps for each bridge's splines. By default 40; or 160 where, in up to
            8 dimensions, bridges must find their way under costs with no route to start from.
        early_stopping: Holds a tenth of the rows back from the network, keeps the network that
            fits them best, and ends a round when that stops changing. By default True.
        held_out: True pairs that the fit never sees. Each round reports its error on them.
        devices: Splits the work over these JAX devices, such as `jax.devices()`.
    """

    sigma: float | None
    prior: "PriorLike | None"
    guidance: AbstractGuidance | Callable[..., Scalar] | Literal["none"] | None
    costs: Sequence[Callable[..., Scalar]] | Callable[..., Scalar] | None
    objective: AbstractObjective | None
    coupling: AbstractCoupling | None
    drift: DriftKind | None
    network: Callable[..., Any] | None
    optimiser: optax.GradientTransformation | None
    solver: diffrax.AbstractSolver | None
    solver_steps: int | None
    rounds: int | None
    steps: int | None
    batch_size: int | None
    bridges: int | None
    spline_steps: int | None
    early_stopping: bool | None
    held_out: Keypoints | None
    devices: Devices


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """The options, checked, with every default filled in."""

    problem: PathProblem
    coupling: AbstractCoupling
    drift: str
    optimiser: optax.GradientTransformation
    solver: str
    solver_steps: int
    rounds: int
    steps: int
    batch_size: int
    bridges: int
    spline_steps: int
    early_stopping: bool
    mesh: Mesh | None

    def describe(self) -> dict[str, Any]:
        problem = self.problem
        parts = {
            "prior": problem.prior,
            "objective": problem.objective,
            "guidance": getattr(problem.objective, "guidance", None),
            "coupling": self.coupling,
        }
        costs = getattr(problem.objective, "costs", ())
        return (
            {"sigma": float(problem.sigma)}
            | {name: part and type(part).__name__ for name, part in parts.items()}
            | {"costs": "+".join(type(cost).__name__ for cost in costs) or None}
            | {name: value for name, value in vars(self).items() if isinstance(value, str | int)}
        )


def check_type(value: Any, name: str, kind: type, example: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise ValueError(f"`{name}` is a {type(value).__name__}. Pass one such as `{example}`.")


def _objective(given: dict[str, Any], has_routes: bool) -> AbstractObjective:
    if "objective" in given:
        check_type(given["objective"], "objective", AbstractObjective, "Lagrangian(guidance)")
        if "guidance" in given or "costs" in given:
            raise ValueError(
                "`objective` would override `guidance` and `costs`. Put those inside it: "
                "`objective=Lagrangian(guidance, costs)`."
            )
        return given["objective"]
    guidance = given.get("guidance", DistanceGuidance() if has_routes else "none")
    return Lagrangian(None if guidance == "none" else guidance, given.get("costs", ()))


def _default_sigma(source: HostPoints, target: HostPoints, pair_error: float | None) -> float:
    scale = spread(source, target) or 0.05 * spread(np.vstack([source, target]))
    if scale == 0:
        raise ValueError(
            "Every row of `source` and `target` is the same point, so they have no scale. "
            "Check the data, or pass `sigma`."
        )
    if pair_error is None:
        return 0.5 * scale
    return float(np.clip(0.25 * pair_error, 0.01 * scale, 0.25 * scale))


def settle(
    options: Options,
    source: HostPoints,
    target: HostPoints,
    keypoints: Keypoints | None,
    pairs: PairReport | None,
) -> Settings:
    """Checks the options, and chooses the rest."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(
            f"Unknown argument `{name}`. Choose from {', '.join(Options.__annotations__)}."
        )
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}

    def count(name: str, default: int, least: int = 1) -> int:
        return as_count(given.get(name, default), name, least)

    dim = source.shape[1]
    has_routes = keypoints is not None and keypoints.are_routes
    pair_error = None if pairs is None else pairs.error
    sigma = given["sigma"] if "sigma" in given else _default_sigma(source, target, pair_error)
    sigma = scalar(as_positive(sigma, "sigma"))
    prior = as_prior(given.get("prior"))
    check_population_prior(prior, dim)
    problem = PathProblem(_objective(given, has_routes), prior, keypoints, sigma)
    check_problem(problem, dim)

    drift, coupling = given.get("drift", "markov"), unguided_start(source, target, float(sigma))
    if keypoints is not None and has_routes:
        # Where diffusion mixes the routes' ends anyway, there is no pairing to learn.
        mixed = spread(np.asarray(keypoints.source), np.asarray(keypoints.target)) <= sigma
        coupling = IndependentCoupling() if mixed else LearnedCoupling(refits=0)
    elif pairs is not None:
        if "drift" not in given:
            plain = problem.is_brownian and "sigma" in given
            drift = pairs.drift(source, target, float(sigma), plain)
        if drift != "markov" or "drift" in given:
            coupling = LearnedCoupling()
    check_choice(drift, "drift", ("markov", "anchored", "remainder"))
    check_type(given.get("coupling"), "coupling", AbstractCoupling, "EntropicCoupling()")
    check_type(
        given.get("optimiser"), "optimiser", optax.GradientTransformation, "optax.adam(1e-3)"
    )
    steps, rows = count("steps", 1500), max(len(source), len(target))
    bridges = min(max(rows, 8192), 131072)
    if not problem.is_brownian:  # Then each bridge costs a spline fit.
        bridges = min(bridges, max(65536 // dim, 4096) if problem.is_kinetic else 4096)
    must_find_way = not problem.is_kinetic and not has_routes
    return Settings(
        problem=problem,
        coupling=given.get("coupling", coupling),
        drift=drift,
        optimiser=given.get("optimiser") or default_optimiser(steps, 6e-3 if dim <= 4 else 2e-3),
        solver=solver_name(given.get("solver", diffrax.Heun())),
        solver_steps=count("solver_steps", 32 if problem.is_kinetic else 48),
        rounds=count("rounds", 4 if drift == "markov" and not has_routes else 2, least=2),
        steps=steps,
        batch_size=count("batch_size", 256),
        bridges=count("bridges", bridges, least=2),
        spline_steps=count("spline_steps", 160 if must_find_way and dim <= 8 else 40),
        early_stopping=bool(given.get("early_stopping", True)),
        mesh=as_mesh(given.get("devices")),
    )
