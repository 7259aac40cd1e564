"""A whole registration: a deformation, then an affine."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .affine import Affine
from .displacement import Displacement
from .grid import Grid
from .image import Image, LabelMap

Volume = TypeVar("Volume", Image, LabelMap)


@dataclass(frozen=True, eq=False)
class Warp:
    """The map x -> affine(x + residual(x)), from template points to subject points."""

    affine: Affine
    residual: Displacement

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.affine(self.residual(points))

    def inverse_map(self, points: np.ndarray) -> np.ndarray:
        """The template points that map to these subject points."""
        return self.residual.inverse_map(self.affine.inverse()(points))

    def resample(self, volume: Volume, grid: Grid) -> Volume:
        """A subject's image or labels on a grid in template space, with one interpolation."""
        return volume.read_at(volume.grid.locate(grid, self.affine, self.residual.resampled(grid).vectors), grid)

    def field(self, grid: Grid, *, inverse: bool = False) -> Displacement:
        """The whole map as one displacement on a template grid, or its inverse on a subject grid."""
        affine = self.affine.inverse() if inverse else self.affine
        if inverse:
            vectors = self.residual.inverse(Grid(grid.shape, (affine @ grid.to_world).matrix)).vectors
        else:
            vectors = np.tensordot(affine.linear.astype(np.float32), self.residual.resampled(grid).vectors, 1)
        moves = ((affine.matrix - np.eye(4)) @ grid.voxel_to_world)[:3]  # the affine's own, by voxel index
        first = np.tensordot(moves[:, 1:3], np.indices(grid.shape[1:]), 1) + moves[:, 3, None, None]
        for plane in range(grid.shape[0]):
            vectors[:, plane] += first + plane * moves[:, 0, None, None]
        return Displacement(grid, vectors)

    def jacobian_determinant(self, grid: Grid, averaged_mm: float | None = None) -> np.ndarray:
        """Subject volume per unit of template volume, on a template grid. `averaged_mm` is for large voxels."""
        residual = Image(self.residual.grid, self.residual.jacobian_determinant() - 1)
        residual = (residual.blurred_for(averaged_mm) if averaged_mm else residual).resampled(grid)
        return (residual.values + 1) * np.float32(np.linalg.det(self.affine.linear))
