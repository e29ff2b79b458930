"""Image translation: read pictures, move them to a latent space and back, and score the result.

Images are float32 arrays of shape (n, height, width, channels) with values in [0, 1]. Every
function also takes uint8 arrays, and (n, height, width) for grey images.
"""

from ._alae import ALAEDecoder
from ._autoencoder import ConvAutoencoder
from ._ffhq import LatentSplit, read_ffhq
from ._folders import Folder, FolderPair, read_folder, read_paired_folders
from ._grid import save_grid
from ._metrics import frechet_feature_distance, perceptual_distance, pixel_distance, ssim
from ._resnet import ResNet18

__all__ = [
    "ALAEDecoder",
    "ConvAutoencoder",
    "Folder",
    "FolderPair",
    "LatentSplit",
    "ResNet18",
    "frechet_feature_distance",
    "perceptual_distance",
    "pixel_distance",
    "read_ffhq",
    "read_folder",
    "read_paired_folders",
    "save_grid",
    "ssim",
]
