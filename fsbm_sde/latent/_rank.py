"""Each column's ranks as a latent space, for counts and for bounded or skewed data."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from .._arrays import random
from .._arrays.checks import check_same_dim
from .._arrays.columns import Columns, as_matched, column_names, in_order, leading_names
from .._arrays.convert import as_matrix, as_model_input
from .._arrays.types import Data, HostPoints
from ._base import AbstractLatentSpace

_MOST_LEVELS = 2048

_Column = Float[np.ndarray, " _rows"]


class RankLatent(AbstractLatentSpace):
    """Makes each column standard normal, by its ranks. Make one with `RankLatent.fit`.

    Decoded values never leave the range that the fit saw, and counts decode to whole numbers. A
    new value beyond that range encodes as its nearest end.

    Attributes:
        scores: Rising normal scores.
        values: Each column's value at each score.
        whole: Which columns hold only whole numbers.
        columns: The column names, if the space was fitted to a frame.
    """

    scores: Float[np.ndarray, " levels"]
    values: Float[np.ndarray, "levels dim"]
    whole: Bool[np.ndarray, " dim"]
    columns: Columns = eqx.field(static=True, default=None)

    @classmethod
    def fit(cls, data: Data, *more: Data) -> "RankLatent":
        """Ranks the rows of one table, or of several together."""
        tables = {"data": data} | {f"more[{i}]": table for i, table in enumerate(more)}
        sets = as_matched(**tables)
        check_same_dim(**sets)
        ordered = np.sort(np.vstack(list(sets.values())), axis=0).astype(np.float64)
        scores = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        # Even in the score, so that thinning spares the tails.
        kept = np.unique(scores.searchsorted(np.linspace(scores[0], scores[-1], _MOST_LEVELS)))
        names = leading_names(tables.values())
        return cls(scores[kept], ordered[kept], (ordered == ordered.round()).all(0), names)

    def encode(self, data: Data) -> HostPoints:
        """Float32 normal scores. Equal values are spread at random over their ranks.

        That takes a fixed seed: one table always has the same latents, but a row alone has others.
        """
        x = in_order(as_matrix(data, "data"), column_names(data), self.columns, "data", "the space")
        as_model_input(x[:1], "data", len(self.whole))
        lots = random.uniform(random.fixed_key(), x.shape)
        columns = map(self._scores, x.T, self.values.T, lots.T)
        return np.stack(list(columns), axis=1).astype(np.float32)

    def _scores(self, x: _Column, values: _Column, lots: _Column) -> _Column:
        x = x.astype(np.float64).clip(values[0], values[-1])
        first, last = values.searchsorted(x), values.searchsorted(x, side="right") - 1
        low, high = ndtr(self.scores[first]), ndtr(self.scores[last])
        tied = ndtri(low + lots * (high - low))
        return np.where(last > first, tied, np.interp(x, values, self.scores))

    def decode(self, latents: Data) -> HostPoints:
        """Float64 rows in the data's own units."""
        z = np.asarray(as_model_input(latents, "latents", len(self.whole)))
        columns = zip(z.T, self.values.T, strict=True)
        x = np.stack([np.interp(scores, self.scores, values) for scores, values in columns], axis=1)
        return np.where(self.whole, x.round(), x)
