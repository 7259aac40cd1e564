"""Where each region lies in standard space, and its label embedding. A segmenter keeps both beside its weights."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ...geometry import Affine, Grid, LabelMap
from ...simulation.contrasts import Tissue
from ..protocols import Model
from .embedding import choose_embedding
from .regions import IDS, TISSUES

_MAPS_FOR_EMBEDDING, _EMBEDDING_SIZE = 4, 3  # longer vectors register no better
_WHOLE_SHARES = 0.55, 1.8  # of a region's usual size, beyond which it is cut off or mistaken
_FEWEST_LANDMARKS = 12
_OUTLIER_MM, _ROUNDS = 5.0, 4
_SHEAR_PRIOR_MM = 6.0  # the regions of a slab say little of the scale across it


@dataclass(frozen=True, eq=False)
class Landmarks:
    """By class."""

    centroids: np.ndarray
    """Of shape (3, classes), in mm."""
    shares: np.ndarray
    """Of the standard view's voxels, in thousandths."""

    @classmethod
    def of(cls, grid: Grid, classes: np.ndarray) -> "Landmarks":
        voxels = np.nonzero(classes)
        found = classes[voxels]
        counts = np.bincount(found, minlength=len(IDS))
        means = [np.bincount(found, along, len(IDS)) / np.maximum(counts, 1) for along in voxels]
        return cls(grid.to_world(np.array(means)), 1000 * counts / classes.size)

    def shared_with(self, other: "Landmarks") -> np.ndarray:
        """Which regions are of about one size in both."""
        found = (np.greater(TISSUES, Tissue.VENTRICLE)) & (self.shares > 0) & (other.shares > 0)
        ratios = np.divide(other.shares, self.shares, out=np.zeros(len(IDS)), where=found)
        ratios /= np.median(ratios[found]) if found.any() else 1
        return (ratios > _WHOLE_SHARES[0]) & (ratios < _WHOLE_SHARES[1])

    def affine_to(self, other: "Landmarks") -> Affine | None:
        """The least squares fit of these centroids to the other's, robust to outliers. None if too few match."""
        if np.count_nonzero(shared := self.shared_with(other)) < _FEWEST_LANDMARKS:
            return None
        source, target, weights = self.centroids[:, shared], other.centroids[:, shared], np.ones(shared.sum())
        for _ in range(_ROUNDS):
            start, end = (np.average(each, 1, weights) for each in (source, target))
            arms, reached = source - start[:, None], target - end[:, None]
            spread, cross = (weights * arms) @ arms.T / weights.sum(), (weights * reached) @ arms.T / weights.sum()
            left, stretches, right = np.linalg.svd(cross)
            scale = stretches.sum() / np.trace(spread)
            prior = _SHEAR_PRIOR_MM**2
            linear = (cross + prior * scale * left @ right) @ np.linalg.inv(spread + prior * np.eye(3))
            weights = 1 / (1 + ((linear @ arms - reached) ** 2).sum(0) / (scale * _OUTLIER_MM) ** 2)
        return Affine.taking(start, end, linear) if np.linalg.det(linear) > 0 else None


@dataclass(frozen=True, eq=False)
class RegionAtlas(Landmarks):
    embedding: np.ndarray
    """Of shape (classes, K)."""

    @classmethod
    def learn(cls, maps: Sequence[LabelMap]) -> "RegionAtlas":
        """From classes on the standard view's grid."""
        each = [Landmarks.of(one.grid, one.labels) for one in maps]
        shares = np.mean([one.shares for one in each], 0)
        centroids = np.mean([one.centroids * one.shares for one in each], 0) / np.maximum(shares, 1e-9)
        brain = choose_embedding(maps[:_MAPS_FOR_EMBEDDING], np.arange(2, len(IDS)), _EMBEDDING_SIZE)
        # The fluid around the brain counts as background, since skull strippers differ in how much they leave.
        return cls(centroids, shares, np.vstack([brain[:1], brain]))

    @classmethod
    def in_model(cls, model: Model) -> "RegionAtlas":
        return cls(*(model.weights[f"atlas.{field.name}"].astype(np.float32) for field in fields(cls)))

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"atlas.{name}": array for name, array in vars(self).items()}
