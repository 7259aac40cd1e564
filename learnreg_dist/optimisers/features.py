"""Channels that a model computed for both images: label embeddings, or learned features."""

from dataclasses import dataclass, field

from ..geometry import Affine, Grid, Image
from ..kernels.metrics import SquaredDifference
from ..preprocessing.weight_mask import WeightMask
from .matching import ImageMatch

Pyramid = tuple[Image, ...]
"""A short vector for each voxel at a few voxel sizes from fine to coarse."""


def _for(pyramid: Pyramid, spacing_mm: float) -> Image:
    fine_enough = [each for each in pyramid if each.grid.spacing[0] < spacing_mm + 1e-3]
    return (fine_enough or [pyramid[0]])[-1].blurred_for(spacing_mm)


@dataclass(frozen=True, eq=False)
class FeaturePair:
    """The template's pyramid and the subject's. The subject's are in template space, as the affine alone puts it."""

    fixed: Pyramid
    moving: Pyramid
    weight: float = field(default=1.0, kw_only=True)
    """Of their squared difference."""

    def on(self, grid: Grid) -> tuple[Image, Image]:
        """The template's on a grid, and the subject's with about as much detail."""
        fixed, moving = (_for(pyramid, float(grid.spacing[0])) for pyramid in (self.fixed, self.moving))
        return fixed if grid.matches(fixed.grid) else fixed.resampled(grid), moving

    def match(
        self, grid: Grid, device: str | None = None, weight: float = 1.0, weight_mask: WeightMask | None = None
    ) -> ImageMatch:
        metric = SquaredDifference(sigma=(weight * self.weight) ** -0.5)
        return ImageMatch(*self.on(grid), Affine(), metric, device=device, weight_mask=weight_mask)
