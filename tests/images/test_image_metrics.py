import numpy as np
import pytest

from fsbm_sde.images import frechet_feature_distance, perceptual_distance, pixel_distance, ssim

PIXELS = np.random.default_rng(0).integers(0, 128, (70, 8, 8, 3), np.uint8)


def test_pixel_distance_is_on_the_unit_scale_for_any_dtype():
    np.testing.assert_allclose(pixel_distance(np.zeros((2, 5, 5)), np.ones((2, 5, 5))), [5, 5])
    assert pixel_distance(PIXELS, PIXELS / 255).max() < 1e-6
    assert pixel_distance(list(PIXELS), PIXELS).max() == 0


def test_ssim_of_flat_images_is_the_luminance_term():
    x, y = np.full((2, 8, 8, 1), 0.2), np.full((2, 8, 8, 1), 0.2)
    y[1] = 0.4
    np.testing.assert_allclose(ssim(x, y), [1, 0.1601 / 0.2001], atol=1e-3)


def test_perceptual_distance_sees_direction_and_averages_layers():
    red, green = np.zeros((2, 70, 4, 4, 3))
    red[..., 0], green[..., 1] = 0.9, 0.1
    np.testing.assert_allclose(perceptual_distance(red, red / 3, lambda x: x), 0, atol=1e-6)
    distances = perceptual_distance(red, green, lambda x: [x, np.zeros((len(x), 5))])
    np.testing.assert_allclose(distances, np.ones(70), atol=1e-6)


def test_frechet_distance_of_a_shift_is_its_squared_length():
    distance = frechet_feature_distance(PIXELS, PIXELS[::-1] + 51, lambda x: x[:, 0, 0])
    assert distance == pytest.approx(3 * 0.2**2, abs=1e-5)


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (PIXELS.astype(float), "values from 0 to 127"),
        (PIXELS / 255 - 0.5, "values from -0.5"),
        (np.moveaxis(PIXELS, -1, 1), "moveaxis"),
        (PIXELS[0], "single image"),
        (PIXELS[:1], "batches of one shape"),
        (np.full(PIXELS.shape, np.nan), "NaN"),
    ],
)
def test_unfit_images_are_refused(images, message):
    with pytest.raises(ValueError, match=message):
        pixel_distance(images, PIXELS)


def test_unfit_features_and_windows_are_refused():
    with pytest.raises(ValueError, match="Pool over positions"):
        frechet_feature_distance(PIXELS, PIXELS, lambda x: x)
    with pytest.raises(ValueError, match="for 64 images"):
        perceptual_distance(PIXELS, PIXELS, lambda x: x[0])
    with pytest.raises(ValueError, match="7×7 window"):
        ssim(PIXELS[:, :5], PIXELS[:, :5])
