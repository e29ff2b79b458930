"""What a case is given, and the scores that several cases share."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import harness
import jax.random as jr
import joblib
import numpy as np
import ot
from figures import Figures, MissingDataError
from jaxtyping import PRNGKeyArray
from scipy.spatial.distance import cdist

import fsbm_sde as fsbm

T = TypeVar("T")
DIRECTIONS = ("forward", "backward")


@dataclasses.dataclass
class Run:
    """One seed of one case. A case times one call, and then scores what that returned.

    Attributes:
        seed: Of the data, the fit and the scoring.
        data: The folder of real data, if there is one.
        scratch: A folder that the runs of one command share, if there is one.
        seconds: Those of the timed call, once it has been made.
    """

    seed: int
    data: Path | None = None
    scratch: Path | None = None
    seconds: float | None = None

    @property
    def key(self) -> PRNGKeyArray:
        return jr.key(self.seed)

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def load(self, name: str) -> Mapping[str, np.ndarray]:
        if self.data is None or not (self.data / f"{name}.npz").exists():
            raise MissingDataError(f"{name}.npz")
        return np.load(self.data / f"{name}.npz")

    def shared(self, function: Callable[..., T], *args: Any) -> T:
        """For a slow exact answer, which every seed and the release's turn can reuse."""
        return joblib.Memory(self.scratch, verbose=0).cache(function)(*args)

    def timed(self, function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
        if self.seconds is not None:
            raise RuntimeError("A case times one call. Put several fits in one function.")
        result, self.seconds = harness.timed(function, *args, **kwargs)
        return result

    def fit(self, *data: Any, **options: Any) -> tuple[fsbm.Model, fsbm.History]:
        return self.timed(fsbm.fit, *data, **{"key": self.key, "progress": False} | options)


Case = Callable[[Run], Figures]
Tables = dict[str, dict[str, Case]]


def w1(x: Any, y: Any, weights: Any = None) -> float:
    """The exact Wasserstein-1 distance. `weights` are those of the rows of `x`."""
    masses = [] if weights is None else np.float64(weights) / np.float64(weights).sum()
    return float(ot.emd2(masses, [], cdist(x, y), numItermax=10**8))


def path_score(
    simulate: Callable[..., Any], truth: np.ndarray, ts: Any, key: PRNGKeyArray, draws: int = 16
) -> float:
    """The path energy score of paths that set out from the true ones' starts."""
    paths = simulate(truth[:, 0].repeat(draws, axis=0), ts, key=key)
    return fsbm.metrics.path_energy_score(paths.reshape(len(truth), draws, *truth.shape[1:]), truth)


def path_length(paths: np.ndarray) -> float:
    return np.linalg.norm(np.diff(paths, axis=1), axis=2).sum(1).mean()
