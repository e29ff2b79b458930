"""One round of the paper's Algorithm 1."""

import dataclasses

from .._arrays.ambient import training_settings
from .._sde.guided import GuidedSDE
from .closed_start import judge
from .fit_state import State
from .history import Round
from .round_bridges import fit_bridges
from .round_drift import compile_matching, match_drift
from .round_pairs import draw_pairs
from .scoring import record_closed_form, record_round
from .turn import Turn


def _train(turn: Turn) -> tuple[GuidedSDE, Round]:
    pairs = draw_pairs(turn)
    with turn.ahead(lambda rehearsal: compile_matching(rehearsal, pairs)) as compiling:
        bridges = fit_bridges(turn, pairs)
        sde, regressed = match_drift(turn, pairs, bridges, compiling.close)
    closed = turn.leaving.closed
    if closed is None or judge(turn, sde).beats(closed.verdict):
        return sde, record_round(turn, pairs, bridges, sde, regressed)
    # A later round goes on from this network.
    drift = dataclasses.replace(closed.sde.learned, network=regressed.network)
    return dataclasses.replace(closed.sde, learned=drift), record_closed_form(
        turn, closed, regressed
    )


def run_turn(turn: Turn) -> tuple[GuidedSDE, Round]:
    closed = turn.leaving.closed
    with training_settings():
        if closed is not None and closed.verdict.suffices:
            sde, record = closed.sde, record_closed_form(turn, closed)
        else:
            sde, record = _train(turn)
    return turn.in_user_units(sde), record


def with_round(state: State, sde: GuidedSDE, record: Round) -> tuple[State, Round]:
    model = dataclasses.replace(state.model, **{sde.direction: sde})
    history = dataclasses.replace(state.history, rounds=(*state.history.rounds, record))
    return State(model, history, state._setup), record


def step(state: State) -> tuple[State, Round]:
    """Runs one round: forward first, then backward and forward in turn.

    It changes nothing that it is given, and the same state always leads to the same model. It
    calls the compiled loops itself, so do not wrap it in `jit`.

    Returns:
        The next state, and the round's record.
    """
    return with_round(state, *run_turn(Turn.after(state)))
