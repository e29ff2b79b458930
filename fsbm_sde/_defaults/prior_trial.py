"""Weighs a prior against the keypoints: it may explain them, be corrected by them, or give way."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import DivergenceError
from .._arrays.types import HostPaths, HostPoints, as_float32
from .._coupling.along_prior import left_out_errors
from .._coupling.base import partners
from .._coupling.transition import gaussian_plan
from .._data.keypoints import Keypoints
from .._data.periods import unwrapped
from .._data.routes import SCORED_TIMES, at_scored_times, copies, path_energies
from .._data.tracks import Sightings, resample
from .._dynamics.regression import FOLDS, Regressed, TrackRegression
from .._objective.guidance import DistanceGuidance
from .._reference.diffusion import FreeEnds
from .._reference.given import as_noise
from .._reference.noise import noises_at
from .._reference.population import depends_on_population
from .._reference.priors import Brownian, as_prior
from .._reference.space import StateSpace
from .._sde.uncontrolled import simulate
from .._stats.paired import is_clearly_above
from .case import Case
from .dataset import Dataset
from .options import Request
from .route_trial import DRAWS, OPTIMISM, RouteTrial, try_routes, with_end_error

_STRENGTHS = (1 / 256, 1 / 16, 1.0)  # Shares of the usual one.
_ROWS, _MOST_PAIRS, _PAIR_DRAWS = 512, 256, 16
_LEAST_STEPS = 64
# Any of these says how the keypoints are to be used, or shapes the paths as no trial here does.
_OVERRULING = {"objective", "costs", "coupling", "drift", "shares", "trust_pairs", "conditions"}

Energies = Float[np.ndarray, " routes"]
Kicks = Callable[[np.ndarray, HostPoints, PRNGKeyArray], HostPoints]


class Verdict(NamedTuple):
    """The fit that should run instead, its reasons by name, and the rivals' scores."""

    data: Dataset
    request: Request
    reasons: dict[str, str]
    scores: dict[str, float] | None = None


def _rounded(noise: np.ndarray) -> np.ndarray:
    """So that another processor finds the same sigma for a checkpoint."""
    return as_float32([float(f"{value:.2g}") for value in noise.ravel()]).reshape(noise.shape)


def noise_of(regressed: Regressed) -> np.ndarray:
    return _rounded(regressed.noise)


def _kicks(case: Case, data: Dataset, otherwise: np.ndarray) -> Kicks:
    """The noise over a unit of the user's time: the user's own, or `otherwise` this one."""
    sigma = case.request.sigma
    noise = as_noise(sigma, data.columns[0], case.dim)
    root = otherwise if sigma is None else case.inputs.units.sigmas(case.sigma)

    def kicks(t: np.ndarray, x: HostPoints, key: PRNGKeyArray) -> HostPoints:
        if noise is not None:
            g = np.nan_to_num(noises_at(noise, as_float32(t), as_float32(x)))
            return np.einsum("ndm,nm->nd", g, random.normal(key, (len(x), g.shape[2])))
        normals = random.normal(key, x.shape)
        return normals @ root.T if root.ndim == 2 else normals * root

    return kicks


@dataclasses.dataclass(frozen=True, eq=False)
class _Routes:
    """Known routes in the user's units, each predicted from its start and from the other folds."""

    case: Case
    data: Dataset
    paths: HostPaths
    substeps: int
    end_error: float  # A bridge under any prior bears the sampling error, as a Markov drift does.

    def energies(self, regressed: Regressed, strength: float = 0.0) -> Energies:
        """Feedback is stood in for by a pull to a nearby route, at the rate of its cost 2G."""
        keys = random.stream(random.fold_in(self.case.key, "rivals"))
        duration = self.case.request.duration or 1.0
        case, noise, folds = self.case, regressed.noise, np.arange(len(self.paths)) % FOLDS
        if strength and case.route_trial:
            noise = case.inputs.units.sigmas(case.route_trial.markov_sigma / duration**0.5)
        kicks = _kicks(case, self.data, noise)
        guides = np.zeros((len(self.paths), DRAWS, *self.paths.shape[1:]))
        for out in (folds == fold for fold in np.unique(folds)):
            guides[out] = copies(self.paths[~out], self.paths[out, 0], DRAWS, next(keys))
        guides, folds = guides.reshape(-1, *self.paths.shape[1:]), folds.repeat(DRAWS)
        count = (len(SCORED_TIMES) - 1) * self.substeps
        guides = resample(guides, SCORED_TIMES, np.linspace(0, 1, count + 1))
        h, places = np.full(len(folds), duration / count), [guides[:, 0]]
        kept = np.exp(-2 * strength**0.5 / count)
        for k in range(count):
            x = places[-1]
            moved = regressed.left_out.step(k * h, x, h, folds) + h[0] ** 0.5 * kicks(
                k * h, x, next(keys)
            )
            moved = guides[:, k + 1] + kept * (np.nan_to_num(moved) - guides[:, k + 1])
            places.append(moved.clip(-1e15, 1e15))
        draws = np.stack(places[:: self.substeps], axis=1).reshape(-1, DRAWS, *self.paths.shape[1:])
        coordinates = self.case.inputs.units.coordinates
        standard = (coordinates.linear if self.data.angles else coordinates).standard
        return path_energies(
            with_end_error(standard(draws), self.end_error, next(keys)), standard(self.paths)
        )


def space_of(periods: Any, dim: int) -> StateSpace:
    return StateSpace.of(np.zeros(dim) if periods is None else periods.periods, np.zeros(dim))


def _sightings(routes: Keypoints, duration: float) -> Sightings:
    paths, ts = np.asarray(routes.paths), np.asarray(routes.ts, np.float64)
    if len(ts) > len(SCORED_TIMES):
        paths, ts = at_scored_times(routes), SCORED_TIMES
    owners = np.arange(len(paths)).repeat(len(ts))
    return Sightings(owners, np.tile(duration * ts, len(paths)), paths.reshape(len(owners), -1))


def _usual_trial(case: Case) -> RouteTrial | None:
    """That of the drifts that pay no regard to the prior."""
    trial, routes, sigma = case.route_trial, case.inputs.keypoints, float(case.control.sigma)
    if case.control.diffusion is not None and routes is not None:
        trial = try_routes(
            routes,
            case.samples,
            sigma,
            sigma,
            tune_markov=False,
            key=random.fold_in(case.key, "routes"),
        )
    return trial


class _Rival(NamedTuple):
    name: str
    drift: Regressed
    energies: Energies
    strength: float = 0.0

    def verdict(self, data: Dataset, request: Request, scores: dict[str, float]) -> Verdict:
        if self.strength:
            reasons = {
                "keypoints": "they give feedback, which predicts left-out routes best",
                "guidance": f"of strength {self.strength:.3g}, the best on left-out routes",
                "drift": "feedback needs no memory",
            }
            request = request._replace(guidance=DistanceGuidance(self.strength), drift="markov")
            return Verdict(data, request, reasons, scores)
        reason = "nothing predicts left-out routes clearly better than the prior alone"
        if self.drift.left_out.kernel is not None:
            reason = "a prior that is learned from them predicts left-out routes best"
        reasons, request = {"keypoints": reason}, request._replace(prior=self.drift.prior)
        if request.sigma is None:
            request = request._replace(sigma=noise_of(self.drift))
            reasons["sigma"] = "that of the routes' steps about the prior"
        return Verdict(data._replace(keypoints=None), request, reasons, scores)


def _weigh_routes(case: Case, data: Dataset, routes: Keypoints) -> Verdict | None:
    """The user's prior, or else the usual drift, stands unless the routes speak against it."""
    if (found := _usual_trial(case)) is None:
        return None
    usual = found.energies[case.drift.kind]
    prior, angles = as_prior(case.request.prior), data.angles
    paths = np.asarray(routes.paths)[found.rows]
    routes = Keypoints(unwrapped(paths, angles.periods) if angles else paths, routes.ts, True)
    duration, steps = case.request.duration or 1.0, max(case.steps_for_prior, 1)
    regression = TrackRegression.of(
        _sightings(routes, duration),
        space_of(angles, case.dim),
        duration / steps,
        random.fold_in(case.key, "tracks"),
    )
    substeps = -(-steps // (len(SCORED_TIMES) - 1))
    trial = _Routes(case, data, at_scored_times(routes), substeps, found.end_error)
    corrected = regression.corrected(prior)
    rivals = [best := _Rival("learned prior", corrected, trial.energies(corrected))]
    if type(prior) is Brownian:
        wins = OPTIMISM * best.energies.mean() < usual.mean()
        is_beaten = any(is_clearly_above(best.energies, each) for each in found.energies.values())
        wins = wins and is_clearly_above(usual, best.energies) and not is_beaten
    else:
        given, usual_strength = regression.as_given(prior), DistanceGuidance()._strength(case.dim)
        pulls = [
            _Rival("prior and feedback", given, trial.energies(given, strength), strength)
            for strength in (share * float(usual_strength) for share in _STRENGTHS)
        ]
        alone = _Rival("prior alone", given, trial.energies(given))
        pulled = min(pulls, key=lambda rival: rival.energies.mean())
        rivals += [alone, pulled]
        best = pulled if is_clearly_above(alone.energies, pulled.energies) else alone
        if is_clearly_above(given.errors, corrected.errors):
            best = min(best, rivals[0], key=lambda rival: rival.energies.mean())
        wins = best.energies.mean() < usual.mean()
        wins = wins or (best is alone and not is_clearly_above(best.energies, usual))
    scores = {rival.name: float(rival.energies.mean()) for rival in rivals}
    return best.verdict(data, case.request, scores) if wins else None


def _free_draws(case: Case, x: HostPoints, key: PRNGKeyArray) -> Float[np.ndarray, "n draws dim"]:
    """Where the prior alone takes these standard starts."""
    control, starts = case.control, x.repeat(_PAIR_DRAWS, axis=0)
    sigma = control.sigma if control.diffusion is None else control.diffusion.noise
    steps = max(case.steps_for_prior, _LEAST_STEPS)
    ends = simulate(control.prior, starts, sigma=sigma, key=key, solver_steps=steps)
    return np.asarray(ends, np.float64).reshape(len(x), _PAIR_DRAWS, -1)


def _prior_explains(case: Case, known: Keypoints) -> bool:
    """Whether the partners lie where the prior, alone or bridged, would put them.

    They must lie no further off than its own paths scatter, and no nearer to a regression.
    """
    keys = random.stream(random.fold_in(case.key, "prior"))
    space = case.inputs.units.space or space_of(None, case.dim)
    pairs = random.permutation(next(keys), len(known))[:_MOST_PAIRS]
    x0, x1 = np.asarray(known.source)[pairs], np.asarray(known.target)[pairs]
    source, target = (random.subset(next(keys), x, _ROWS) for x in case.samples)
    try:
        draws = _free_draws(case, np.vstack([x0, source]), next(keys))
        offsets = (draws - draws.mean(1, keepdims=True)).reshape(-1, case.dim)
        free = FreeEnds(draws.mean(1), offsets.T @ offsets / len(offsets))
        plan = gaussian_plan(free, target, space, float(case.control.sigma))[: len(x0)]
    except DivergenceError:  # Left alone, this prior runs off.
        return False
    drawn = partners(
        plan,
        np.arange(len(x0)).repeat(_PAIR_DRAWS),
        random.uniform(next(keys), draws[: len(x0), :, 0].size),
    )
    views = (left_out_errors(space, x, x1) for x in (x0, free.means[: len(x0)]))
    regressed = min(views, key=np.mean)

    def fits(ends: np.ndarray) -> bool:
        ends = space.embedded(ends.reshape(len(x0), _PAIR_DRAWS, -1))
        scatter = ends.var(1, ddof=1).sum(1)
        errors = np.sum((ends.mean(1) - space.embedded(x1)) ** 2, axis=1) - scatter / _PAIR_DRAWS
        is_far = is_clearly_above(errors, scatter) or np.median(errors) > 2 * scatter.mean()
        return not (is_far or is_clearly_above(errors, regressed))

    return fits(draws[: len(x0)]) or fits(target[drawn])


def _weigh_pairs(case: Case, data: Dataset) -> Verdict | None:
    known, is_complete = case.inputs.keypoints, case.pair_trial and case.pair_trial.complete
    if known is None or is_complete or not _prior_explains(case, known):
        return None
    reason = "their ends lie where the prior would put them, so they change nothing"
    return Verdict(data._replace(keypoints=None), case.request, {"keypoints": reason})


def weigh(case: Case, data: Dataset) -> Verdict | None:
    """None if the fit should go on as it began."""
    request, keypoints = case.request, data.keypoints
    if keypoints is None or _OVERRULING & request.given.keys():
        return None
    if depends_on_population(prior := as_prior(request.prior)):
        return None
    if keypoints.are_routes and request.guidance is None:
        return _weigh_routes(case, data, keypoints)
    if type(prior) is Brownian or request.sigma is None or request.guidance not in (None, "none"):
        return None
    return _weigh_pairs(case, data)
