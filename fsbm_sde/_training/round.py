"""One round of the paper's Algorithm 1."""

import dataclasses

import jax

from .fit_state import State
from .history import Round
from .round_bridges import fit_bridges
from .round_drift import match_drift
from .round_pairs import draw_pairs
from .scoring import record_round
from .turn import Turn


def step(state: State) -> tuple[State, Round]:
    """Runs one round: forward first, then backward and forward in turn.

    It changes nothing that it is given, and the same state always leads to the same model. It
    calls the compiled loops itself, so do not wrap it in `jit`.

    Returns:
        The next state, and the round's record.
    """
    turn = Turn.after(state)
    with jax.enable_x64(False):
        pairs = draw_pairs(turn)
        bridges = fit_bridges(turn, pairs)
        sde, regressed = match_drift(turn, pairs, bridges)
        record = record_round(turn, pairs, bridges, sde, regressed)
    model = dataclasses.replace(state.model, **{turn.direction: turn.in_user_units(sde)})
    history = dataclasses.replace(state.history, rounds=(*state.history.rounds, record))
    return State(model, history, turn.setup), record
