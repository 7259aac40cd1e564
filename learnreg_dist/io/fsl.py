"""Transforms as FLIRT and FNIRT keep them: between the two images' voxel coordinates, scaled to millimetres."""

import numpy as np

from ..geometry import Affine, Displacement, Grid, Warp
from ..geometry.displacement import to_steps
from .places import Place
from .volumes import FIELD_STEP_MM, whole_or_absent, write_nifti

_FNIRT_DISPLACEMENT_INTENT = 2006


def world_to_fsl(grid: Grid) -> Affine:
    """FSL flips the first axis of an image whose voxel-to-world matrix has a positive determinant."""
    voxel_to_fsl = np.diag([*grid.spacing, 1])
    if np.linalg.det(grid.to_world.linear) > 0:
        voxel_to_fsl[0] = -grid.spacing[0], 0, 0, grid.spacing[0] * (grid.shape[0] - 1)
    return Affine(voxel_to_fsl) @ grid.to_world.inverse()


def field_grid(fixed: Grid, detail_mm: float = np.inf) -> Grid:
    """`applywarp` takes a field on the reference's own grid."""
    return fixed


def write_field(path: Place, fixed_to_moving: Displacement, moving: Grid, *, space: str | None = None) -> None:
    """A relative field, for `applywarp --rel`. It holds the affine too, so needs no `--premat`."""
    fixed = fixed_to_moving.grid
    to_fsl = world_to_fsl(fixed)
    grid = Grid(fixed.shape, (to_fsl @ fixed.to_world).matrix)
    in_fsl = Displacement(grid, np.tensordot(to_fsl.linear.astype(np.float32), fixed_to_moving.vectors, 1))
    relative = Warp(world_to_fsl(moving) @ to_fsl.inverse(), in_fsl).field(grid)
    vectors = np.moveaxis(to_steps(relative.vectors, FIELD_STEP_MM), 0, -1)
    write_nifti(path, fixed, vectors, intent=_FNIRT_DISPLACEMENT_INTENT, space=space)


def write_affine(path: Place, fixed_to_moving: Affine, fixed: Grid, moving: Grid) -> None:
    """A FLIRT matrix, which runs the other way: from the moving image to the reference."""
    with whole_or_absent(path) as partial:
        flirt = world_to_fsl(fixed) @ fixed_to_moving.inverse() @ world_to_fsl(moving).inverse()
        np.savetxt(partial, flirt.matrix, fmt="%.10f")
