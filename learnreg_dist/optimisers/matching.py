"""The cost of a deformation, and its derivative: by image, by labels, and by roughness."""

from dataclasses import dataclass, replace

import numpy as np

from .. import kernels
from ..geometry import Affine, Grid, Image, LabelMap
from ..kernels import Array, Positions
from ..kernels.metrics import Metric
from ..preprocessing.weight_mask import WeightMask

_LEAST_DETERMINANT = 0.05
_IMAGE_SHARE = 0.3  # weight of the images when labels take part
_TYPICAL_REGION_MM3 = 11_000.0


def locate(moving: Grid, fixed: Grid, affine: Affine, offsets: Array) -> Positions:
    """Where in the moving grid the fixed voxels land, after `offsets` in voxels and then the affine."""
    index_matrix = moving.locate(fixed, affine).index_matrix
    return Positions(fixed.shape, index_matrix, offsets, index_matrix[:, :3])


def _by_offsets(at: Positions, by_position: np.ndarray) -> np.ndarray:
    return np.tensordot(at.offset_matrix.T.astype(np.float32), by_position, 1)


def _added(first: tuple[float, Array], second: tuple[float, Array] | None) -> tuple[float, Array]:
    return first if second is None else (first[0] + second[0], kernels.accumulate(first[1], second[1]))


class ImageMatch:
    """A fixed image against a moving one, which stays on its own grid and so is interpolated once."""

    def __init__(
        self,
        fixed: Image,
        moving: Image,
        affine: Affine,
        metric: Metric,
        weights: np.ndarray | None = None,
        device: str | None = None,
        plus: "ImageMatch | None" = None,
        weight_mask: WeightMask | None = None,
    ) -> None:
        """`plus` is another match on the same grid, whose cost is added."""
        self._device, self._plus = device, plus
        self.grid, self._at, self._metric = fixed.grid, locate(moving.grid, fixed.grid, affine, None), metric
        self._fixed, self._moving = (
            kernels.to_device(np.ascontiguousarray(image.channels), device) for image in (fixed, moving)
        )
        self._region = self._weights = None if weights is None else kernels.to_device(weights, device)
        mask = weight_mask and weight_mask.excluded
        self._excluded = mask and (mask.grid, kernels.to_device(np.ascontiguousarray(mask.channels), device))

    def move_mask(self, offsets: Array) -> None:
        """Weigh down the voxels that these offsets take into the weight mask."""
        if self._plus:
            self._plus.move_mask(offsets)
        if self._excluded:
            at = locate(self._excluded[0], self.grid, Affine(), offsets)
            weights = 1 - kernels.sample(self._excluded[1], at, zero_outside=True)[0].clip(0, 1)
            self._weights = weights if self._region is None else weights * self._region

    def force(self, offsets: Array) -> tuple[float, Array]:
        """The cost, and its derivative by a small displacement applied before `offsets`."""
        self.move_mask(offsets)
        return self._force(offsets)

    def _force(self, offsets: Array, total: Array | None = None) -> tuple[float, Array]:
        warped = kernels.sample(self._moving, replace(self._at, offsets=offsets))
        cost, derivative = self._metric(self._fixed, warped, self._weights)
        total = kernels.weighted_gradient(warped, derivative, total=total)
        return cost + (self._plus._force(offsets, total)[0] if self._plus else 0), total

    def gradient(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost, and its exact derivative by `offsets`. The weight mask stays where it was last moved."""
        at = replace(self._at, offsets=kernels.to_device(offsets, self._device))
        cost, derivative = self._metric(self._fixed, kernels.sample(self._moving, at), self._weights)
        gradient = _by_offsets(at, kernels.to_numpy(kernels.sample_gradient(self._moving, at, derivative)))
        return _added((cost, gradient), self._plus.gradient(offsets) if self._plus else None)


class LabelMatch:
    """Minus the soft Dice of every region, summed.

    It plays the part of the label term in Yang's eq. 6.1, but gives small regions an equal say.
    """

    _SMALL_MM3 = 1500.0  # regions, or the parts of them in view, count for less below about this size

    def __init__(self, fixed: LabelMap, moving: LabelMap, affine: Affine) -> None:
        self._fixed_grid, self._moving_grid, self._affine = fixed.grid, moving.grid, affine
        ids = np.union1d(np.union1d(np.unique(fixed.labels), np.unique(moving.labels)), [0]).astype(np.int64)
        self._fixed, self._moving = (np.searchsorted(ids, each.labels).astype(np.int32) for each in (fixed, moving))
        self._sizes = np.bincount(self._fixed.ravel(), minlength=len(ids))
        self._scored = (ids != 0) & (self._sizes > 0)
        self._padding = self._SMALL_MM3 / np.prod(fixed.grid.spacing)
        typical = _TYPICAL_REGION_MM3 / np.prod(fixed.grid.spacing)
        self.region_voxels = float(max(typical, self._sizes[self._scored].sum() / max(self._scored.sum(), 1)))
        """What a region's Dice is worth, in voxels: more where the regions are few, as tissues are."""

    def gradient(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        at = locate(self._moving_grid, self._fixed_grid, self._affine, offsets)
        share, gradient = kernels.label_match(self._moving, at, self._fixed)
        ones = np.ones((1, *at.shape), np.float32)
        arrivals = kernels.splat(ones, at, self._moving_grid.shape)
        common = np.bincount(self._fixed.ravel(), share.ravel(), len(self._sizes))
        total = self._sizes + np.bincount(self._moving.ravel(), arrivals.ravel(), len(self._sizes)) + self._padding
        dice = 2 * self._scored * common / total
        by_position = kernels.sample_gradient((dice / total).astype(np.float32)[self._moving][None], at, ones)
        by_position -= (2 * self._scored / total).astype(np.float32)[self._fixed] * gradient
        return -float(dice.sum()), _by_offsets(at, by_position)


def log_jacobian(offsets: Array) -> Array:
    return kernels.log_jacobian(offsets, _LEAST_DETERMINANT)


@dataclass(frozen=True)
class Roughness:
    """The sum over voxels of ``shear * |Du|² + volume * log(det J)²``."""

    shear: float
    volume: float

    def gradient(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_jacobian(offsets)
        cost, gradient = self.volume * kernels.dot(logs, logs), np.zeros_like(offsets)
        for axis in range(3):
            unit = np.zeros_like(offsets)
            unit[axis] = 1
            column = kernels.solve_jacobian(offsets, unit, floor=_LEAST_DETERMINANT)
            gradient[axis] += kernels.gradient_adjoint(2 * self.volume * logs[None], column)[0]
            step, view = np.diff(offsets, axis=axis + 1).swapaxes(1, axis + 1), gradient.swapaxes(1, axis + 1)
            cost += self.shear * kernels.dot(step, step)
            step *= 2 * self.shear
            view[:, 1:] += step
            view[:, :-1] -= step
        return cost, gradient


@dataclass(frozen=True)
class Match:
    """Images, and labels if there are any, weighted so that the cost is on the scale of one per voxel."""

    images: ImageMatch
    labels: LabelMatch | None = None

    def gradient(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = self.images.gradient(offsets)
        if self.labels is None:
            return cost, gradient
        overlap, by_overlap = self.labels.gradient(offsets)
        region_voxels = self.labels.region_voxels
        kernels.accumulate(gradient, by_overlap, keep=_IMAGE_SHARE, scale=region_voxels)
        return _IMAGE_SHARE * cost + region_voxels * overlap, gradient
