"""Grids, images and transforms. Space is RAS millimetres, and points have the shape (3, ...)."""

from .affine import Affine
from .displacement import Displacement, compose
from .grid import Grid
from .image import Image, LabelMap
from .warp import Warp

__all__ = ["Affine", "Displacement", "Grid", "Image", "LabelMap", "Warp", "compose"]
