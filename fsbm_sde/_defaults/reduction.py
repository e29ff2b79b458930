"""Whether wide data is fitted in a few principal components, and in how many."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._arrays import random
from .._arrays.checks import as_count
from .._arrays.types import HostPoints, as_float32
from .._data.keypoints import Keypoints, mapped
from .._reference.subspace import Subspace, lifted, reduced
from .._stats.pca import principal_axes
from .dataset import Dataset
from .mixture import MOST_DIM
from .options import Choice, Choices, Request
from .units import moves_freely
from .warm_start import with_its_subspace

_MOST_COMPONENTS, _MOST_ROWS = 64, 4096
_ABOVE_NOISE = 2.0  # A component's variance on rows left out, over that of the rest.
_MOST_MISMATCH = 0.1  # Of a column's variance outside the components, on average.


def _count_above_noise(x: HostPoints) -> int:
    known, new = x[::2], x[1::2]
    variances = np.mean((new @ principal_axes(known, _MOST_COMPONENTS)) ** 2, axis=0)
    total = np.mean(new**2) * x.shape[1]
    rest = (total - np.cumsum(variances)) / (x.shape[1] - np.arange(1, len(variances) + 1))
    return max(int(np.sum(variances > _ABOVE_NOISE * np.maximum(rest, 1e-6 * total / len(x)))), 1)


def _subspace(
    sets: Sequence[HostPoints], some: Sequence[HostPoints], count: int | None
) -> Subspace:
    """It holds every set's mean, so that no shift is lost, however weak in each column."""
    means = np.array([x.mean(0, dtype=np.float64) for x in sets])
    centre = means.mean(0)
    x = np.vstack(some) - centre
    x = as_float32(x / (np.abs(x).max() or 1))
    shifts = np.linalg.svd(means - centre, full_matrices=False).Vh[: len(sets) - 1].T
    shifts = shifts[:, : _MOST_COMPONENTS if count is None else (count + 1) // 2]
    x = as_float32(x - x @ shifts @ shifts.T)
    more = _count_above_noise(x) if count is None else count - shifts.shape[1]
    basis = np.linalg.qr(np.hstack([shifts, principal_axes(x, more)])).Q
    return Subspace(as_float32(centre), as_float32(basis))


def _mismatch(subspace: Subspace, some: Sequence[HostPoints]) -> float:
    """The squared change of a column's spread outside the subspace, beyond sampling error."""
    details = [x - subspace.mean - lifted(subspace, reduced(subspace, x)) for x in some]
    spreads = np.array([[half.std(0) for half in np.array_split(x, 2)] for x in details])
    changes = np.diff(spreads, axis=0)
    sizes = np.mean(spreads**2, axis=(0, 1)) + 1e-4 * np.vstack(some).var(0) + 1e-30
    return max(float(np.mean(changes[:, 0] * changes[:, 1] / sizes, axis=1).max()), 0.0)


def _obstacle(request: Request, keypoints: Keypoints | None) -> str | None:
    """An option that is written for the user's own columns."""
    faults = {
        "a prior, costs, routes, `periods` or a `sigma` that varies": not moves_freely(
            request, keypoints
        ),
        "a `sigma` for each column": np.ndim(request.sigma) > 0,
        "a `network`": request.network is not None,
        "a `coupling`": request.coupling is not None,
    }
    return next(filter(faults.get, faults), None)


def choose_subspace(
    sets: Sequence[HostPoints], request: Request, keypoints: Keypoints | None, has_pairs: bool
) -> Choice:
    """Pairs teach a map in all the columns, and so keep them unless the user says otherwise."""
    asked = with_its_subspace(request).components
    width = sets[0].shape[1]
    rows = min(map(len, sets))
    if isinstance(asked, Subspace) and len(asked.mean) != width:
        raise ValueError(
            f"The model in `warm_start` has {len(asked.mean)} columns, and these samples {width}. "
            "Pass another, or leave it out."
        )
    if isinstance(asked, Subspace) or asked == "all":
        return Choice(None if asked == "all" else asked, "")
    obstacle = _obstacle(request, keypoints)
    obstacle = "sides of different width" if sets[-1].shape[1] != width else obstacle
    if asked is None and (width <= MOST_DIM or obstacle or has_pairs or rows < _MOST_COMPONENTS):
        return Choice(None, "")
    if obstacle:
        raise ValueError(f"`components` cannot be used with {obstacle}. Leave one of them out.")
    most = min(width, sum(map(len, sets)), _MOST_ROWS) - 1
    if asked is not None and (rows < 4 or as_count(asked, "components") > most):
        raise ValueError(
            f"`components` is {asked}, but these samples allow at most {most * (rows >= 4)}. Lower "
            'it, or pass "all".'
        )
    each = max(_MOST_ROWS // len(sets), 4)
    some = [random.spread_out(x, each) for x in sets]
    subspace = _subspace(sets, some, asked)  # pyright: ignore[reportArgumentType]
    mismatch = _mismatch(subspace, some)
    differ = f"the sides' spreads differ by {mismatch**0.5:.0%}"
    if asked is None and mismatch > _MOST_MISMATCH:
        return Choice(None, f"all {width} columns are kept, since outside a few {differ}")
    return Choice(subspace, f"{describe(subspace)}, where {differ}")


def describe(subspace: Subspace) -> str:
    width, count = subspace.basis.shape
    return (
        f"the {width} columns are fitted and checked in {count} components, and each row keeps "
        "its own detail outside them"
    )


def in_subspace(data: Dataset, choices: Choices) -> tuple[Dataset, Choice]:
    """The data as the fit sees it, and the subspace."""
    known = data.keypoints or data.held_out
    has_pairs = known is not None and data.clones is None
    subspace, reason = choose_subspace(data.samples, choices.request, known, has_pairs)
    if subspace is None:
        return data, Choice(None, reason)

    def inward(x: HostPoints) -> HostPoints:
        return reduced(subspace, x)

    source, target = map(inward, data.samples)
    return data._replace(
        samples=(source, target),
        keypoints=data.keypoints and _among(mapped(data.keypoints, inward), data, (source, target)),
        held_out=data.held_out and mapped(data.held_out, inward),
        clones=data.clones and data.clones._replace(cells=tuple(map(inward, data.clones.cells))),
    ), Choice(subspace, reason or describe(subspace))


def _among(pairs: Keypoints, data: Dataset, samples: tuple[HostPoints, HostPoints]) -> Keypoints:
    """An end that was one of the samples is so still, though products round differently."""
    assert data.keypoints is not None
    paths = np.array(pairs.paths)
    for side in (0, -1):
        rows = {row.tobytes(): k for k, row in enumerate(data.samples[side])}
        for pair, end in enumerate(np.asarray(data.keypoints.paths)[:, side]):
            if (row := rows.get(end.tobytes())) is not None:
                paths[pair, side] = samples[side][row]
    return dataclasses.replace(pairs, paths=paths)
