"""Values on a grid. Labels are a type of their own, so that they are never interpolated."""

from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..kernels import Positions
from .affine import Affine
from .grid import Grid

_ANTIALIAS = 0.45  # Gaussian sigma, as a share of the new spacing


def _to_ras(grid: Grid, values: np.ndarray) -> tuple[Grid, np.ndarray]:
    order, flipped = grid.ras_axes()
    new_to_old = np.zeros((4, 4))
    new_to_old[3, 3] = 1
    for new, (old, flip) in enumerate(zip(order, flipped, strict=True)):
        new_to_old[old, new] = -1 if flip else 1
        new_to_old[old, 3] = grid.shape[old] - 1 if flip else 0
    values = np.moveaxis(values, [old - 3 for old in order], [-3, -2, -1])
    values = np.flip(values, tuple(new - 3 for new in range(3) if flipped[new]))
    return Grid(values.shape[-3:], grid.voxel_to_world @ new_to_old), values


@dataclass(frozen=True, eq=False)
class Image:
    """Intensities of shape (X, Y, Z), or (channels, X, Y, Z). Beyond its grid an image is 0."""

    grid: Grid
    values: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, np.float32))
        if self.values.shape[-3:] != self.grid.shape or self.values.ndim > 4:
            raise ValueError(f"values of shape {self.values.shape} do not fit a grid of shape {self.grid.shape}")

    @property
    def channels(self) -> np.ndarray:
        """The values, always as (channels, X, Y, Z)."""
        return self.values if self.values.ndim == 4 else self.values[None]

    def _like(self, grid: Grid, channels: np.ndarray) -> "Image":
        return Image(grid, channels if self.values.ndim == 4 else channels[0])

    def read_at(self, at: Positions, grid: Grid) -> "Image":
        """The image on `grid` whose voxels are read from the positions `at` in this one."""
        return self._like(grid, kernels.sample(self.channels, at, zero_outside=True))

    def resampled(self, grid: Grid, affine: Affine | None = None) -> "Image":
        """The image x -> self(affine(x)) on another grid."""
        return self.read_at(self.grid.locate(grid, affine), grid)

    def smoothed(self, sigma_mm: float | np.ndarray) -> "Image":
        return self._like(self.grid, kernels.smooth(self.channels, sigma_mm / self.grid.spacing))

    def blurred_for(self, spacing_mm: float) -> "Image":
        """The image without the detail that a grid of this spacing cannot hold."""
        excess = np.maximum(spacing_mm**2 - self.grid.spacing**2, 0)
        return self.smoothed(_ANTIALIAS * np.sqrt(excess)) if excess.max() > 1e-3 else self

    def coarsened(self, spacing_mm: float) -> "Image":
        """The image with voxels of at least this size."""
        if self.grid.spacing.min() > spacing_mm - 1e-3:
            return self
        return self.blurred_for(spacing_mm).resampled(self.grid.with_spacing(np.maximum(self.grid.spacing, spacing_mm)))

    def cropped(self) -> "Image":
        """The box that holds every voxel but those of 0, and one more on each side where the image has it."""
        filled = (self.channels != 0).any(0)
        spans = [np.flatnonzero(filled.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = [slice(max(span[0] - 1, 0), span[-1] + 2) if span.size else slice(0, 1) for span in spans]
        values = self.values[..., *box]
        return Image(self.grid.box([each.start for each in box], values.shape[-3:]), values)  # type: ignore[arg-type]

    def to_ras(self) -> "Image":
        """The same image with its axes reordered and flipped to lie nearest to RAS."""
        return Image(*_to_ras(self.grid, self.values))


@dataclass(frozen=True, eq=False)
class LabelMap:
    """Whole-number region ids of shape (X, Y, Z). Beyond its grid the id is 0."""

    grid: Grid
    labels: np.ndarray

    def __post_init__(self) -> None:
        if self.labels.shape != self.grid.shape or self.labels.dtype.kind not in "iu":
            raise ValueError(f"labels must be integers of shape {self.grid.shape}")

    def read_at(self, at: Positions, grid: Grid) -> "LabelMap":
        """The map on `grid` whose voxels take the label nearest to the positions `at` in this one."""
        voxels = kernels.nearest_voxels(self.grid.shape, at)
        labels = self.labels.ravel()[voxels]
        labels[voxels < 0] = 0
        return LabelMap(grid, labels)

    def resampled(self, grid: Grid, affine: Affine | None = None) -> "LabelMap":
        return self.read_at(self.grid.locate(grid, affine), grid)

    def to_ras(self) -> "LabelMap":
        return LabelMap(*_to_ras(self.grid, self.labels))
