"""`init`: from the user's input to the state before the first round."""

import dataclasses
import time
from typing import Unpack, cast

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from .._arrays.checks import as_key
from .._arrays.distances import energy_distance, energy_noise
from .._arrays.random import host_rng, next_key
from .._arrays.storage import FORMAT_VERSION
from .._arrays.types import Data, HostPoints, Sampler
from .._comparison.repeats import originals
from .._coupling.base import AbstractCoupling, Rows
from .._coupling.end_regression import regress_ends
from .._coupling.known_pairs import couple_with_known
from .._coupling.mapped import MappedCoupling
from .._coupling.route_plan import fit_router, straightened
from .._defaults.options import Options
from .._defaults.pair_trial import PairTrial
from .._defaults.settings import Settings
from .._defaults.settle import settle
from .._model.model import Model
from .._pairing.law import PartnerLaw
from .._pairing.lesson import Lesson
from .._paths.keypoints import Keypoints, reversed_in_time
from .._regression.ridge import MOST_ROWS
from .._sde.anchoring import Anchored, Markov, Remainder
from .._sde.layout import Layout
from .._sde.networks import build_network
from .fit_state import SCORED_ROWS, Setup, Side, State
from .history import History
from .inputs import read_inputs
from .known import study_pairs

_MANY_PAIRS_A_COLUMN = 128
_FEW_HELD_BACK = 10  # A small set gives up a fifth of its rows, to come near this many.


def _hold_back(x: HostPoints, known: Rows, rng: np.random.Generator) -> Bool[np.ndarray, " n"]:
    rows, first = len(x), originals(x)
    held = rng.permutation(rows) < max(rows // 10, min(-(-(rows - 1) // 5), _FEW_HELD_BACK))
    if len(known) < rows / 2:  # Scarce pairs are too precious to hold back.
        held[first[known]] = False
    return held[first]  # Or a row's repeats would vouch for it.


def _coupled_sides(
    samples: tuple[HostPoints, HostPoints],
    known: tuple[Rows, Rows],
    coupling: AbstractCoupling,
    settings: Settings,
    lesson: Lesson | None,
    rng: np.random.Generator,
) -> tuple[Side, Side]:
    """The two sides, paired by a static coupling. A `lesson` gives a remainder drift its map."""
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
        held_back = _hold_back(x, known[here], rng) & settings.early_stopping
        if not settings.drift.sees_start:
            return Side(x, known[here], coupled[here], held_back, Markov(), None)
        if lesson is None or settings.drift is Anchored:  # That wants a mean, and no stretch.
            ends, partners = far[coupled[1 - here]], far[known[1 - here]]
            regressions, guesses = regress_ends(x, coupled[here], ends, known[here], partners)
        else:
            way = lesson.ways[here]
            regressions, guesses = way.sharp, way.guesses_for(x, coupled[here])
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
        held_back = _hold_back(starts, none, rng) & settings.early_stopping
        return Side(starts, none, none, held_back, router, None)

    return side(*samples, routes), side(samples[1], samples[0], reversed_in_time(routes))


def _lesson_to_follow(pairs: PairTrial | None, settings: Settings) -> Lesson | None:
    """The pairs' own maps and laws, unless the user asked for a pairing that departs from them."""
    is_free = isinstance(settings.coupling, MappedCoupling)
    return pairs.lesson if pairs is not None and is_free and settings.drift.sees_start else None


def _laws(lesson: Lesson | None, side: Side) -> tuple[PartnerLaw, PartnerLaw] | None:
    """Trained on many true pairs and next to nothing else, the SDE knows the law best."""
    rows, dim = side.samples.shape
    if lesson is None or len(side.known) > max(
        0.9 * rows, min(_MANY_PAIRS_A_COLUMN * dim, MOST_ROWS)
    ):
        return None
    return lesson.ways[0].law, lesson.ways[1].law


def _leave_one_out_error(pairs: PairTrial | None, layout: Layout | None) -> float | None:
    if pairs is None or pairs.misses is None:
        return None
    misses = pairs.misses if layout is None else pairs.misses * layout.units
    return float(np.sqrt(np.mean(np.sum(misses**2, axis=1))))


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
    rng = host_rng(as_key(key))
    given = {name: value for name, value in options.items() if value is not None}
    inputs = read_inputs(source, target, keypoints, given, defaults, rng)
    inputs, pairs, suspects, are_dropped, problems = study_pairs(inputs, given, defaults, rng)
    if are_dropped:
        rng = host_rng(as_key(key))
        inputs = read_inputs(source, target, None, given, defaults, rng)
    samples, known, keypoints = inputs.samples, inputs.known, inputs.keypoints
    dim = samples[0].shape[1]

    with jax.enable_x64(False):
        settings = settle(options, *samples, keypoints, pairs, inputs.units, defaults)
        in_size = settings.drift.input_vectors * dim
        network = build_network(settings.network, in_size, dim, next_key(rng))
        lesson = _lesson_to_follow(pairs, settings)
        if settings.coupling is None:
            sides = _routed_sides(samples, settings, rng)
        else:
            sides = _coupled_sides(samples, known, settings.coupling, settings, lesson, rng)

    first, last = (
        dataclasses.replace(side, layout=layout, borrowed=borrowed)
        for side, layout, borrowed in zip(sides, inputs.layouts, inputs.borrowed, strict=True)
    )
    seed = int(rng.integers(2**63))
    setup = Setup(settings, first, last, inputs.held_out, network, seed, problems)
    scored = [x[rng.permutation(len(x))[:SCORED_ROWS]] for x in (first.own_rows, last.own_rows)]
    history = History(
        settings=settings.describe(),
        rounds=(),
        initial_distance=energy_distance(*scored),
        distance_floor=3 * max(energy_noise(x, min(map(len, scored))) for x in scored),
        leave_one_out_error=_leave_one_out_error(pairs, first.layout),
        uncovered=inputs.uncovered,
        setup_seconds=time.perf_counter() - began,
        route_trial=settings.route_trial,
        reasons=settings.reasons | inputs.notes,
        suspect_pairs=list(suspects),
    )
    solver, steps = settings.solver, settings.solver_steps
    model = Model(None, None, settings.sigma, solver, steps, inputs.columns, settings.scan_kind)
    model = dataclasses.replace(model, laws=_laws(lesson, first), scales=inputs.scales)
    return State(model, history, setup)
