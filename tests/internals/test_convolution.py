import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage

from fsbm_sde.images._convolution import from_torch


@pytest.mark.parametrize(("shape", "stride"), [((2, 2), 1), ((1, 5), 2), ((5, 4), 2)])
def test_maps_smaller_and_larger_than_the_kernel(shape, stride):
    rng = np.random.default_rng(0)
    image, kernel = rng.random(shape, np.float32), rng.random((3, 3))
    output = from_torch(kernel[None, None], stride=stride)(jnp.asarray(image[None, :, :, None]))
    expected = scipy.ndimage.correlate(image, kernel, mode="constant")[::stride, ::stride]
    np.testing.assert_allclose(output[0, :, :, 0], expected, atol=1e-5)
