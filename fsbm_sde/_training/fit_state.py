"""The state between rounds."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from .._arrays.types import HostPoints
from .._coupling.base import Rows
from .._defaults.settings import Settings
from .._model.model import Model
from .._paths.keypoints import Keypoints
from .._sde.anchoring import AbstractPairedAnchoring
from .._sde.conditioning import Conditioning
from .._sde.drift import Network
from .._sde.layout import Layout
from .._sde.router import Router
from .census import Census
from .history import History

SCORED_ROWS = 1024


@dataclasses.dataclass(frozen=True, eq=False)
class Side:
    """The source or the target, in the units of training.

    Attributes:
        samples: Its rows, known pairs included.
        known: The row of each known pair.
        coupled: The row of each pair that the static coupling drew. A router needs none.
        held_back: Rows on which no network is trained to arrive.
        anchoring: For the drift that leaves this side.
        guesses: Its regression's guess for each coupled pair, made without that pair.
        census: The rows' weights and conditions.
        layout: Takes the drift that leaves this side to the user's units; None if it is in them.
        conditioning: For that drift too; None without conditions.
    """

    samples: HostPoints
    known: Rows
    coupled: Rows
    held_back: Bool[np.ndarray, " n"]
    anchoring: AbstractPairedAnchoring | Router
    guesses: HostPoints | None
    census: Census
    layout: Layout | None
    conditioning: Conditioning | None

    @property
    def own_rows(self) -> HostPoints:
        return self.samples[self.census.own]


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """All that stays fixed through a fit. `problems` are those that were known from the start."""

    settings: Settings
    source: Side
    target: Side
    held_out: Keypoints | None
    first_network: Network
    seed: int
    problems: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """A fit between two rounds. `init` makes one, and `step` makes the next.

    Attributes:
        model: The model so far.
        history: The record so far.
    """

    model: Model
    history: History
    _setup: Setup = dataclasses.field(repr=False)
