"""The segmenter's answer on a scan's own grid. It works at 2 mm, so the scan's intensities place the boundaries."""

from dataclasses import dataclass

import numpy as np

from ... import kernels
from ...geometry import Image
from ...simulation.contrasts import Tissue
from .recognition import Recognition
from .regions import TISSUES

_SURELY_OUTSIDE = 0.7
_SPREAD_OF_CONTRAST, _LEAST_SPREAD = 0.35, 0.07  # of the step from grey to white matter, and of their brightness


@dataclass(frozen=True, eq=False)
class Sharpened:
    classes: np.ndarray
    expected: np.ndarray
    """The columns of a table, averaged by the classes' probabilities."""
    volumes_mm3: np.ndarray
    """By class: the sum of its probabilities."""


def sharpened(seen: Recognition, scan: Image, table: np.ndarray | None = None) -> Sharpened:
    """On the grid of `scan`, which has the intensities of the scan that was seen."""
    looks = seen.appearance
    grey, white = looks.means[[Tissue.CORTEX, Tissue.WHITE]]
    sigma = max(_SPREAD_OF_CONTRAST * abs(white - grey), _LEAST_SPREAD * max(grey, white), 1e-6)
    # What lies outside may be as dark as fluid or as bright as tissue, so intensities must not move the skull.
    means, priors = np.repeat(looks.means[TISSUES, None], 2, 1), seen.probabilities.copy()
    means[TISSUES <= Tissue.FLUID] = looks.means[[Tissue.OUTSIDE, Tissue.FLUID]]
    priors[(seen.classes == 0) & (priors[..., 0] > _SURELY_OUTSIDE)] = 1, 0
    classes, expected, totals = kernels.classify(
        seen.candidates,
        priors,
        seen.grid.locate(scan.grid),
        looks.corrected(scan).values,
        means,
        sigma,
        np.empty((len(TISSUES), 0)) if table is None else table,
    )
    return Sharpened(classes, expected, totals * abs(np.linalg.det(scan.grid.to_world.linear)))
