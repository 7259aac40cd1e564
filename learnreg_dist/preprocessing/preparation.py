"""Scans made ready for matching: upright, cropped, with a background of 0 and bright tissue near 1."""

from dataclasses import dataclass, field
from functools import lru_cache
from uuid import UUID, uuid4

import numpy as np
from scipy import ndimage

from ..errors import ScanError
from ..geometry import Affine, Grid, Image

FINEST_MM = 1.0
"""No deformation is computed on smaller voxels."""

_BRIGHT_PERCENTILE = 98
BRIGHTEST = 1.5  # a few very bright voxels must not outweigh the brain
_FOREGROUND = 0.1
_SCAN_MARGIN_MM = 8.0
_TEMPLATE_MARGIN_MM = 5.0
_FEWEST_VOXELS_ACROSS = 12  # a coarser level than this has too little to match


def _thinned(values: np.ndarray) -> np.ndarray:
    step = max(1, int((values.size / 200_000) ** (1 / 3)))
    return values[::step, ::step, ::step]


def bright_level(values: np.ndarray) -> float:
    """The intensity of bright tissue, whatever share of the values is background."""
    positive = values[values > 0]
    if not positive.size:
        return 0.0
    typical = np.minimum(positive, np.percentile(positive, 99)).mean()
    return float(np.percentile(positive[positive >= 0.5 * typical], _BRIGHT_PERCENTILE))


def normalised(image: Image) -> Image:
    """The image with its background at 0 and its bright tissue near 1."""
    few = _thinned(image.values)
    faces = np.concatenate([few.take([0, -1], axis).ravel() for axis in range(3)])
    background, values = float(np.median(faces)), image.values
    others = few[few != background]
    if others.size and np.percentile(others, 20) < background - 0.2 * np.ptp(np.percentile(others, [2, 98])):
        # The background lies amid the tissue's values or above them, as in a z-scored or masked scan.
        if np.mean(faces == background) > 0.5:
            values = np.where(values == background, np.percentile(others, 0.1), values).astype(np.float32)
        background = float(np.percentile(others, 0.1))
    elif others.size and background < 0 <= np.percentile(others, 0.1):  # a filler such as -1000, and no true level
        background = 0.0
    values = np.subtract(values, np.float32(background), order="C")
    level = bright_level(_thinned(values))
    if not 0 < level < np.inf:
        raise ScanError("the image is blank: nothing stands out from its background")
    values /= np.float32(level)
    return Image(image.grid, np.clip(values, 0, BRIGHTEST, out=values))


def foreground_box(image: Image, margin_mm: float) -> Grid:
    """The part of the image's lattice that holds its foreground, with a margin."""
    filled = image.values > _FOREGROUND
    by_row = filled.sum(2)
    spans = [np.flatnonzero(counts) for counts in (by_row.sum(1), by_row.sum(0), filled.sum((0, 1)))]
    margin = np.ceil(margin_mm / image.grid.spacing - 1e-6)
    first, last = (np.array([span[end] for span in spans]) for end in (0, -1))
    return image.grid.box(first - margin, last - first + 1 + 2 * margin)


def prepare_scan(scan: Image, finest_mm: float) -> Image:
    """The scan as every later stage takes it. Voxels far smaller than `finest_mm` are merged."""
    image = normalised(scan.to_ras())
    if image.grid.spacing.min() < 0.65 * finest_mm:
        image = image.coarsened(finest_mm)
    return image.resampled(foreground_box(image, _SCAN_MARGIN_MM))


@lru_cache(maxsize=4)
def _derived_from(template: UUID) -> dict[object, Image]:
    """A worker is handed a new copy of the template with every task, so what it derives is kept by key."""
    return {}


@dataclass(frozen=True, eq=False)
class Template:
    """The fixed image of a registration, on the grid of cubic voxels where deformations are computed."""

    image: Image
    outline: "Template | None" = None
    """If this one was redrawn in another contrast: the original, which knows where the brain is."""
    _key: UUID = field(default_factory=uuid4)

    @classmethod
    def prepare(cls, scan: Image, finest_mm: float) -> "Template":
        """Work at the template's own resolution, but no finer than `finest_mm`."""
        image = normalised(scan.to_ras())
        spacing = round(max(finest_mm, float(image.grid.spacing.min())), 4)
        grid = foreground_box(image, _TEMPLATE_MARGIN_MM).with_spacing(spacing)
        image = image.blurred_for(spacing).resampled(grid)
        if min(foreground_box(image, 0).shape) < 8:
            raise ScanError(f"the template is less than 8 voxels of {spacing:g} mm across")
        return cls(image)

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @property
    def spacing(self) -> float:
        return float(self.grid.spacing[0])

    @property
    def centre(self) -> np.ndarray:
        return self.grid.corners().mean(1)

    def usable_spacing(self, spacing_mm: float) -> float:
        """The nearest spacing that is no finer than the template and leaves enough voxels to match."""
        return max(self.spacing, min(spacing_mm, self.spacing * min(self.grid.shape) / _FEWEST_VOXELS_ACROSS))

    def at(self, spacing_mm: float) -> Image:
        """The template with voxels of this size, made once."""
        if abs(spacing_mm - self.spacing) < 1e-6:
            return self.image
        levels = _derived_from(self._key)
        if spacing_mm not in levels:
            levels[spacing_mm] = self.image.blurred_for(spacing_mm).resampled(self.grid.with_spacing(spacing_mm))
        return levels[spacing_mm]

    def view_of(self, scan: Image, template_to_subject: Affine, spacing_mm: float) -> Image:
        """A scan as an affine puts it on the grid of `at`."""
        blurred = scan.coarsened(spacing_mm / 2).blurred_for(spacing_mm)
        return blurred.resampled(self.at(spacing_mm).grid, template_to_subject)

    def brain(self, spacing_mm: float, rim_mm: float = 0.0) -> np.ndarray:
        """Weights from 0 to 1 on the grid of `at`: 1 on the foreground, its holes and a rim of about `rim_mm`."""
        if self.outline:
            return self.outline.brain(spacing_mm, rim_mm)
        levels, key = _derived_from(self._key), ("brain", rim_mm)
        if key not in levels:
            level = self.at(self.usable_spacing(2.0))
            filled = ndimage.binary_fill_holes(ndimage.binary_closing(np.pad(level.values > 2 * _FOREGROUND, 2)))
            distance = ndimage.distance_transform_edt(~filled, level.grid.spacing)[2:-2, 2:-2, 2:-2]
            levels[key] = Image(level.grid, np.clip(1 + (rim_mm - distance) / level.grid.spacing[0], 0, 1))
        return levels[key].blurred_for(spacing_mm).resampled(self.at(spacing_mm).grid).values
