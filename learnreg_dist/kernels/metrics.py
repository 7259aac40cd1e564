"""How unlike two images on one grid are. A metric gives its cost, and the cost's derivative by `moving`."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .. import kernels
from . import Array, Positions


class Metric(Protocol):
    def __call__(self, fixed: Array, moving: Array, weights: Array | None = None) -> tuple[float, Array]:
        """Images are (channels, X, Y, Z) and weights (X, Y, Z). The cost is a sum over voxels."""


@dataclass(frozen=True)
class LocalCorrelation:
    """Minus the squared correlation in a window around each voxel. It is blind to slow changes of brightness."""

    radius: int = 2
    variance_floor: float = 1e-4

    def __call__(self, fixed: Array, moving: Array, weights: Array | None = None) -> tuple[float, Array]:
        squared, derivative = kernels.local_correlation(
            fixed, moving, self.radius, self.variance_floor, weights, gain=-1
        )
        return -float(squared.sum()), derivative


@dataclass(frozen=True)
class SquaredDifference:
    """The images must share an intensity scale. `sigma` is the difference that costs 1."""

    sigma: float = 0.2

    def __call__(self, fixed: Array, moving: Array, weights: Array | None = None) -> tuple[float, Array]:
        return kernels.squared_difference(fixed, moving, weights, self.sigma**-2)


@dataclass(frozen=True)
class MutualInformation:
    """For images of different contrasts, with intensities from 0 to `brightest`.

    The joint histogram is a volume like any other: voxels are splatted into it, and the
    derivative is read back from it.
    """

    bins: int = 32
    brightest: float = 1.5
    parzen_bins: float = 0.8

    def __call__(self, fixed: Array, moving: Array, weights: Array | None = None) -> tuple[float, Array]:
        shape, per_unit = tuple(fixed.shape[1:]), (self.bins - 1) / self.brightest
        counts = kernels.zeros((1, *shape), fixed) + (1.0 if weights is None else weights)
        cost, derivative = 0.0, kernels.zeros(fixed.shape, fixed)
        pairs = kernels.zeros((3, *shape), fixed)
        for channel in range(len(fixed)):
            pairs[1], pairs[2] = fixed[channel], moving[channel]
            at = Positions(shape, np.zeros((3, 4)), pairs, per_unit * np.eye(3))
            joint = self._blur(kernels.splat(counts, at, (1, self.bins, self.bins))) + 1e-3
            ratio = joint * joint.sum() / (joint.sum(2)[:, :, None] * joint.sum(3)[..., None])
            information = np.log(ratio) if isinstance(ratio, np.ndarray) else ratio.log()
            cost -= kernels.dot(joint, information)
            derivative[channel] = -per_unit * kernels.sample_gradient(self._blur(information), at, counts)[2]
        return cost, derivative

    def _blur(self, histogram: Array) -> Array:
        return kernels.smooth(histogram, (0, self.parzen_bins, self.parzen_bins), zero_outside=True)


METRICS: dict[str, Metric] = {"lncc": LocalCorrelation(), "ssd": SquaredDifference(), "mi": MutualInformation()}
