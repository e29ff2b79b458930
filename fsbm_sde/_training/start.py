"""`init`: from the user's input to the state before the first round."""

import time
import warnings
from typing import Unpack, cast

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from .._arrays.checks import as_key, check_same_dim
from .._arrays.columns import column_names, matched_names
from .._arrays.distances import energy_distance, energy_noise
from .._arrays.random import host_rng, next_key
from .._arrays.sides import read_sides
from .._arrays.storage import FORMAT_VERSION
from .._arrays.types import Data, HostPoints, Sampler
from .._coupling.base import AbstractCoupling, Rows
from .._coupling.end_regression import regress_ends
from .._coupling.known_pairs import couple_with_known, locate
from .._coupling.route_plan import fit_router, straightened
from .._defaults.options import Options
from .._defaults.pair_trial import PairTrial
from .._defaults.settings import Settings
from .._defaults.settle import settle
from .._model.model import Model
from .._paths.coverage import uncovered_share
from .._paths.keypoints import Keypoints, matched_to, reversed_in_time
from .._sde.anchoring import Anchored, Markov, Remainder
from .._sde.networks import build_network
from .fit_state import SCORED_ROWS, Setup, Side, State
from .history import History

_SAMPLER_DRAWS = 32768
_LEAST_ROWS_TO_HOLD_BACK = 50
_NEARLY_ALL = 0.95
_REORDERED = {"columns": "the target's are matched by name, and outputs have the source's order"}


def _hold_back(rows: int, known: Rows, rng: np.random.Generator) -> Bool[np.ndarray, " n"]:
    held = rng.permutation(rows) < (rows // 10 if rows >= _LEAST_ROWS_TO_HOLD_BACK else 0)
    if len(known) < rows / 2:  # Scarce pairs are too precious to hold back.
        held[known] = False
    return held


def _coupled_sides(
    samples: tuple[HostPoints, HostPoints],
    known: tuple[Rows, Rows],
    coupling: AbstractCoupling,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Side, Side]:
    """The two sides, paired by a static coupling."""
    coupled = couple_with_known(
        coupling,
        *samples,
        known,
        settings.problem.keypoints,
        sigma=float(settings.problem.sigma),
        count=settings.bridges,
        key=next_key(rng),
    )

    def side(here: int) -> Side:
        x, far = samples[here], samples[1 - here]
        held_back = _hold_back(len(x), known[here], rng) & settings.early_stopping
        if not settings.drift.sees_start:
            return Side(x, known[here], coupled[here], held_back, Markov(), None)
        ends, partners = far[coupled[1 - here]], far[known[1 - here]]
        regressions, guesses = regress_ends(x, coupled[here], ends, known[here], partners)
        anchoring = cast(type[Anchored | Remainder], settings.drift)(regressions)
        return Side(x, known[here], coupled[here], held_back, anchoring, guesses)

    return side(0), side(1)


def _routed_sides(
    samples: tuple[HostPoints, HostPoints], settings: Settings, rng: np.random.Generator
) -> tuple[Side, Side]:
    """The two sides, each with the plan that routes its samples to the other."""
    routes, none = cast(Keypoints, settings.problem.keypoints), np.zeros(0, int)

    def side(starts: HostPoints, ends: HostPoints, routes: Keypoints) -> Side:
        router = fit_router(routes, starts, ends, rng)
        if settings.problem.objective.neighbours == 0:  # Only feedback heeds the way between.
            router = straightened(router)
        held_back = _hold_back(len(starts), none, rng) & settings.early_stopping
        return Side(starts, none, none, held_back, router, None)

    return side(*samples, routes), side(samples[1], samples[0], reversed_in_time(routes))


def init(
    source: Data | Sampler,
    target: Data | Sampler,
    keypoints: Keypoints | None = None,
    *,
    key: PRNGKeyArray,
    **options: Unpack[Options],
) -> State:
    """Checks the input, fills in the defaults and draws the static coupling.

    Arguments are as for `fit`. The result depends on them alone.
    """
    return first_state(source, target, keypoints, key, options, FORMAT_VERSION)


def first_state(
    source: Data | Sampler,
    target: Data | Sampler,
    keypoints: Keypoints | None,
    key: PRNGKeyArray,
    options: Options,
    defaults: int,
) -> State:
    """`init`, with the defaults that went with this version of the file format."""
    began = time.perf_counter()
    rng, held_out = host_rng(as_key(key)), options.get("held_out")
    columns = matched_names(source, target)
    is_reordered = columns[1] != column_names(target)
    source, target = read_sides(source, target, _SAMPLER_DRAWS, rng)
    keypoints, held_out = (
        None if given is None else matched_to(given, columns, name)
        for name, given in {"keypoints": keypoints, "held_out": held_out}.items()
    )
    for name, given in {"keypoints": keypoints, "held_out": held_out}.items():
        if given is not None:
            check_same_dim(**{"source": source, name: given.source})

    dim, known, pairs = source.shape[1], (np.zeros(0, int), np.zeros(0, int)), None
    uncovered = None if keypoints is None else uncovered_share(source, keypoints)
    if uncovered is not None and uncovered > _NEARLY_ALL:
        warnings.warn(
            f"{uncovered:.0%} of the source lies far from every keypoint. Check that the keypoints "
            "start in the source, and not in the target, and that they are in its units.",
            stacklevel=2,
        )
    if keypoints is not None and not keypoints.are_routes:
        source, i = locate(source, np.asarray(keypoints.source))
        target, j = locate(target, np.asarray(keypoints.target))
        complete = len(np.unique(i)) == len(source) and len(np.unique(j)) == len(target)
        known, pairs = (i, j), PairTrial.make(source, target, keypoints, complete, rng)
    samples, error = (source, target), None if pairs is None else pairs.error

    with jax.enable_x64(False):
        settings = settle(options, source, target, keypoints, pairs, defaults)
        in_size = settings.drift.input_vectors * dim
        network = build_network(settings.network, in_size, dim, next_key(rng))
        if settings.coupling is None:
            sides = _routed_sides(samples, settings, rng)
        else:
            sides = _coupled_sides(samples, known, settings.coupling, settings, rng)

    setup = Setup(settings, *sides, held_out, network, int(rng.integers(2**63)))
    scored = [x[rng.permutation(len(x))[:SCORED_ROWS]] for x in samples]
    history = History(
        settings=settings.describe(),
        rounds=(),
        initial_distance=energy_distance(*scored),
        distance_floor=3 * max(energy_noise(x, min(map(len, scored))) for x in scored),
        leave_one_out_error=None if error is None else error * dim**0.5,
        uncovered=uncovered,
        setup_seconds=time.perf_counter() - began,
        route_trial=settings.route_trial,
        reasons=settings.reasons | (_REORDERED if is_reordered else {}),
    )
    sigma = settings.problem.sigma
    model = Model(
        None, None, sigma, settings.solver, settings.solver_steps, columns, settings.scan_kind
    )
    return State(model, history, setup)
