"""A registration's transform, as an object that can be applied, inverted and saved."""

from dataclasses import dataclass, replace
from pathlib import Path

import nibabel
import numpy as np

from ..errors import UsageError
from ..geometry import Affine, Grid, Warp
from ..io import itk
from ..io.arguments import PathLike
from ..io.headers import read_header
from ..io.images import ImageLike, as_nibabel, source_of
from ..io.itk_composite import write_composite, write_warp
from ..io.places import local
from ..options import require_one_of
from ..progress import Warned
from .carrier import Carrier, is_linear
from .interpolation import INTERPOLATIONS


@dataclass(frozen=True, eq=False, repr=False)
class Transform:
    """It resamples images of the moving scan's space onto the fixed grid, and so maps fixed points to moving points.

    `register_pair` and `Cohort.transform` give one. In a cohort the template is the fixed image.
    """

    _warp: Warp
    _fixed: Grid
    _moving: Grid
    _inverted: bool = False

    @property
    def _grid(self) -> Grid:
        return self._moving if self._inverted else self._fixed

    @property
    def affine(self) -> np.ndarray:
        """The 4 × 4 matrix from fixed points to moving points in RAS millimetres, without any deformation."""
        return (self._warp.affine.inverse() if self._inverted else self._warp.affine).matrix.copy()

    def inverse(self) -> "Transform":
        """The transform in which the fixed and the moving image change places."""
        return replace(self, _inverted=not self._inverted)

    def apply(self, image: ImageLike, labels: bool = False, *, interpolation: str = "linear") -> nibabel.Nifti1Image:
        """Resample an image onto the fixed grid, with one interpolation.

        Parameters
        ----------
        image : path or nibabel image
            A volume or a 4D series in the moving scan's world space, on any grid.
        labels : bool
            Whether it holds ids. Each voxel then takes the nearest, never a blend.
        interpolation : {"linear", "cubic"}

        Returns
        -------
        nibabel.Nifti1Image

        Examples
        --------
        >>> result.transform.inverse().apply("atlas.nii.gz", labels=True).to_filename("atlas_on_scan.nii.gz")
        """
        require_one_of("interpolation", interpolation, INTERPOLATIONS)
        header = read_header(source_of(image, "the image"))
        carrier = Carrier(self._warp, self._moving, self._fixed, self._inverted, Warned(), interpolation)
        volumes = list(carrier.volumes(header, self._grid, labels))
        return as_nibabel(self._grid, np.stack(volumes, -1) if volumes[1:] else volumes[0], like=header)

    def map_points(self, points: np.ndarray) -> np.ndarray:
        """Where points of the fixed image lie in the moving one. Both are of shape (N, 3), in RAS millimetres."""
        columns = np.asarray(points, np.float64).reshape(-1, 3).T
        return (self._warp.inverse_map(columns) if self._inverted else self._warp(columns)).T

    def save(self, path: PathLike) -> Path:
        """Write it for ``antsApplyTransforms -t`` and other ITK tools.

        Parameters
        ----------
        path : path
            With the ending ``.h5``, a composite of the affine and a field around the brain. With ``.nii`` or
            ``.nii.gz``, one field on the whole fixed grid.
        """
        path, warp = local(path), self._warp
        if path.name.lower().endswith((".nii", ".nii.gz")):
            detail_mm = float(warp.residual.grid.spacing[0]) if self._inverted and not is_linear(warp) else np.inf
            grid = itk.field_grid(self._grid, detail_mm)
            itk.write_field(path, warp.field(grid, inverse=self._inverted), self._moving)
        elif path.suffix.lower() != ".h5":
            raise UsageError(f"{path}: the name must end in .h5, .nii or .nii.gz")
        elif is_linear(warp):
            write_composite(path, Affine(self.affine))
        else:
            write_warp(path, warp, inverse=self._inverted)
        return path
