"""Which of some given rows, or of their labels, each sample goes to."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, Shaped
from scipy.sparse import csr_array

from .._arrays import random
from .._arrays.checks import as_count, as_key
from .._arrays.devices import to_host
from .._arrays.labels import is_missing, label_key
from .._arrays.types import AnyArray, Data, HostPoints
from .._pairing.law import PartnerLaw
from .._reference.transform import Transform
from .._stats.distances import blocks, nearest, squared_distances
from .starts import Starts

_BLOCK_VALUES, _LEAST_BLOCK, _MOST_BLOCK = 2**21, 4, 512

Scores = Float[np.ndarray, "_block rows"]
# For each block of samples: the rows' probabilities, and their distances, which break ties.
Plans: TypeAlias = Iterator[tuple[Scores, Callable[[], Scores]]]


class Partners(NamedTuple):
    """Each sample's likeliest partners, the likeliest first.

    Attributes:
        rows: Their row numbers, by position, as (n, count).
        probabilities: That of each, given that the partner is one of all the candidates.
    """

    rows: Int[np.ndarray, "n count"]
    probabilities: Float[np.ndarray, "n count"]


class LabelShares(NamedTuple):
    """How each sample divides among the labels.

    Attributes:
        labels: The distinct labels, sorted.
        shares: One row for each sample, which sums to one, and one column for each label.
    """

    labels: Shaped[np.ndarray, " labels"]
    shares: Float[np.ndarray, "n labels"]


def _blocks(x: HostPoints, rows: HostPoints) -> Iterator[slice]:
    return blocks(len(x), int(np.clip(_BLOCK_VALUES // len(rows), _LEAST_BLOCK, _MOST_BLOCK)))


def plans_of_law(law: PartnerLaw, x: HostPoints, rows: HostPoints) -> Plans:
    among = law.affinity.among(rows)
    for predicted in (law.predicted(x[some]) for some in _blocks(x, rows)):
        yield among(predicted), lambda centres=predicted.sharp: squared_distances(centres, rows)


def plans_of_draws(
    draw: Callable[[Starts, PRNGKeyArray], Float[AnyArray, "n draws dim"]],
    starts: Starts,
    transform: Transform,
    rows: HostPoints,
    key: PRNGKeyArray,
) -> Plans:
    """A row's probability is the share of draws that end nearest to it. Equal rows split theirs."""
    embedded = to_host(transform.terminal).embedded
    rows = embedded(rows)
    distinct, which, repeats = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    starts, keys = to_host(starts), random.stream(as_key(key))
    for some in _blocks(starts.x, rows):
        drawn = np.asarray(draw(starts.some(some), next(keys)))
        flat = embedded(np.asarray(transform.reversed().inward(drawn.reshape(-1, drawn.shape[2]))))
        ends = flat.reshape(*drawn.shape[:2], -1)
        reached = nearest(flat, distinct)[0].reshape(len(ends), -1)
        votes = np.array([np.bincount(row, minlength=len(distinct)) for row in reached])
        shares = (votes / (repeats * ends.shape[1]))[:, which.ravel()].astype(np.float32)
        yield shares, lambda ends=ends: squared_distances(ends.mean(1), rows)


def likeliest(plans: Plans, count: int, candidates: int) -> Partners:
    if as_count(count, "count") > candidates:
        raise ValueError(f"`count` is {count}, but there are {candidates} candidates. Lower it.")
    found = []
    for probabilities, distances in plans:
        least = np.partition(probabilities, -count, axis=1)[:, -count, None]
        order = -np.sign(probabilities - least).astype(np.float64)
        if np.any(np.sum(order <= 0, axis=1) > count):
            squares = distances()
            order += squares / (2 * squares.max() + 1e-300)
        rows = np.argpartition(order, count - 1, axis=1)[:, :count]
        keys = [np.take_along_axis(key, rows, axis=1) for key in (order, -probabilities)]
        rows = np.take_along_axis(rows, np.lexsort(keys), axis=1)
        found.append((rows, np.take_along_axis(probabilities, rows, axis=1)))
    return Partners(*map(np.vstack, zip(*found, strict=True)))


def _read_labels(labels: Data, rows: int) -> tuple[Shaped[np.ndarray, " labels"], csr_array]:
    """The distinct labels, and the matrix that says which one each row has."""
    if hasattr(labels, "to_pylist"):  # As an array, Arrow's categories would lose their nulls.
        labels = labels.to_pylist()
    values = np.asarray(labels)
    if values.shape != (rows,):
        raise ValueError(
            f"`labels` has shape {values.shape}. Pass one for each of the {rows} candidates."
        )
    # A list of text and NaN would turn into text alone.
    for row, label in enumerate(np.asarray(labels, object)):
        if is_missing(label):
            raise ValueError(
                f'`labels` has none in row {row}. Drop that candidate, or label it "unknown".'
            )
    try:
        distinct, which = np.unique(values, return_inverse=True)
    except TypeError as error:
        raise ValueError("`labels` mixes text and numbers. Make them all one kind.") from error
    first: dict[object, int] = {}
    spelled = [first.setdefault(label_key(label), k) for k, label in enumerate(distinct)]
    kept, merged = np.unique(spelled, return_inverse=True)
    return distinct[kept], csr_array((np.ones(rows), (np.arange(rows), merged[which])))


def shares_of(plans: Plans, labels: Data, candidates: int) -> LabelShares:
    distinct, members = _read_labels(labels, candidates)
    shares = np.vstack([probabilities @ members for probabilities, _ in plans])
    return LabelShares(distinct, shares.astype(np.float32))
