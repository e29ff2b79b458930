"""The latent space for counts and for bounded data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from fsbm_sde.latent import RankLatent


def table(seed, rows=5000):
    """Sparse counts, large counts, shares, a heavy tail far from 0, and a constant."""
    rng = np.random.default_rng(seed)
    counts = [rng.negative_binomial(2, p, rows) for p in (0.8, 0.001)]
    rest = [rng.beta(0.3, 2, rows), 1e9 + rng.lognormal(0, 2, rows), np.full(rows, 0.5)]
    return np.column_stack([*counts, *rest])


@pytest.mark.parametrize("rows", [1, 7, 50_000])
def test_decoding_undoes_encoding(rows):
    x = table(0, rows)
    space = RankLatent.fit(x)
    back = space.decode(space.encode(x))
    assert_array_equal(back[:, [0, 1, 4]], x[:, [0, 1, 4]])
    assert_allclose(back - x.min(0), x - x.min(0), rtol=1e-4, atol=1e-5)


def test_new_rows_come_out_normal_and_normal_latents_come_out_like_the_data():
    x, fresh = table(0), table(1)
    space = RankLatent.fit(x[:1000], x[1000:])
    assert stats.kstest(space.encode(fresh), "norm").statistic.max() < 0.04
    drawn = space.decode(np.random.default_rng(2).normal(size=x.shape))
    levels = np.quantile(fresh, [0.1, 0.5, 0.9], axis=0)[:, None]
    assert_allclose((drawn <= levels).mean(1), (fresh <= levels).mean(1), atol=0.04)


def test_any_latent_decodes_into_range():
    x = table(0)
    decoded = RankLatent.fit(x).decode(100 * np.random.default_rng(0).normal(size=x.shape))
    assert_array_equal([decoded.min(0), decoded.max(0)], [x.min(0), x.max(0)])
    assert_array_equal(decoded[:, :2], decoded[:, :2].round())


def test_columns_are_matched_by_name_and_other_widths_refused():
    frame = pd.DataFrame(table(0, 50), columns=list("abcde"))
    space = RankLatent.fit(frame, frame.iloc[:, ::-1])
    assert_array_equal(space.encode(frame.iloc[:, ::-1]), space.encode(frame.to_numpy()))
    assert_array_equal(space.values[-1], frame.max())
    for call in (space.encode, space.decode):
        with pytest.raises(ValueError, match="dimension 2"):
            call(np.ones((3, 2)))
