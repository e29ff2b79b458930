"""Single cells in an AnnData: snapshots and clones in; fates, growth and transitions out.

It needs the `cells` extra. Nothing here changes the AnnData but `Cells.write`.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.sparse import csr_matrix

from ._arrays import random
from ._arrays.checks import as_count, as_key, import_extra
from ._arrays.types import Indices
from ._data.keypoints import Keypoints
from ._data.labelled_times import as_text, read_labelled_times
from ._diagnostics.history import History
from ._model.descendants import fate_plans
from ._model.snapshots import SnapshotModel
from ._series.fit import fit_snapshots

__all__ = ["Cells"]

_MOST_TIMES = 100


def _chosen(option: str, name: str | None, choices: list[str]) -> str:
    if name not in choices:
        problem = f"Pass `{option}`" if name is None else f"There is no {name!r} for `{option}`"
        raise ValueError(f"{problem}. Choose from {choices}.")
    return str(name)


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """The cells of an AnnData, as a series of snapshots. Make one with `Cells.of`.

    Attributes:
        adata: The AnnData itself, and not a copy.
        times: Each cell's. It is NaN for one without a time, which is left out of everything.
        embedding: Each cell's position.
        clone: The name of the column of clones, or None.
    """

    adata: Any
    times: Float[np.ndarray, " cells"]
    embedding: Float[np.ndarray, "cells dim"]
    clone: str | None = None

    @classmethod
    def of(
        cls,
        adata: Any,
        time: str,
        embedding: str,
        *,
        clone: str | None = None,
        times: Mapping[str, float] | None = None,
    ) -> "Cells":
        """Reads and checks the cells.

        Args:
            adata: An AnnData.
            time: The column of `.obs` with each cell's time: numbers, dates (which become days
                since the first), or labels that differ only in a number, such as "day 2".
            embedding: Its name in `.obsm`, such as "X_pca"; or "X" for the genes themselves, which
                should be normalised and logged.
            clone: The column of `.obs` with each cell's clone, as for `Keypoints.from_clones`.
            times: The number of each label of `time`, for labels such as "8h" and "2d".
        """
        if not (hasattr(adata, "obs") and hasattr(adata, "obsm")):
            raise ValueError(f"`adata` is a {type(adata).__name__}. Pass an AnnData.")
        columns, arrays = list(adata.obs.columns), [*adata.obsm, *["X"] * (adata.X is not None)]
        clock = read_labelled_times(adata.obs[_chosen("time", time, columns)], times)
        is_own = _chosen("embedding", embedding, arrays) in adata.obsm
        values = adata.obsm[embedding] if is_own else adata.X[:]
        values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
        if not 2 <= (count := len(np.unique(clock[np.isfinite(clock)]))) <= _MOST_TIMES:
            raise ValueError(
                f"The cells have {count} distinct times, and 2 to {_MOST_TIMES} are needed. Name "
                "the column of the snapshots' times, or cut a continuous time into a few bins."
            )
        if values.dtype.kind not in "biuf" or values.ndim != 2:
            raise ValueError(
                f"The embedding {embedding!r} is no matrix of numbers. Choose another."
            )
        if (bad := np.isfinite(clock) & ~np.isfinite(values).all(1)).any():
            raise ValueError(
                f"Cell {str(adata.obs_names[bad.argmax()])!r} has a missing value in its embedding "
                f"(cells like it: {bad.sum()}). Drop such cells."
            )
        return cls(
            adata, clock, values, None if clone is None else _chosen("clone", clone, columns)
        )

    def at(self, time: float) -> Float[np.ndarray, "n dim"]:
        """The positions of the cells of one snapshot."""
        return self.embedding[self._rows(time)]

    def fit(
        self, *, key: PRNGKeyArray, leave_out: float | None = None, **options: Any
    ) -> tuple[SnapshotModel, History]:
        """Calls `fit_snapshots` with the snapshots, any clones, and these options of its own.

        The snapshot at the time `leave_out` is not used, so that it can test the model.
        """
        is_used = np.isfinite(self.times)
        if leave_out is not None:
            is_used[self._rows(leave_out)] = False
        times, keypoints = np.unique(self.times[is_used]), None
        snapshots = list(map(self.at, times))
        if self.clone is not None:
            clones = np.asarray(self.adata.obs[self.clone].astype(object))
            keypoints = Keypoints.from_clones(snapshots, [clones[self._rows(t)] for t in times])
        return fit_snapshots(snapshots, times, keypoints, key=key, **options)

    def fates(
        self, model: SnapshotModel, labels: str, *, key: PRNGKeyArray, draws: int = 64
    ) -> Any:
        """A pandas frame of how each cell's descendants divide among the last snapshot's labels.

        `labels` names a column of `.obs`. Cells at a time that the model lacks get NaN.
        """
        pd = import_extra("pandas", "cells")
        last, names = model.times[-1], self._labels(labels)[self._rows(model.times[-1])]
        fates = np.unique(names)
        shares = np.full((len(self.times), len(fates)), np.nan, np.float32)
        shares[self._rows(last)] = names[:, None] == fates
        for leg, time in enumerate(model.times[:-1]):
            options = {"start": time, "draws": draws, "key": jr.fold_in(as_key(key), leg)}
            found = model.label_shares(
                self.at(time), self.at(last), fates.searchsorted(names), **options
            )
            shares[self._rows(time)] = found.shares
        return pd.DataFrame(shares, self.adata.obs_names, fates)

    def write(
        self, model: SnapshotModel, labels: str, *, key: PRNGKeyArray, draws: int = 64
    ) -> None:
        """Puts the `fates` in `.obsm["fsbm_fates"]`, and the likeliest in `.obs["fsbm_fate"]`.

        If the model learned growth, each cell's rate goes to `.obs["fsbm_growth"]`.
        """
        fates = self.fates(model, labels, key=key, draws=draws)
        rates = np.full(len(self.times), np.nan)
        likeliest = fates.fillna(0).idxmax(axis=1).where(fates.notna().all(axis=1))
        self.adata.obsm["fsbm_fates"] = fates
        self.adata.obs["fsbm_fate"] = likeliest.astype("category").array
        if model.growth is None:  # An earlier model's would pass for this one's.
            self.adata.obs.drop(columns="fsbm_growth", errors="ignore", inplace=True)
            return
        for time in model.times:
            rates[self._rows(time)] = model.growth_rate(self.at(time), time)
        self.adata.obs["fsbm_growth"] = rates

    def transitions(
        self,
        model: SnapshotModel,
        labels: str,
        start: float,
        end: float,
        *,
        key: PRNGKeyArray,
        draws: int = 64,
    ) -> Any:
        """A pandas frame of the mean fates at `end` of each type of cell at `start`.

        Each row sums to one. If `end` is the earlier time, it gives each type's ancestors.
        """
        pd = import_extra("pandas", "cells")
        before, after = (self._labels(labels)[self._rows(time)] for time in (start, end))
        span: dict[str, Any] = {"start": start, "end": end}
        found = model.label_shares(
            self.at(start), self.at(end), after, key=key, draws=draws, **span
        )
        return pd.DataFrame(found.shares, columns=found.labels).groupby(before).mean()

    def transition_matrix(
        self, model: SnapshotModel, *, key: PRNGKeyArray, draws: int = 64
    ) -> csr_matrix:
        """From each cell to at most `draws` of the next snapshot's, with rows that sum to one.

        The cells of the last snapshot stay where they are. CellRank takes the matrix as
        `PrecomputedKernel(matrix, adata=adata)`. Every cell must be at one of the model's times.
        """
        if (unfitted := ~np.isin(self.times, model.times)).any():
            raise ValueError(
                f"{unfitted.sum()} cells are at none of the model's times, and would have no "
                "transitions. Make `Cells` of an AnnData without them."
            )
        draws, keys, count = as_count(draws, "draws"), random.stream(as_key(key)), len(self.times)
        reached = np.arange(count)[:, None].repeat(draws, axis=1)
        for leg, (start, end) in enumerate(zip(model.times, model.times[1:], strict=False)):
            starts = model._starts(self.at(start), None, start, "forward")
            plans, _ = fate_plans(model, starts, self.at(end), draws, (leg, leg + 1), key)
            chosen = np.vstack([random.resampled(next(keys), shares, draws) for shares, _ in plans])
            reached[self._rows(start)] = self._rows(end)[chosen]
        entries = (np.arange(count).repeat(draws), reached.ravel())
        return csr_matrix((np.full(reached.size, 1 / draws), entries), shape=(count, count))

    def _rows(self, time: float) -> Indices:
        if not len(rows := np.flatnonzero(self.times == time)):
            known = np.unique(self.times[np.isfinite(self.times)]).tolist()
            raise ValueError(f"No cell has the time {time}. Choose from {known}.")
        return rows

    def _labels(self, name: str) -> np.ndarray:
        labels = as_text(self.adata.obs[_chosen("labels", name, list(self.adata.obs.columns))])
        return np.where(labels == "", "unlabelled", labels)
