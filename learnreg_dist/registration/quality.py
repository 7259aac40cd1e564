"""Measures of a finished registration."""

from collections.abc import Iterable, Sequence

import numpy as np

from .. import kernels
from ..geometry import Affine, Grid, Image, LabelMap, Warp
from .alignment import Alignment
from .preparation import Template

LEAST_AFFINE_SIMILARITY = 0.3
PREVIEW_WHITE = 1.15

_MEASURE_MM = 2.0
_REGION_MM = 12.0
_SMALLEST_REGION_MM3 = 100.0


def mean_dice(fixed: LabelMap, moved: LabelMap) -> float:
    """Mean Dice over the regions of `fixed` that hold at least 100 mm³. Both maps share a grid."""
    ids, sizes = np.unique(fixed.labels, return_counts=True)

    def counts(labels: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(ids, labels[np.isin(labels, ids)]), minlength=len(ids))

    scored = (ids != 0) & (sizes * np.prod(fixed.grid.spacing) >= _SMALLEST_REGION_MM3 - 1e-3)
    dice = 2 * counts(fixed.labels[fixed.labels == moved.labels]) / (sizes + counts(moved.labels))
    return float(dice[scored].mean()) if scored.any() else 0.0


def measure(template: Template, alignment: Alignment, warp: Warp) -> dict[str, float]:
    """How well a warp fits, judged without labels. `storage/README.md` defines each measure."""
    spacing = template.usable_spacing(_MEASURE_MM)
    fixed, brain = template.at(spacing), template.brain(spacing)
    moved, trusted = warp.pull(alignment.scan.blurred_for(spacing), fixed.grid), brain
    if alignment.doubt:
        trusted = brain * (1 - Warp(Affine(), warp.residual).pull(alignment.doubt, fixed.grid).values).clip(0.01, 1)
    agreement = kernels.local_correlation(fixed.channels, moved.channels, 2, 3e-4, trusted)[0][0]
    sums = kernels.smooth(
        np.stack([agreement, trusted])[:, ::2, ::2, ::2], _REGION_MM / (2 * spacing), zero_outside=True
    )
    regions = (sums[0] / np.maximum(sums[1], 1e-6))[trusted[::2, ::2, ::2] > 0.5 * trusted.max()]
    tissue = fixed.values > 0.3
    inside = Image(fixed.grid, brain).resampled(warp.residual.grid).values > 0.5
    determinants = warp.residual.jacobian_determinant()[inside]
    stretches = np.linalg.svd(warp.affine.linear, compute_uv=False)
    measures = {
        "similarity": agreement.sum() / trusted.sum(),
        "worst_region_similarity": regions.min(),
        "affine_similarity": alignment.similarity,
        "overlap": np.mean(moved.values[tissue] > 0.08),
        "scale": np.cbrt(stretches.prod()),
        "stretch": stretches[0] / stretches[-1],
        "sdlogj": np.log(np.maximum(determinants, 1e-6)).std(),
        "least_jacobian": determinants.min(),
        "folded": np.mean(determinants <= 0),
    }
    return {name: round(float(value), 5) for name, value in measures.items()}


def preview_planes(grid: Grid) -> list[Grid]:
    """A sagittal, a coronal and an axial plane near the middle."""
    shape = np.array(grid.shape)
    places = (shape * [0.55, 0.5, 0.55]).astype(int)
    return [grid.box(places * axis, np.where(axis, 1, shape)) for axis in np.eye(3, dtype=int)]


def in_a_row(planes: Sequence[np.ndarray]) -> np.ndarray:
    """The values on `preview_planes` side by side, as a picture's rows. The subject's right is on the right."""
    slices = [each.squeeze(axis) for axis, each in enumerate(planes)]
    height = max(each.shape[1] for each in slices)
    margins = [((0, 0), ((height - each.shape[1]) // 2, (height - each.shape[1] + 1) // 2)) for each in slices]
    return np.concatenate(list(map(np.pad, slices, margins))).T[::-1]


def _as_bytes(planes: Iterable[Image]) -> np.ndarray:
    return (in_a_row([each.values for each in planes]).clip(0, PREVIEW_WHITE) * (255 / PREVIEW_WHITE)).astype(np.uint8)


def preview(image: Image) -> np.ndarray:
    return _as_bytes(map(image.resampled, preview_planes(image.grid)))


def preview_through(warp: Warp, image: Image, grid: Grid) -> np.ndarray:
    return _as_bytes(warp.pull(image, plane) for plane in preview_planes(grid))
