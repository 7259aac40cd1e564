"""The brightness of each tissue in a scan, and its bias field, from the segmenter's labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import kernels
from ...geometry import Grid, Image
from ...simulation.contrasts import Tissue
from .regions import TISSUES

_PURE = 0.8  # probability of a voxel's tissue, above which it counts towards that tissue's intensity
_BIAS_SIGMA_VOXELS, _BIAS_ROUNDS = 5.0, 2  # of 4 mm


@dataclass(frozen=True, eq=False)
class Appearance:
    """How bright each tissue is in one scan."""

    means: np.ndarray
    """By `Tissue`, without the bias."""
    gain: Image
    """Multiplying by it takes the bias out. It is smooth, and coarse."""

    @classmethod
    def of(cls, view: Image, candidates: np.ndarray, probabilities: np.ndarray) -> "Appearance":
        """From each voxel's two likeliest classes."""
        few = np.s_[::2, ::2, ::2]
        values, (tissues, others) = view.values[few], np.moveaxis(TISSUES.take(candidates[few]), -1, 0)
        pure = probabilities[few][..., 0] + probabilities[few][..., 1] * (others == tissues)
        near = kernels.smooth((tissues > Tissue.OUTSIDE)[None], 0.6)[0] > 0.1
        counted, gain = (pure > _PURE) & near, np.ones(values.shape, np.float32)
        solid = counted & (tissues >= Tissue.CORTEX)
        for _ in range(_BIAS_ROUNDS):
            means = _medians(values * gain, tissues, counted)
            fitted = np.stack([means.take(tissues), values]) * solid
            sums = kernels.smooth(fitted, _BIAS_SIGMA_VOXELS, zero_outside=True) + np.float32(1e-5)
            gain = np.clip(sums[0] / sums[1], 0.25, 4)
        grid = Grid(values.shape, view.grid.voxel_to_world @ np.diag([2, 2, 2, 1]))
        return cls(_medians(values * gain, tissues, counted), Image(grid, gain))

    @cached_property
    def steps(self) -> np.ndarray:
        """From the ventricles to the cortex, and from there to white matter, as shares of the tissue's brightness."""
        fluid, grey, white = self.means[[Tissue.VENTRICLE, Tissue.CORTEX, Tissue.WHITE]]
        return np.array([grey - fluid, white - grey]) / max(grey, white, 1e-6)

    def corrected(self, scan: Image) -> Image:
        gain = kernels.sample(self.gain.channels, self.gain.grid.locate(scan.grid))[0]
        return Image(scan.grid, np.multiply(gain, scan.values, out=gain))


def _medians(values: np.ndarray, tissues: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """A tissue that is not in view takes the value of the one before it, which is the most like it."""
    values, tissues, medians = values[counted], tissues[counted], np.zeros(len(Tissue), np.float32)
    for tissue in Tissue:
        own = values[tissues == tissue]
        medians[tissue] = np.median(own) if len(own) else medians[tissue - 1]
    return medians
