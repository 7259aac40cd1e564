"""A scan made fit to be compared with a template: without its skull, or drawn again in the template's contrast."""

import numpy as np

from ... import kernels
from ...geometry import Image
from ...preprocessing.preparation import foreground_box
from .recognition import Recognition
from .regions import TISSUES
from .sharpening import sharpened

_CLEAR_STEP = 0.11  # between two tissues, as a share of their brightness
_LEAST_SHARE = (
    0.33  # of the step from fluid to grey matter. A T1 scan's step to white matter is larger, and FLAIR's less
)
_MARGIN_MM = 8.0


def _signs(steps: np.ndarray) -> np.ndarray:
    """0 for a step that is faint."""
    return np.sign(steps) * (np.abs(steps) > [_CLEAR_STEP, max(_CLEAR_STEP, _LEAST_SHARE * abs(steps[0]))])


def is_unlike(scan: Recognition, template: Recognition) -> bool:
    """Whether the fluid's brightness is reversed, or white matter stands out in another way."""
    own, theirs = scan.appearance.steps, template.appearance.steps
    (own_fluid, own_white), (their_fluid, their_white) = _signs(own), _signs(theirs)
    return bool(own_fluid * their_fluid < 0 or (own_white != their_white and abs(own - theirs)[1] > _CLEAR_STEP / 2))


def _inside(seen: Recognition, scan: Image) -> Image:
    return Image(seen.grid, kernels.smooth((seen.classes > 0)[None], 0.6)[0]).resampled(scan.grid)


def stripped(seen: Recognition, scan: Image) -> Image:
    return Image(scan.grid, scan.values * _inside(seen, scan).values)


def redrawn(seen: Recognition, scan: Image, template: Recognition) -> Image:
    """Each voxel takes the template's intensity for its probable tissue."""
    scan = scan.resampled(foreground_box(_inside(seen, scan), _MARGIN_MM))
    levels = template.appearance.means[TISSUES] * (TISSUES > 0)
    return Image(scan.grid, sharpened(seen, scan, levels[:, None]).expected[0])
