"""Transforms as ITK and ANTs keep them: in LPS millimetres, from fixed points to moving points."""

import numpy as np

from ..geometry import Affine, Displacement, Grid
from ..geometry.displacement import to_steps
from .places import Place
from .volumes import FIELD_STEP_MM, whole_or_absent, write_nifti

_VECTOR_INTENT = 1007
_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)


def field_grid(fixed: Grid, detail_mm: float = np.inf) -> Grid:
    """The grid itself, with voxels divided where they are too large for a field with detail of this size.

    ITK cannot hold a sheared grid, so that gives way to the nearest square-cornered one that covers it.
    """
    parts = np.clip(np.ceil(fixed.spacing / detail_mm - 0.25), 1, None)
    fixed = fixed.with_spacing(fixed.spacing / parts)
    axes = fixed.to_world.linear / fixed.spacing
    if np.abs(axes.T @ axes - np.eye(3)).max() < 1e-5:
        return fixed
    left, _, right = np.linalg.svd(axes)
    square = Grid(
        fixed.shape, Affine.taking(np.zeros(3), fixed.voxel_to_world[:3, 3], left @ right * fixed.spacing).matrix
    )
    corners = square.to_world.inverse()(fixed.corners())
    first, last = np.floor(corners.min(1) + 0.01), np.ceil(corners.max(1) - 0.01)
    return square.box(first, last - first + 1)


def write_field(path: Place, fixed_to_moving: Displacement, moving: Grid, *, space: str | None = None) -> None:
    vectors = np.moveaxis(to_steps(fixed_to_moving.vectors * _RAS_TO_LPS.reshape(3, 1, 1, 1), FIELD_STEP_MM), 0, -1)
    write_nifti(path, fixed_to_moving.grid, vectors[:, :, :, None], intent=_VECTOR_INTENT, space=space)


def write_affine(path: Place, fixed_to_moving: Affine, fixed: Grid, moving: Grid) -> None:
    """A MATLAB v4 file, with the centre of rotation at the origin."""
    from scipy.io import savemat  # slow to import

    flip = Affine(np.diag([*_RAS_TO_LPS, 1]))
    lps = flip @ fixed_to_moving @ flip
    parameters = np.concatenate([lps.linear.ravel(), lps.matrix[:3, 3]])
    with whole_or_absent(path) as partial:
        savemat(partial, {"AffineTransform_double_3_3": parameters[:, None], "fixed": np.zeros((3, 1))}, format="4")
