"""Dense features, a tile at a time."""

import numpy as np

from ...geometry import Image
from ..patches import PatchGrid
from .design import FeatureDesign

_INTERIOR = 36  # voxels along a tile that get features; a tile of this size stays in a processor's cache
_AIR = 0.01


def tile_grid(design: FeatureDesign, shape: tuple[int, int, int]) -> PatchGrid:
    margin = design.patch // 2
    return PatchGrid(shape, _INTERIOR + 2 * margin, _INTERIOR, margin)


def tiles_of(design: FeatureDesign, image: Image) -> tuple[np.ndarray, PatchGrid, list[int]]:
    """The volume to cut, the tiles, and those that are not empty. The features of the others are 0."""
    grid = tile_grid(design, image.grid.shape)
    return image.channels, grid, grid.occupied(image.values > _AIR) or [0]
