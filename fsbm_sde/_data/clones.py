"""Cells that share a label descend from one cell, though nobody knows which begat which."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import random
from .._arrays.types import Data, HostPoints, Indices, as_float32
from .ids import missing_cells, read_ids


def _labels(given: Data, name: str, rows: int) -> np.ndarray:
    values = np.asarray(given.to_pylist() if hasattr(given, "to_pylist") else given, object)
    if values.shape != (rows,):
        raise ValueError(
            f"`{name}` has shape {values.shape}. Pass a label for each of the {rows} rows, and "
            "None for a row that has no clone."
        )
    return values


def _has_clone(labels: np.ndarray) -> np.ndarray:
    missing = missing_cells(labels)
    is_none = [
        label < 0 if isinstance(label, numbers.Real) else label == "-1"
        for label in np.where(missing, 0, labels)
    ]
    return ~(missing | is_none)


class Clones(NamedTuple):
    """For each snapshot, the cells that have a clone, and the number of each one's."""

    cells: tuple[HostPoints, ...]
    ids: tuple[Indices, ...]

    @classmethod
    def read(cls, samples: Sequence[HostPoints], labels: Sequence[Data]) -> "Clones":
        columns = [_labels(labels[k], f"clones[{k}]", len(x)) for k, x in enumerate(samples)]
        masks = list(map(_has_clone, columns))
        known = np.concatenate([column[mask] for column, mask in zip(columns, masks, strict=True)])
        ids = np.split(
            read_ids(known, "`clones`")[1], np.cumsum([mask.sum() for mask in masks])[:-1]
        )
        cells = (as_float32(x[mask]) for x, mask in zip(samples, masks, strict=True))
        return cls(tuple(cells), tuple(ids))

    def tracks(self) -> Float[np.ndarray, "tracks snapshots dim"]:
        """Each clone's cells, joined at random so that none counts twice; NaN for a lack."""
        keys = random.stream(random.fixed_key())
        count = np.concatenate(self.ids).max(initial=-1) + 1
        sizes = np.array([np.bincount(ids, minlength=count) for ids in self.ids])
        lines = np.sort(sizes, axis=0)[-2]  # A track is seen twice or more.
        tracks = np.full((lines.sum(), len(sizes), self.cells[0].shape[1]), np.nan, np.float32)
        for snapshot, (cells, ids) in enumerate(zip(self.cells, self.ids, strict=True)):
            order = np.lexsort((random.uniform(next(keys), len(ids)), ids))
            clone = ids[order]
            place = np.arange(len(ids)) - clone.searchsorted(clone)
            used = place < lines[clone]
            tracks[(np.cumsum(lines) - lines)[clone[used]] + place[used], snapshot] = cells[
                order[used]
            ]
        return tracks

    def of_leg(self, leg: int) -> "Clones":
        """Those that are seen at both of its ends, numbered anew."""
        shared = np.intersect1d(self.ids[leg], self.ids[leg + 1])
        masks = {k: np.isin(self.ids[k], shared) for k in (leg, leg + 1)}
        return Clones(
            tuple(self.cells[k][mask] for k, mask in masks.items()),
            tuple(shared.searchsorted(self.ids[k][mask]) for k, mask in masks.items()),
        )
