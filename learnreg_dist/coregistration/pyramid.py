"""A scan at the resolutions of a coregistration, and where it has data."""

from functools import cached_property
from itertools import product

import numpy as np

from .. import kernels
from ..geometry import Affine, Grid, Image
from ..preprocessing.preparation import foreground_box, normalised

FOREGROUND = 0.1

_BLUR = 0.45  # Gaussian sigma, as a share of the voxel size that it imitates
_SPACINGS_MM = 1.4, 2.0, 4.0, 8.0  # for an adult's brain, or anything larger
_BRAIN_MM3 = 1.2e6
_MARGIN_MM = 10.1  # no whole number of usual voxels, where a header's rounding would move the box
_LEAST_FILLED_FACES = 0.3


def _reduced(image: Image, spacing_mm: float) -> Image:
    """With voxels of at least this size, which all lie in the field of view. Thick slices stay where they are."""
    factor = np.where(spacing_mm > 1.1 * image.grid.spacing, spacing_mm / image.grid.spacing, 1)
    if (factor == 1).all():
        return image
    last = np.array(image.grid.shape) - 1
    steps = np.floor(last / factor + 1e-3)
    to_old = Affine.taking(steps / 2, last / 2, np.diag(factor))
    grid = Grid(tuple(steps + 1), (image.grid.to_world @ to_old).matrix)
    return Image(
        grid, kernels.sample(kernels.smooth(image.values, _BLUR * np.sqrt(factor**2 - 1)), image.grid.locate(grid))
    )


def _has_data(values: np.ndarray) -> np.ndarray:
    """False on the one value with which skull stripping, defacing or resampling has filled a scan."""
    faces = np.concatenate([values[[0, -1]].ravel(), values[:, [0, -1]].ravel(), values[:, :, [0, -1]].ravel()])
    levels, counts = np.unique(faces[::7], return_counts=True)
    return values != (levels[counts.argmax()] if counts.max() > _LEAST_FILLED_FACES * counts.sum() else np.nan)


class Pyramid:
    """Each level has two channels: the intensity, with bright tissue near 1, and the share of a voxel that has data."""

    def __init__(self, scan: Image) -> None:
        scan = scan.to_ras()  # no result may depend on a file's order of axes. Reversed, most need no transposing
        scan = Image(Grid(scan.grid.shape[::-1], scan.grid.voxel_to_world[:, [2, 1, 0, 3]]), scan.values.T)
        image = normalised(scan)
        box = scan.grid.to_world.inverse()(foreground_box(image, _MARGIN_MM).corners()).round().astype(int)
        first, end = box.min(1).clip(0), np.minimum(box.max(1) + 1, scan.grid.shape)
        part = tuple(map(slice, first, end))
        self.grid = scan.grid.box(first, end - first)
        self._levels = {0.0: Image(self.grid, np.stack([image.values[part], _has_data(scan.values)[part]]))}
        self._blurred: dict[tuple[float, ...], Image] = {}
        self.voxel_mm3 = abs(float(np.linalg.det(self.grid.to_world.linear)))

    @property
    def image(self) -> Image:
        return Image(self.grid, self._levels[0].values[0])

    @cached_property
    def tissue_mm3(self) -> float:
        return np.count_nonzero(self._levels[0].values[0] > FOREGROUND) * self.voxel_mm3

    def at(self, spacing_mm: float) -> Image:
        """It is made from the coarsest finer level that there is, so ask for the finest first."""
        if spacing_mm not in self._levels:
            finer = max(each for each in self._levels if each < spacing_mm)
            self._levels[spacing_mm] = _reduced(self._levels[finer], spacing_mm)
        return self._levels[spacing_mm]

    def like(self, voxel: np.ndarray, spacing_mm: float) -> Image:
        """The level of this spacing, as blurred as if its voxels had the edges that are the columns of `voxel`."""
        image = self.at(spacing_mm)
        sizes = np.linalg.norm(image.grid.to_world.inverse().linear @ voxel, axis=1)
        sigma = np.round(4 * _BLUR * np.sqrt(np.maximum(sizes**2 - 1, 0))) / 4
        if (key := (spacing_mm, *sigma)) not in self._blurred:
            self._blurred[key] = Image(image.grid, kernels.smooth(image.values, sigma))
        return self._blurred[key]


def spacings_for(*scans: Pyramid) -> list[float]:
    """Of the four levels at which these scans are compared, finest first. The levels are made."""
    scale = min(1, max(scan.tissue_mm3 for scan in scans) / _BRAIN_MM3) ** (1 / 3)
    spacings = [scale * each for each in _SPACINGS_MM]
    for scan, spacing in product(scans, spacings):
        scan.at(spacing)
    return spacings


def intensity_and_weight(level: Image, *, outline: bool) -> tuple[np.ndarray, np.ndarray]:
    """Without `outline`, the edge of a mask is no feature: two scans are seldom stripped along the same line."""
    values, share = level.values
    if outline:
        return values, np.ones_like(values)
    return values / np.maximum(share, 0.05), np.clip(4 * share - 3, 0, 1)
