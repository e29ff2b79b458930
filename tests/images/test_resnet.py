import huggingface_hub
import jax
import numpy as np
import pytest
import safetensors.numpy
import skimage.data

from fsbm_sde.images import ResNet18, perceptual_distance

IMAGENET_CATS, IMAGENET_ESPRESSO = range(281, 286), 967


@pytest.fixture(scope="module")
def weights_file():
    return huggingface_hub.hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")


@pytest.mark.slow
def test_the_published_classifier_recognises_the_pooled_features(weights_file):
    photos = np.stack([skimage.data.chelsea()[:, 75:375], skimage.data.coffee()[30:330, 150:450]])
    weights = safetensors.numpy.load_file(weights_file)
    logits = ResNet18.load(size=224).pooled(photos) @ weights["fc.weight"].T + weights["fc.bias"]
    cat, coffee = logits.argmax(1)
    assert cat in IMAGENET_CATS
    assert coffee == IMAGENET_ESPRESSO


@pytest.mark.slow
def test_a_shifted_grey_picture_is_nearer_than_another_picture(weights_file):
    cat, coffee = skimage.data.chelsea()[..., 1], skimage.data.coffee()[..., 1]
    x = np.stack([cat[:256:4, 100:356:4]] * 2)
    y = np.stack([cat[2:258:4, 102:358:4], coffee[:256:4, 100:356:4]])
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        near, far = perceptual_distance(x, y, ResNet18.load(weights_file).layers)
    assert 0 < near < far / 2


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "other.safetensors"
    safetensors.numpy.save_file({"weight": np.ones(3)}, path)
    with pytest.raises(ValueError, match="does not hold ResNet-18 weights"):
        ResNet18.load(path)
