"""Checks the options, and chooses the defaults that follow from the data."""

import dataclasses
from typing import Any, get_args

import diffrax
import numpy as np
import optax
from jax.sharding import Mesh

from .._arrays.checks import as_count, as_positive, check_choice, check_type
from .._arrays.devices import as_mesh
from .._arrays.distances import BLOCK, spread
from .._arrays.types import HostPoints, scalar
from .._coupling.base import AbstractCoupling, IndependentCoupling
from .._coupling.entropic import EntropicCoupling
from .._coupling.learned import LearnedCoupling
from .._coupling.route_plan import with_enough_times
from .._objective.guidance import DistanceGuidance
from .._objective.lagrangian import AbstractObjective, Lagrangian
from .._objective.problem import PathProblem, check_problem
from .._paths.keypoints import Keypoints
from .._sde.drift import DriftKind
from .._sde.population import check_population_prior
from .._sde.priors import as_prior
from .._sde.solve import solver_name
from .optimiser import default_optimiser
from .options import Options
from .pair_report import PairReport
from .route_trial import RouteChoice, routed_sigma, try_drifts

_START_BLOCK = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """The options, checked, with every default filled in."""

    problem: PathProblem
    coupling: AbstractCoupling | None  # None for a routed drift, which holds its own plan.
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
    route_trial: dict[str, float] | None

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


def _for_routes(given: dict[str, Any], routes: Keypoints, sigma: float) -> RouteChoice:
    """The drift and the sigma. A coupling of the user's is meant for a drift that can take one."""
    own_sigma = sigma if "sigma" in given else None
    if given.get("drift") == "routed":
        return RouteChoice("routed", own_sigma or routed_sigma(routes) or sigma)
    if "drift" in given or "coupling" in given:
        return RouteChoice(given.get("drift", "markov"), sigma)
    return try_drifts(routes, own_sigma, sigma)


def _check_routed(given: dict[str, Any], has_routes: bool) -> None:
    if not has_routes:
        raise ValueError(
            '`drift="routed"` needs routes. Pass `Keypoints.from_paths(paths)`, or '
            "`pairs.as_routes()` to join pairs by straight lines."
        )
    if "coupling" in given:
        raise ValueError(
            '`drift="routed"` draws its pairs from a plan of its own, and would ignore `coupling`. '
            'Leave `coupling` out, or pass `drift="anchored"` to keep it.'
        )


def _widest_spread(x: HostPoints) -> float:
    """The spread along the widest direction. Half the rows choose it, lest chance inflate it."""
    chosen, measured = (half - x.mean(0) for half in (x[::2], x[1::2]))
    direction = np.linalg.svd(chosen, full_matrices=False)[2][0]
    return float(np.sqrt(np.sum((measured @ direction) ** 2) / max(len(measured), 1)))


def _unguided_start(source: HostPoints, target: HostPoints, sigma: float) -> AbstractCoupling:
    """The coupling that the rounds start from, when nothing guides them.

    Any start leads to the same bridge. But with little noise, random pairs make paths that cross
    too much to learn, and the first round's error in the marginals outlives the later rounds.
    """
    x, y = (side[:: -(-len(side) // _START_BLOCK)].astype(np.float64) for side in (source, target))
    if sigma**2 >= 0.5 * max(np.max(x.std(0) * y.std(0)), _widest_spread(x) * _widest_spread(y)):
        return IndependentCoupling()
    contrast = float(np.std((x - x.mean(0)) @ (y - y.mean(0)).T))
    # Larger blocks pair better, but each row then costs more: so few large ones, or many small.
    rows = max(len(source), len(target))
    block = min(max(rows // 4, 2 * _START_BLOCK), BLOCK) if rows <= 8 * BLOCK else _START_BLOCK
    return EntropicCoupling(epsilon=max(sigma**2, 0.05 * contrast), block=block)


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
    sigma, drift, route_trial = as_positive(sigma, "sigma"), given.get("drift", "markov"), None
    check_choice(drift, "drift", get_args(DriftKind))
    if drift == "routed":
        _check_routed(given, has_routes)
    if keypoints is not None and has_routes:
        drift, sigma, route_trial = _for_routes(given, keypoints, sigma)
        keypoints = with_enough_times(keypoints) if drift == "routed" else keypoints
    sigma = scalar(sigma)
    prior = as_prior(given.get("prior"))
    check_population_prior(prior, dim)
    problem = PathProblem(_objective(given, has_routes), prior, keypoints, sigma)
    check_problem(problem, dim)

    coupling = _unguided_start(source, target, float(sigma))
    if drift == "routed":
        coupling = None
    elif keypoints is not None and has_routes:
        # Where diffusion mixes the routes' ends anyway, there is no pairing to learn.
        mixed = spread(np.asarray(keypoints.source), np.asarray(keypoints.target)) <= sigma
        coupling = IndependentCoupling() if mixed else LearnedCoupling(refits=0)
    elif pairs is not None:
        if "drift" not in given:
            plain = problem.is_brownian and "sigma" in given
            drift = pairs.drift(source, target, float(sigma), plain)
        if drift != "markov" or "drift" in given:
            coupling = LearnedCoupling()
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
        route_trial=route_trial,
    )
