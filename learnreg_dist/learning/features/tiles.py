"""What a feature network is shown: an image with its contrast evened out, a tile at a time."""

import numpy as np

from ...geometry import Image
from ..inputs import local_contrast
from ..patches import PatchGrid
from .design import FeatureDesign

_INTERIOR = 36  # voxels along a tile that get features; a tile of this size stays in a processor's cache
_AIR = 0.01
_INTENSITY_SHARE, _CONTRAST_SHARE = 0.9, 0.18


def evened(image: Image) -> Image:
    """Intensity plus normalised local contrast. It stands in for the papers' bias correction and normalisation."""
    return Image(image.grid, _INTENSITY_SHARE * image.values + _CONTRAST_SHARE * local_contrast(image.channels)[0])


def tile_grid(design: FeatureDesign, shape: tuple[int, int, int]) -> PatchGrid:
    margin = design.patch // 2
    return PatchGrid(shape, _INTERIOR + 2 * margin, _INTERIOR, margin)


def tiles_of(design: FeatureDesign, image: Image) -> tuple[np.ndarray, PatchGrid, list[int]]:
    """The volume to cut, the tiles, and those that are not empty. The features of the others are 0."""
    volume, grid = evened(image).channels, tile_grid(design, image.grid.shape)
    return volume, grid, grid.occupied(np.abs(volume[0]) > _AIR) or [0]
