"""A round's first step: who goes where."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._arrays.random import even_draws
from .._arrays.types import HostPoints
from .._coupling.base import Rows
from .._sde.anchoring import AbstractFrame
from .._sde.guided import GuidedSDE
from .._sde.router import Router, draw_itineraries
from .turn import Turn


class Pairs(NamedTuple):
    """Starts and ends in the round's own direction.

    Attributes:
        frames: Each particle's moving origin.
        held_back: The pairs that only validate.
        simulated: Whether the opposite SDE made the starts, from real ends.
    """

    starts: HostPoints
    ends: HostPoints
    frames: AbstractFrame
    held_back: Bool[np.ndarray, " n"]
    simulated: bool = False


def draw_pairs(turn: Turn) -> Pairs:
    leaving, arriving, anchoring = turn.leaving, turn.arriving, turn.leaving.anchoring
    with turn.phase("simulation"):
        if isinstance(anchoring, Router):
            return _from_plan(turn, anchoring)
        # A drift that sees its start keeps its coupling: simulating adds only error.
        opposite = None if anchoring.sees_start else turn.opposite
        if opposite is None:
            rows, starts = arriving.coupled, leaving.samples[leaving.coupled]
        else:
            rows = even_draws(turn.rng, len(arriving.samples), turn.settings.bridges)
            starts = _simulated_starts(turn, opposite, rows)
        frames = anchoring.frames(starts, starts if leaving.guesses is None else leaving.guesses)
        ends, held_back = arriving.samples[rows], arriving.held_back[rows]
        if turn.settings.ends_on_map and leaving.guesses is not None:
            ends, held_back = leaving.guesses, leaving.held_back[leaving.coupled]
        return Pairs(starts, ends, frames, held_back, simulated=opposite is not None)


def _from_plan(turn: Turn, router: Router) -> Pairs:
    rows = even_draws(turn.rng, len(turn.leaving.samples), turn.settings.bridges)
    drawn = draw_itineraries(router, turn.leaving.samples[rows], turn.rng)
    return Pairs(drawn.first, drawn.last, drawn, turn.leaving.held_back[rows])


def _simulated_starts(turn: Turn, opposite: GuidedSDE, rows: Rows) -> HostPoints:
    """Where the opposite SDE takes these arrivals. Those of known pairs keep their partners."""
    leaving, arriving = turn.leaving, turn.arriving
    starts = turn.carry(opposite, arriving.samples[rows])
    partners = np.full(len(arriving.samples), -1)
    order = turn.rng.permutation(len(arriving.known))  # A row with two partners takes each in turn.
    partners[arriving.known[order]] = leaving.known[order]
    return np.where(partners[rows, None] < 0, starts, leaving.samples[partners[rows]])
