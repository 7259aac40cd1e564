"""Importance sampling: points all over a brain, and more of them where it has edges (Wu 2016, sec. II-B)."""

import numpy as np

from .. import kernels
from ..geometry import Image

_SMOOTHING_VOXELS = 1.0


def gradient_magnitude(image: Image) -> np.ndarray:
    """In intensity per voxel."""
    values = image.channels[:1]
    return np.sqrt((kernels.weighted_gradient(values, np.ones_like(values)) ** 2).sum(0))


def importance(image: Image) -> np.ndarray:
    """The smoothed gradient magnitude, scaled to a sum of 1. A flat image gets the same value everywhere."""
    values = kernels.smooth(gradient_magnitude(image)[None], _SMOOTHING_VOXELS)[0].astype(np.float64) + 1e-12
    return values / values.sum()


def draw_voxels(probabilities: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Indices, of shape (3, N), of up to `count` distinct voxels, each drawn in proportion to its probability.

    They come in the order drawn, so the first few of them are a sample too.
    """
    candidates = np.flatnonzero(probabilities > 1e-3 * probabilities.max())
    arrivals = random.standard_exponential(len(candidates)) / probabilities.ravel()[candidates]
    first = np.argpartition(arrivals, count)[:count] if count < len(candidates) else np.arange(len(candidates))
    return np.array(np.unravel_index(candidates[first[np.argsort(arrivals[first])]], probabilities.shape))


def patches_around(values: np.ndarray, voxels: np.ndarray, size: int) -> np.ndarray:
    """Cubes of an odd size, of shape (N, size, size, size), centred on some voxels. Beyond the volume they hold 0."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(values, size // 2), (size,) * 3)[*voxels]
