"""Interpolating an image that has gaps."""

import numpy as np
import scipy

from .. import kernels
from ..geometry import Grid, Image
from ..kernels import Positions

INTERPOLATIONS = ("linear", "cubic")


def _cubic(values: np.ndarray, at: Positions) -> np.ndarray:
    from ..kernels.cpu.cubic import sample_cubic

    return sample_cubic(values, at)


def interpolate(image: Image, at: Positions, grid: Grid, interpolation: str = "linear") -> np.ndarray:
    """Values on `grid`, read from the positions `at`. NaN and Inf are never blended with numbers.

    A point keeps a NaN or Inf that is its nearest voxel, and otherwise averages its finite neighbours alone. If the
    image marks its gaps with NaN, what lies beyond it is NaN too; otherwise that is 0.
    """
    finite = np.isfinite(image.values)
    if finite.all():
        return _cubic(image.values, at) if interpolation == "cubic" else image.read_at(at, grid).values
    total, weight = kernels.sample(np.stack([np.where(finite, image.values, 0), finite]), at)
    voxels = kernels.nearest_voxels(image.grid.shape, at)
    nearest = image.values.ravel()[voxels]
    values = np.divide(total, weight, out=nearest, where=np.isfinite(nearest) & (weight > 0))
    if interpolation == "cubic" and finite.any():
        nearest_finite = scipy.ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
        values = np.where(np.isfinite(values), _cubic(image.values[*nearest_finite], at), values)
    values[voxels < 0] = np.nan if np.isnan(image.values).any() else 0
    return values
