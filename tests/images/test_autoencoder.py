import jax
import jax.random as jr
import numpy as np
import pytest

from fsbm_sde.images import ConvAutoencoder


def blobs(n, seed):
    """Blobs at random places, in colour images whose sides are odd and unequal."""
    y, x = np.random.default_rng(seed).uniform(2, 7, (2, n, 1, 1, 1))
    rows, columns = np.mgrid[:9, :17].reshape(2, 1, 9, 17, 1)
    return np.exp(-((rows - y) ** 2 + (columns - 2 * x) ** 2) / 8) * [[[[1.0, 0.5, 0.2]]]]


@pytest.fixture(scope="module")
def space():
    return ConvAutoencoder.fit(blobs(200, 0), 4, key=jr.key(0), steps=250, batch_size=16, width=8)


def test_rebuilds_held_out_images(space):
    images = blobs(70, 1)
    rebuilt = space.decode(space.encode(images))
    assert rebuilt.shape == images.shape
    assert rebuilt.dtype == np.float32
    assert ((rebuilt - images) ** 2).mean() < 0.15 * images.var(0).mean()


def test_latents_have_unit_spread(space):
    latents = space.encode(blobs(200, 0))
    np.testing.assert_allclose(latents.mean(0), 0, atol=1e-4)
    assert latents.var(0).mean() == pytest.approx(1, abs=1e-4)


def test_a_latent_depends_on_neither_the_batch_nor_the_dtype(space):
    pixels = np.round(255 * blobs(70, 1)).astype(np.uint8)
    np.testing.assert_allclose(
        space.encode(pixels)[-1:], space.encode(pixels[-1:] / 255), atol=1e-5
    )


def test_trains_in_float32_under_x64():
    images = np.random.default_rng(0).random((3, 2, 5))
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        space = ConvAutoencoder.fit(images, 2, key=jr.key(0), steps=1, width=2)
        latents = space.encode(images)
        assert latents.dtype == space.decode(latents).dtype == np.float32


def test_refusals(space):
    with pytest.raises(ValueError, match=r"fitted to shape \(9, 17, 3\)"):
        space.encode(np.zeros((2, 9, 9, 3)))
    with pytest.raises(ValueError, match="dimension 5"):
        space.decode(np.zeros((2, 5)))
    with pytest.raises(ValueError, match="one distinct image"):
        ConvAutoencoder.fit(np.zeros((5, 8, 8, 1)), 2, key=jr.key(0))
