"""One made-up person in two contrasts, and ways to move a scan."""

from functools import cache

import nibabel
import numpy as np
from phantoms import smooth_noise, subject
from scipy.spatial.transform import Rotation

from learnreg_dist.geometry import Affine, Grid, Image


@cache
def t1(seed=1):
    return subject(seed)[0]


@cache
def t2(seed=1):
    """Its intensities neither rise nor fall with the T1's throughout, and it is shaded."""
    scan = t1(seed)
    values = np.interp(scan.values, [0, 8, 30, 65, 95, 200], [0, 0, 200, 110, 60, 50])
    return Image(scan.grid, values * np.exp(smooth_noise(seed, (1, *scan.grid.shape), 10, 0.15)[0]))


def motion(image, degrees, mm, scales=1.0):
    centre = image.grid.corners().mean(1)
    return Affine.taking(centre, centre + mm, Rotation.from_rotvec(degrees, degrees=True).as_matrix() * scales)


def slab(image, first, end):
    return Image(image.grid.box((0, 0, first), (*image.grid.shape[:2], end - first)), image.values[:, :, first:end])


def thick(image):
    """Each slice is the mean of two."""
    (x, y, z), to_old = image.grid.shape, Affine.taking(np.zeros(3), np.array([0, 0, 0.5]), np.diag([1, 1, 2]))
    values = image.values[:, :, : z // 2 * 2].reshape(x, y, -1, 2).mean(3)
    return Image(Grid(values.shape, (image.grid.to_world @ to_old).matrix), values)


def tissue_points(image):
    return image.grid.points()[:, image.values > 30][:, ::37]


def error_mm(found, truth, image):
    points = tissue_points(image)
    return np.linalg.norm(found(points) - truth(points), axis=0).mean()


def in_memory(image):
    return nibabel.Nifti1Image(image.values, image.grid.voxel_to_world)
