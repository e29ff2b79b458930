"""What a coupling is, the simplest one, and how pairs are drawn from plans a block at a time."""

import abc
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arrays import random
from .._arrays.checks import as_count, as_positive
from .._arrays.threads import map_in_threads
from .._arrays.types import HostPoints, Indices
from .._data.keypoints import Keypoints
from .._stats.distances import BLOCK
from .._stats.neighbours import neighbours_together
from .._stats.sinkhorn import Matrix, conditionals

_Lots = tuple[Indices, Float[np.ndarray, " _count"]]
_TAIL = 8.0  # In units of epsilon. Beyond it, a soft cost grows only as its logarithm.


class AbstractCoupling(eqx.Module):
    """Pairs source rows with target rows before any drift is trained. It runs once, on the host."""

    @abc.abstractmethod
    def __call__(
        self,
        source: HostPoints,
        target: HostPoints,
        keypoints: Keypoints | None,
        *,
        sigma: float,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Indices, Indices]:
        """Draws `count` pairs from the plan, as row numbers into `source` and into `target`.

        Rows of known pairs are not among the samples: `fit` keeps those paired itself.
        """


class IndependentCoupling(AbstractCoupling):
    """Pairs at random, as the paper's Algorithm 1 does."""

    def __call__(
        self,
        source: HostPoints,
        target: HostPoints,
        keypoints: Keypoints | None,
        *,
        sigma: float,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Indices, Indices]:
        keys = random.stream(key)
        return random.even_draws(next(keys), len(source), count), random.even_draws(
            next(keys), len(target), count
        )


def require_keypoints(coupling: AbstractCoupling, keypoints: Keypoints | None) -> Keypoints:
    if keypoints is None:
        raise ValueError(
            f"`coupling` {type(coupling).__name__} needs keypoints. Pass some, or choose "
            "`EntropicCoupling()`."
        )
    return keypoints


def check_solve(epsilon: float | None, relaxation: float, iterations: int) -> None:
    if epsilon is not None:
        as_positive(epsilon, "epsilon")
    as_count(iterations, "iterations")
    if as_positive(relaxation, "relaxation", or_zero=True) >= 1:
        raise ValueError(f"`relaxation` is {relaxation}. Pass a number from 0 up to, not at, 1.")


def with_soft_tail(cost: Matrix, epsilon: float) -> Matrix:
    """For exact marginals: some samples must change cluster, which Sinkhorn is slow to pay for."""
    return _TAIL * epsilon * np.log1p((cost - cost.min(1, keepdims=True)) / (_TAIL * epsilon))


def _lots(rows: int, count: int, key: PRNGKeyArray) -> _Lots:
    """The rows that seek a partner, and a uniform number for each."""
    keys = random.stream(key)
    return random.even_draws(next(keys), rows, max(count, 1))[:count], random.uniform(
        next(keys), count
    )


def partners(log: Matrix, rows: Indices, uniform: Float[np.ndarray, " count"]) -> Indices:
    """A column for each of these rows of the plan."""
    return random.pick(conditionals(log), uniform, rows)


def random_blocks(
    sizes: tuple[int, int], count: int, key: PRNGKeyArray, block: int = BLOCK
) -> Iterator[tuple[Indices, Indices]]:
    """Blocks of rows, all of one shape, that cover both sides or else hold `count` rows."""
    keys = random.stream(key)
    parts = [-(-size // block) for size in sizes]
    number = min(max(parts), -(-count // block))
    sides = [
        random.even_draws(next(keys), size, number * -(-size // part)).reshape(number, -1)
        for size, part in zip(sizes, parts, strict=True)
    ]
    return zip(*sides, strict=True)


def _stratified(x: HostPoints, blocks: Sequence[Indices]) -> Sequence[Indices]:
    """Deals the same rows out again, so that each block has every cluster in its true share.

    Otherwise a block's two sides differ by chance, and its plan carries samples between clusters.
    """
    if len(blocks) == 1:
        return blocks
    rows = np.concatenate(blocks)
    return list(rows[neighbours_together(x[rows])].reshape(-1, len(blocks)).T)


def draw_from_plans(
    plan: Callable[[Indices, Indices], Matrix],
    sides: tuple[HostPoints, HostPoints],
    count: int,
    key: PRNGKeyArray,
    block: int = BLOCK,
) -> tuple[Indices, Indices]:
    """Draws pairs from each block's log plan.

    Half are partners for source rows and half for target rows, so that a relaxed plan still
    leaves no sample out.
    """
    keys = random.stream(key)
    drawn = zip(
        *random_blocks((len(sides[0]), len(sides[1])), count, next(keys), block), strict=True
    )
    blocks = list(zip(*map(_stratified, sides, drawn), strict=True))
    shares = np.diff(np.linspace(0, count, len(blocks) + 1).astype(int)).tolist()
    # Drawn beforehand, so that the order in which the threads finish changes nothing.
    jobs = [
        (
            rows,
            columns,
            _lots(len(rows), n // 2, next(keys)),
            _lots(len(columns), n - n // 2, next(keys)),
        )
        for (rows, columns), n in zip(blocks, shares, strict=True)
    ]

    def draw(job: tuple[Indices, Indices, _Lots, _Lots]) -> list[Indices]:
        rows, columns, there, back = job
        log = plan(rows, columns)
        i = np.concatenate([there[0], partners(log.T, *back)])
        j = np.concatenate([partners(log, *there), back[0]])
        return [rows[i], columns[j]]

    i, j = np.hstack(map_in_threads(draw, jobs))
    return i, j
