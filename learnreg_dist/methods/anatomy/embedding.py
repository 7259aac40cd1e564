"""What the anatomy network sees of one image, and the label embedding that its outputs become.

The network is trained to name each voxel's region. Each region has a short vector, and a voxel gets the mean of
these, weighted by their probabilities. Where the network is unsure the vectors cancel, and exert no force.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy

from ... import kernels
from ...geometry import Grid, Image, LabelMap
from ...preprocessing.contrast import local_contrast

ANATOMY = "anatomy"
SPACING_MM = 2.0
CHANNELS = 5
EMBEDDING_SIZE = 4  # 6 and 8 register no better

_TISSUE, _AIR = 0.2, 0.02


@dataclass(frozen=True, eq=False)
class Frame:
    """Centre of a brain and its spread along each world axis, which place a voxel in any template."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray) -> "Frame":
        return cls(points.mean(1), np.maximum(points.std(1), 1.0))

    @classmethod
    def of(cls, brain: Image) -> "Frame":
        return cls.around(tissue_points(brain))


def tissue_points(image: Image) -> np.ndarray:
    few = image.values[::2, ::2, ::2]
    return image.grid.to_world(2 * np.array(np.nonzero(few >= min(_TISSUE, few.max()))))


def anatomy_inputs(image: Image, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The channels, and the flat indices of the voxels that are not air."""
    inputs = np.empty((CHANNELS, *image.grid.shape), np.float32)
    inputs[0], inputs[1:2] = 2 * image.values, local_contrast(image.channels)
    to_frame = image.grid.voxel_to_world[:3] / frame.spread[:, None]
    indices = np.indices(image.grid.shape, np.float32, sparse=True)
    for channel, row, start in zip(inputs[2:], to_frame, frame.centre / frame.spread, strict=True):
        x, y, z = (np.float32(step) * index for step, index in zip(row, indices, strict=False))
        np.add(x + y + np.float32(row[3] - start), z, out=channel)
    return inputs, np.flatnonzero(kernels.smooth(image.channels, 0.7) > _AIR)


def whole_cells(grid: Grid) -> Grid:
    """The grid, grown to a size that the network can halve three times."""
    return grid.box((0, 0, 0), -(-np.array(grid.shape) // 8) * 8)


def classes_of(labels: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """1 for the first of the sorted region ids, and so on; 0 for any other id."""
    places = np.minimum(np.searchsorted(regions, labels), len(regions) - 1)
    return np.where(regions[places] == labels, places + 1, 0)


def choose_embedding(maps: Iterable[LabelMap], regions: np.ndarray, size: int = EMBEDDING_SIZE) -> np.ndarray:
    """A unit vector for each class, such that those of regions that touch are near right angles. Class 0 gets 0."""
    touching = np.zeros((len(regions) + 1,) * 2)
    for each in maps:
        classes = classes_of(each.labels, regions)
        for along in (classes.swapaxes(0, axis) for axis in range(3)):
            pairs = (along[:-2] * len(touching) + along[2:]).ravel()
            touching += np.bincount(pairs, minlength=touching.size).reshape(touching.shape)
    weights = np.sqrt(touching + touching.T)[1:, 1:] * (1 - np.eye(len(regions)))

    def unit(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors = flat.reshape(-1, size)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        return vectors / lengths, lengths

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        units, lengths = unit(flat)
        cosines = units @ units.T
        by_units = 4 * (weights * cosines) @ units
        return (weights * cosines**2).sum(), ((by_units - units * (by_units * units).sum(1)[:, None]) / lengths).ravel()

    start = np.random.default_rng(0).standard_normal(len(regions) * size)
    found = scipy.optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 300}).x
    return np.vstack([np.zeros(size), unit(found)[0]]).astype(np.float32)
