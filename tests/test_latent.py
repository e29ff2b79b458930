import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

from fsbm_sde.latent import AbstractLatentSpace, LinearLatent


def decaying(n, features, rank):
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((n, rank)) * 0.8 ** np.arange(rank)[None]
    return scores @ rng.standard_normal((rank, features)) + 5


@pytest.mark.parametrize("features", [30, 2500], ids=["exact", "iterative"])
def test_latents_are_scikit_learns_including_signs(features):
    data = decaying(200, features, 60)
    expected = PCA(6, svd_solver="full").fit_transform(data)
    latents = LinearLatent.fit(data, 6).encode(data)
    assert latents.dtype == np.float32
    np.testing.assert_allclose(latents, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("standardise", [False, True])
@pytest.mark.parametrize("unit_spread", [False, True])
def test_decode_restores_values_and_shape(standardise, unit_spread):
    images = decaying(40, 60, 4).reshape(40, 5, 4, 3)
    space = LinearLatent.fit(images[:30], 4, standardise=standardise, unit_spread=unit_spread)
    np.testing.assert_allclose(space.decode(space.encode(images[30:])), images[30:], atol=1e-4)


def test_unit_spread_divides_by_one_number():
    data = 300 * decaying(100, 12, 12)
    plain = LinearLatent.fit(data, 5).encode(data)
    unit = LinearLatent.fit(data, 5, unit_spread=True).encode(data)
    assert unit.var(0).mean() == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(unit, plain / np.sqrt(plain.var(0).mean()), atol=1e-4)


def test_standardising_ignores_units_offsets_and_constant_columns():
    data = decaying(100, 4, 4)
    awkward = np.column_stack([data * [[1e-6, 1, 1e6, 1]] + [[0, 1e9, 0, 0]], np.full(100, 0.1)])
    space = LinearLatent.fit(pd.DataFrame(awkward), 3, standardise=True)
    expected = LinearLatent.fit(data, 3, standardise=True).encode(data)
    np.testing.assert_allclose(space.encode(awkward), expected, atol=1e-4)
    np.testing.assert_allclose(space.decode(expected)[:, 4], 0.1, atol=1e-6)


def test_many_rows_are_not_copied_as_floats():
    pixels = np.random.default_rng(0).integers(0, 256, (1_000_000, 8, 8), np.uint8)
    tracemalloc.start()
    space = LinearLatent.fit(pixels, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * pixels.size
    np.testing.assert_allclose(space.decode([[0, 0]])[0], pixels.mean(0), rtol=1e-5)


@pytest.mark.parametrize(
    ("data", "dim", "message"),
    [
        (decaying(10, 20, 20), 10, "at most 9"),
        (decaying(50, 3, 3), 4, "at most 3"),
        (decaying(50, 20, 2), 3, "only 2 directions"),
        (decaying(50, 2100, 2), 3, "only 2 directions"),
        (np.ones((5, 3)), 1, "only 0 directions"),
        (np.array([[0.0, 1.0], [np.nan, 2.0]]), 1, "NaN in row 1"),
        (decaying(10, 3, 3), 0, "`dim` is 0"),
    ],
)
def test_fit_refuses(data, dim, message):
    with pytest.raises(ValueError, match=message):
        LinearLatent.fit(data, dim)


def test_other_shapes_are_refused():
    space = LinearLatent.fit(decaying(20, 6, 6).reshape(20, 2, 3), 2)
    with pytest.raises(ValueError, match=r"fitted to shape \(2, 3\)"):
        space.encode(np.zeros((4, 3, 2)))
    with pytest.raises(ValueError, match="dimension 3"):
        space.decode(np.zeros((4, 3)))


def test_a_latent_space_needs_both_methods():
    class EncoderOnly(AbstractLatentSpace):
        def encode(self, data):
            return data

    with pytest.raises(TypeError, match="decode"):
        EncoderOnly()  # pyright: ignore[reportAbstractUsage]


def test_a_frame_with_its_columns_in_another_order_is_matched_by_name():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 3)), columns=["a", "b", "c"])
    space = LinearLatent.fit(frame, 2)
    np.testing.assert_allclose(space.encode(frame), space.encode(frame.to_numpy()), atol=1e-6)
    np.testing.assert_allclose(space.encode(frame[["b", "a", "c"]]), space.encode(frame), atol=1e-6)
