"""What a network sees of a pair of images.

The thesis's network takes the two images alone, which are the first two channels. The compact one
is also handed what it would otherwise spend most of its weights on computing.
"""

import numpy as np

from ... import kernels
from ...kernels.metrics import LocalCorrelation
from ...optimisers.matching import ImageMatch, log_jacobian
from ...preprocessing.contrast import local_contrast

CHANNELS, CHANNELS_WITH_ANATOMY = 12, 15
FORCE, ANATOMY_FORCE = slice(4, 7), slice(12, 15)

_METRIC = LocalCorrelation(radius=2, variance_floor=3e-4)
_FOREGROUND = 0.15


def network_inputs(
    fixed: np.ndarray, warped: np.ndarray, offsets: np.ndarray, anatomy: ImageMatch | None, channels: int
) -> np.ndarray:
    """Channels, each of a size near 1, for the template, the subject as warped so far, and that warp in voxels."""
    inputs = np.zeros((channels, *fixed.shape), np.float32)
    inputs[0], inputs[1] = fixed, warped
    inputs[2:4] = local_contrast(inputs[:2])
    squared, derivative = kernels.local_correlation(inputs[:1], inputs[1:2], _METRIC.radius, _METRIC.variance_floor)
    inputs[FORCE] = kernels.saturate(kernels.weighted_gradient(inputs[1:2], derivative), gain=4, limit=4)
    inputs[7] = 2 * squared[0]
    inputs[8:11] = kernels.saturate(offsets - kernels.smooth(offsets, 1.5), gain=4, limit=4)
    inputs[11] = 2 * log_jacobian(offsets)
    if anatomy and channels == CHANNELS_WITH_ANATOMY:
        inputs[ANATOMY_FORCE] = kernels.saturate(anatomy.force(offsets)[1], gain=4, limit=4)
    inputs[:2] *= 2
    return inputs


def foreground(inputs: np.ndarray) -> np.ndarray:
    """Where the template has anything to match. A subject's scalp and neck have no counterpart there."""
    return inputs[0] > 2 * _FOREGROUND
