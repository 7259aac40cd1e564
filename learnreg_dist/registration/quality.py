"""Measures of a finished registration."""

import numpy as np

from .. import kernels
from ..geometry import Image, LabelMap, Warp
from .alignment import Alignment
from .preparation import Template

LEAST_AFFINE_SIMILARITY = 0.3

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
    moved = warp.pull(alignment.scan.blurred_for(spacing), fixed.grid)
    agreement = kernels.local_correlation(fixed.channels, moved.channels, 2, 3e-4, brain)[0][0]
    sums = kernels.smooth(np.stack([agreement, brain])[:, ::2, ::2, ::2], _REGION_MM / (2 * spacing), zero_outside=True)
    regions = (sums[0] / np.maximum(sums[1], 1e-6))[brain[::2, ::2, ::2] > 0.5]
    tissue = fixed.values > 0.3
    inside = Image(fixed.grid, brain).resampled(warp.residual.grid).values > 0.5
    determinants = warp.residual.jacobian_determinant()[inside]
    stretches = np.linalg.svd(warp.affine.linear, compute_uv=False)
    measures = {
        "similarity": agreement.sum() / brain.sum(),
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


def preview(image: Image) -> np.ndarray:
    """Sagittal, coronal and axial slices near the middle, in a row, as bytes. The subject's right is on the right."""
    values, (x, y, z) = image.values, image.grid.shape
    slices = values[int(0.55 * x)], values[:, y // 2], values[:, :, int(0.55 * z)]
    height = max(y, z)
    padded = [
        np.pad(each, ((0, 0), ((height - each.shape[1]) // 2, (height - each.shape[1] + 1) // 2))) for each in slices
    ]
    return (np.concatenate(padded).T[::-1].clip(0, 1.15) * (255 / 1.15)).astype(np.uint8)
