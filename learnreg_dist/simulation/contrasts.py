"""Heads in made-up contrasts, drawn from a T1 scan and its tissue labels.

SynthSeg (Billot 2023) gives each label a random intensity. Labels of 2 mm are too blocky for that alone, so such a
drawing is blended with the T1 scan put through a table that takes fluid, grey and white matter to their new
intensities, which keeps the partial volumes. Most contrasts are drawn near a real sequence's, and the rest anywhere.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.random import Generator

from .. import kernels
from .acquisition import smooth_noise


class Tissue(IntEnum):
    OUTSIDE = 0
    FLUID = 1
    VENTRICLE = 2
    CORTEX = 3
    CEREBELLAR_CORTEX = 4
    STRIATUM = 5
    THALAMUS = 6
    PALLIDUM = 7
    WHITE = 8


T1_LEVELS = np.array([0.25, 0.65, 1.0])
"""Of fluid, grey and white matter, in the T1 scans that a `Contrast` takes."""

SEQUENCES = {  # the ranges of fluid and of white matter, where grey matter is 1
    "T1": ((0.05, 0.6), (1.12, 1.9)),
    "T2": ((1.4, 3.6), (0.58, 0.9)),
    "FLAIR": ((0.03, 0.5), (0.7, 1.18)),
    "PD": ((0.85, 1.4), (0.7, 0.92)),
    "any": ((0.0, 2.5), (0.3, 2.0)),
}
_SHARES = 0.08, 0.37, 0.4, 0.07, 0.08
_WHITENESS = np.array([0, 0, 0, 0, 0, 0.25, 0.55, 0.85, 1])  # of each tissue, from grey matter's 0
_UNEVENNESS = np.array([0, 0.12, 0.08, 0.03, 0.06, 0.08, 0.07, 0.14, 0.02])
_TABLE_STEP, _TABLE_SIZE = 1 / 256, 640
_ENHANCED, _DARK_OUTER_FLUID = 0.4, 0.15


def looked_up(values: np.ndarray, knots: np.ndarray | list[float], levels: np.ndarray | list[float]) -> np.ndarray:
    """`numpy.interp` for values from 0 to 2.5, several times as fast."""
    table = np.interp(_TABLE_STEP * (np.arange(_TABLE_SIZE) + 0.5), knots, levels).astype(np.float32)
    return table.take((values * np.float32(1 / _TABLE_STEP)).astype(np.intp), mode="clip")


def _blurred(values: np.ndarray, sigma_voxels: float) -> np.ndarray:
    return kernels.smooth(values[None], sigma_voxels)[0]


@dataclass(frozen=True)
class Contrast:
    """The intensities of fluid and white matter, where grey matter's is 1."""

    sequence: str
    fluid: float
    white: float

    @classmethod
    def random(cls, random: Generator, sequence: str | None = None) -> "Contrast":
        sequence = sequence or str(random.choice(list(SEQUENCES), p=_SHARES))
        fluid, white = (random.uniform(*bounds) for bounds in SEQUENCES[sequence])
        return cls(sequence, fluid, white if abs(white - 1) + abs(fluid - 1) > 0.2 else 0.8)

    def lesion_level(self, random: Generator) -> float:
        """Lesions of the white matter are dark in T1, and bright in the other sequences."""
        if self.sequence == "T1" or (self.sequence == "any" and self.white > 1):
            return random.uniform(0.5, 1.1)
        return max(self.white, 1) * random.uniform(1.05, 1.9)

    def of_brain(self, t1: np.ndarray) -> np.ndarray:
        """The new intensity of brain tissue that has this one in the T1 scan. What is darker than fluid is bone."""
        levels = [0, self.fluid, self.fluid, 1, self.white, self.white**1.5]
        return looked_up(t1, [0, 0.5 * T1_LEVELS[0], *T1_LEVELS, 1.4], levels)

    def draw(self, t1: np.ndarray, tissues: np.ndarray, random: Generator) -> np.ndarray:
        """A head in this contrast, from a T1 scan with `T1_LEVELS` and each voxel's `Tissue`."""
        means = 1 + _WHITENESS * (self.white - 1)
        means[: Tissue.CORTEX] = self.fluid
        flat = _blurred(means.astype(np.float32).take(tissues), random.uniform(0.4, 0.65))
        brain = self.of_brain(t1)
        brain += np.float32(random.triangular(0, 0, 1)) * (flat - brain)
        gains = np.exp(random.normal(0, _UNEVENNESS * (2 if self.sequence == "any" else 1)))
        if self.sequence in ("T2", "FLAIR"):  # iron darkens the deep nuclei
            gains[Tissue.STRIATUM : Tissue.WHITE] *= 1 - random.random() * np.array([0.2, 0.12, 0.4])
        if random.random() < _DARK_OUTER_FLUID:
            gains[Tissue.FLUID] *= random.uniform(0.4, 1)
        brain *= _blurred(gains.astype(np.float32).take(tissues), 0.6)
        if self.sequence == "T1" and random.random() < _ENHANCED:  # gadolinium lights vessels, dura and plexus
            vessels = (tissues <= Tissue.VENTRICLE) & (smooth_noise(t1.shape, 2.0, random) > random.uniform(0.3, 1.2))
            brain += np.float32(random.uniform(1, 2.5)) * _blurred(vessels & (t1 > 0.3), 0.5)
        head = _outer_tissues(t1, max(self.fluid, self.white, 1.2), random)
        return head + _blurred(tissues > Tissue.OUTSIDE, random.uniform(0.4, 0.8)) * (brain - head)


def _outer_tissues(t1: np.ndarray, brightest: float, random: Generator) -> np.ndarray:
    """Air and bone stay dark. Muscle, fat and the eyes take any intensity, and not the same everywhere."""
    knots = [0, 0.08, 0.25, 0.55, 0.9, 1.5]
    first, second = (
        looked_up(t1, knots, brightest * random.uniform([0, 0, 0.02, 0.1, 0.1, 0.1], [0, 0.08, most, 1, 1.5, 2]))
        for most in (0.4, 1.0)
    )
    return first + np.clip(smooth_noise(t1.shape, 12.0, random), 0, 1) * (second - first)


def with_white_matter_lesions(values: np.ndarray, tissues: np.ndarray, level: float, random: Generator) -> np.ndarray:
    """Spots of this intensity in the white matter, most of them beside the ventricles."""
    odds = smooth_noise(values.shape, random.uniform(2, 5), random)
    reach = random.uniform(1.5, 4)  # in age they run together, far into the white matter
    odds += np.float32(random.uniform(0, 6) * reach) * _blurred(tissues == Tissue.VENTRICLE, reach)
    share = _blurred((odds > random.uniform(1.1, 2.2)) & (tissues == Tissue.WHITE), random.uniform(0.4, 0.9))
    return values + share * (np.float32(level) - values)
