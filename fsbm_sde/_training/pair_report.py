"""What the known pairs say, before any training: it decides the defaults."""

import dataclasses

import numpy as np

from .._arrays.random import next_key
from .._arrays.types import HostPoints
from .._coupling.lightsb import LightSB
from .._paths.keypoints import Keypoints
from .._sde.regression_fit import fit_regression

_MOST_PAIRS = 1024
_DRAWS = 32
_COMPONENTS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class PairReport:
    """Some of the known pairs, and how well regression predicts them.

    Attributes:
        error: The root mean square, per coordinate, of the leave-one-out residuals. None below
            three distinct pairs.
        complete: Whether every sample is paired.
    """

    x0: HostPoints
    x1: HostPoints
    error: float | None
    complete: bool
    seed: int

    @classmethod
    def make(cls, pairs: Keypoints, complete: bool, rng: np.random.Generator) -> "PairReport":
        order = rng.permutation(len(pairs))[:_MOST_PAIRS]
        x0, x1 = np.asarray(pairs.source)[order], np.asarray(pairs.target)[order]
        _, residuals = fit_regression(x0, x1)
        error = None if residuals is None else float(np.sqrt(np.mean(residuals**2)))
        return cls(x0, x1, error, complete, int(rng.integers(2**63)))

    def drift(self, source: HostPoints, target: HostPoints, sigma: float, plain: bool) -> str:
        """The kind of drift that suits these pairs. `plain`: the plain bridge is a candidate."""
        if self.complete:
            return "anchored"
        if self.error is None:
            return "remainder"
        luck = 1 + 1 / self.x0.size**0.5  # The regression is the best of many tried.
        if plain and self._bridge_error(source, target, sigma) <= luck * self.error:
            return "markov"  # The pairs ask for nothing that the Schrödinger bridge does not do.
        # A remainder drift adds noise of about σ; an anchored one, of about the pairs' own scatter.
        return "remainder" if sigma < 0.75 * self.error else "anchored"

    def _bridge_error(self, source: HostPoints, target: HostPoints, sigma: float) -> float:
        """How far the partners lie from the mean of a quick Schrödinger bridge without pairs."""
        rng = np.random.default_rng(self.seed)
        components = min(_COMPONENTS, len(target))
        bridge = LightSB.fit(
            source, target, key=next_key(rng), sigma=sigma, components=components, steps=500
        )
        draws = np.array([bridge.transport(self.x0, key=next_key(rng)) for _ in range(_DRAWS)])
        squares = (draws.mean(0) - self.x1) ** 2 - draws.var(0, ddof=1) / _DRAWS
        return float(np.sqrt(max(squares.mean(), 0)))
